"""A sweep: every combination of some settings, which is an arm, with several seeds. Each is an ordinary run."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import psutil

from lmrl.cluster import start
from lmrl.concurrency.workers import core_count
from lmrl.config import yaml_text
from lmrl.config.recipe import load_recipe
from lmrl.errors import RunError, UserError, secrets
from lmrl.files import jsonl
from lmrl.models.hardware import host_bytes
from lmrl.planning import placement
from lmrl.planning.fit import footprint, learners_host_bytes
from lmrl.report.runs import SWEEP, arm_folders
from lmrl.runs import failures
from lmrl.runs.launch import fit
from lmrl.runs.progress import Progress
from lmrl.runs.run import Run, Say, report
from lmrl.storage import run_folder

FORMAT_VERSION = 1
_PROCESS_BYTES = 1.5e9
"""What a process takes with its libraries loaded, before it holds a model."""


def sweep(
    config: str,
    overrides: Sequence[str],
    varied: Sequence[str],
    seeds: int,
    folder: Path,
    resume: bool,
    overwrite: bool,
    show: Say,
    remark: Say,
) -> list[Run]:
    """Trains all runs, and returns those that have failed. `varied` holds texts such as `training.lr=1e-6,3e-6`."""
    arms = _arms(varied)
    folders = _folders(list(arms), folder)
    runs: list[Run] = []
    said: set[str] = set()
    for seed, (name, of_arm) in itertools.product(range(seeds), arms.items()):  # So that whole pairs end first.
        own = folder / folders[name] / f"seed_{seed}"
        recipe = load_recipe(config, [*overrides, *of_arm, f"debugging.seed={seed}"], _once(remark, said))
        label = f"{name}, seed {seed}".ljust(max(map(len, arms)) + 8)
        say = _labelled(remark, label)
        progress = Progress(recipe.run.iterations, _labelled(show, label), say, number=len(runs))
        runs.append(Run(recipe, own, progress, _once(say, said)))
        runs[-1].check(resume, overwrite)
    if not all(run.config.evaluation_interval for run in runs):
        remark("Warning: without evaluation.sets and evaluation.evaluation_interval, there will be nothing to compare.")
    with contextlib.ExitStack() as locks:
        for each in [folder, *(run.folder for run in runs)]:
            locks.enter_context(run_folder.locked(each))
        unfinished = [run for run in runs if run.open(overwrite)]
        jsonl.replace(folder / SWEEP, [{"format_version": FORMAT_VERSION, "arms": folders | arm_folders(folder)}])
        if unfinished:
            fit(unfinished, folder, remark, at_once=_trials_at_once(unfinished))
        failed = [run for run in runs if not _finish(run, run in unfinished, remark)]
    report(folder, remark)
    return failed


def _arms(varied: Sequence[str]) -> dict[str, list[str]]:
    """By name, the overrides of each arm, in the order given."""
    keys = [text.partition("=")[0].strip() for text in varied]
    choices = []
    for key, text in zip(keys, varied, strict=True):
        values = yaml_text.items_as_written(text.partition("=")[2], f"--vary {key}")
        if not key or not values or len(set(values)) < len(values) or keys.count(key) > 1:
            raise UserError(
                f"--vary takes each key once, with different values, as in training.lr=1e-6,3e-6. Got {key!r}."
            )
        if key == "debugging.seed" or secrets.names_a_secret(key.rpartition(".")[2]):
            raise UserError(f"--vary cannot take {key}. Seeds come from --seeds, and a secret would name a folder.")
        choices.append(values)
    short = [key.rpartition(".")[2] for key in keys]
    labels = short if len(set(short)) == len(short) else keys
    return {
        " ".join(map("{}={}".format, labels, values)) or "config": list(map("{}={}".format, keys, values))
        for values in itertools.product(*choices)
    }


def _folders(names: list[str], folder: Path) -> dict[str, str]:
    """A folder's name for each arm. An arm that the sweep has had before keeps its own."""
    known = arm_folders(folder)
    has_files = folder.is_dir() and any(not path.name.startswith(".") for path in folder.iterdir())
    if folder.is_file() or (has_files and not known and not any(folder.glob("*/seed_*"))):
        raise UserError(f"{folder} is not empty and is not an lmrl sweep. Choose another folder.")
    for name in (name for name in names if name not in known):
        safe = re.sub(r"[^\w=.+-]+", "_", name)[:100].lstrip(".")
        is_taken = safe.casefold() in (each.casefold() for each in known.values())
        known[name] = f"{safe}_{len(known) + 1}" if is_taken else safe
    return {name: known[name] for name in names}


def _trials_at_once(runs: Sequence[Run]) -> int:
    """Tune schedules by CPUs and GPUs. On this machine, its memory sets a limit too."""
    if start.joins_existing():
        return len(runs)
    machine = start.this_machine()
    free_bytes = min(psutil.virtual_memory().available, host_bytes())
    most = len(runs)
    for run in runs:
        config = placement.placed(run.config, under_tune=True, nodes=[machine])
        actors = placement.actors_of(config)
        gpus = sum(actor.resources.get("GPU", 0) for actor in actors)
        if gpus:
            most = min(most, int(machine["GPU"] / gpus))
        else:
            most = min(most, core_count() // len(actors))
        if config.num_gpus_per_learner:
            model_bytes = learners_host_bytes(config)
        else:
            copies = max(1, config.num_learners, config.num_env_runners)
            model_bytes = copies * max(footprint(config).phases.values())
        most = min(most, int(free_bytes / (model_bytes + len(actors) * _PROCESS_BYTES)))
    return max(1, most)


def _finish(run: Run, was_trained: bool, remark: Say) -> bool:
    try:
        with failures.reported_in(run.folder):
            if was_trained:
                run.raise_if_unfinished()
            run.finish()
    except (UserError, RunError) as error:
        remark(f"{run.folder} has failed: {error}")
        return False
    return True


def _labelled(say: Say, label: str) -> Say:
    return lambda message: say(f"{label}  {message}")


def _once(say: Say, said: set[str]) -> Say:
    """The runs of a sweep mostly have the same data, and so the same remarks on it."""

    def say_once(message: str) -> None:
        if message not in said:
            said.add(message)
            say(message)

    return say_once
