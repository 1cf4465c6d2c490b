"""A sweep: every combination of some settings, which is an arm, with several seeds. Each is an ordinary run."""

import contextlib
import functools
import itertools
import json
import operator
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import psutil

from lmrl.cluster import start
from lmrl.concurrency.workers import core_count
from lmrl.config import yaml_text
from lmrl.config.base import LMConfig
from lmrl.config.recipe import Recipe, load_recipe
from lmrl.errors import RunError, UserError, messages
from lmrl.errors.messages import logger
from lmrl.models.hardware import host_bytes
from lmrl.planning import placement
from lmrl.planning.fit import footprint, learners_host_bytes
from lmrl.runs import failures
from lmrl.runs.launch import fit
from lmrl.runs.progress import Progress
from lmrl.runs.run import finish_run, open_run, plan_run, try_to_report
from lmrl.storage import resuming, sweep_file
from lmrl.storage.run_folder import RunFolder
from lmrl.storage.sweep_file import SweepFile

_PROCESS_BYTES = 1.5e9
"""What a process takes with its libraries loaded, before it holds a model."""


def sweep(
    config: str,
    overrides: Sequence[str],
    varied: Sequence[str],
    seeds: int,
    path: Path,
    resume: bool,
    overwrite: bool,
    show: Callable[[str], None],
) -> int:
    """Trains all runs, and returns how many have failed. `varied` holds texts such as `training.lr=1e-6,3e-6`."""
    arms = _arms(varied)
    earlier_runs = _find_earlier_runs(path, resume, overwrite)
    stored = SweepFile() if overwrite else sweep_file.read(path)
    if resume:
        for run in earlier_runs:
            _check_same_experiment(run, config, overrides, varied)
    first_recipe = load_recipe(config, [*overrides, *next(iter(arms.values()))])
    stored = SweepFile(_add_folders(list(arms), stored.arms), _choose_first_seed(first_recipe, stored))
    first_seed = stored.first_seed or 0
    trials: list[Progress] = []
    with _each_message_once():  # The runs mostly have the same data, and so the same messages about it.
        # Seeds are the outer loop, so that complete pairs end first.
        for seed, (name, of_arm) in itertools.product(range(first_seed, first_seed + seeds), arms.items()):
            own = path / stored.arms[name] / f"seed_{seed}"
            recipe = load_recipe(config, [*overrides, *of_arm, f"debugging.seed={seed}"])
            for run in earlier_runs if overwrite else ():
                resuming.refuse_to_delete_inputs(run, recipe)
            label = f"{name}, seed {seed}".ljust(max(map(len, arms)) + 10)
            trials.append(Progress(plan_run(recipe, own, resume, overwrite), RunFolder(own), show, len(trials), label))
    if not all(trial.plan.config.evaluation_interval for trial in trials):
        logger.warning(
            "Warning: without evaluation.sets and evaluation.evaluation_interval, there will be nothing to compare."
        )
    folder = RunFolder(path)
    with contextlib.ExitStack() as locks:
        for each in [folder, *(trial.folder for trial in trials)]:
            locks.enter_context(each.locked())
        planned = {trial.folder.path for trial in trials}
        for run in earlier_runs if overwrite else ():
            if run.path not in planned:
                run.delete()
        sweep_file.write(path, stored)
        unfinished = [trial for trial in trials if _open(trial, overwrite)]
        if unfinished:
            fit(unfinished, folder, _share_the_machine(unfinished))
        failed = [trial for trial in trials if not _finish(trial, was_trained=trial in unfinished)]
    try_to_report(folder)
    return len(failed)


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
        if key == "debugging.seed":
            raise UserError(f"--vary cannot take {key}. Seeds come from --seeds.")
        choices.append(values)
    short = [key.rpartition(".")[2] for key in keys]
    labels = short if len(set(short)) == len(short) else keys
    return {
        " ".join(map("{}={}".format, labels, values)) or "config": list(map("{}={}".format, keys, values))
        for values in itertools.product(*choices)
    }


def _find_earlier_runs(folder: Path, resume: bool, overwrite: bool) -> list[RunFolder]:
    """Raises unless the folder is new, or holds a sweep that the user has asked to resume or to overwrite."""
    runs = [run for run in map(RunFolder, sorted(folder.glob("*/seed_*"))) if run.read_config()]
    has_files = folder.is_dir() and any(not path.name.startswith(".") for path in folder.iterdir())
    if folder.is_file() or (has_files and not any(folder.glob("*/seed_*")) and not sweep_file.read(folder).arms):
        raise UserError(f"{folder} is not empty and is not an lmrl sweep. Choose another folder.")
    if runs and not resume and not overwrite:
        raise UserError(f"{folder} already holds a sweep. Add --resume or --overwrite, or choose another folder.")
    return runs


def _check_same_experiment(run: RunFolder, config: str, overrides: Sequence[str], varied: Sequence[str]) -> None:
    """Raises unless this command would train and evaluate the earlier run as it was, given its seed and its arm."""
    document = run.read_config()
    of_run = []
    for key in ["debugging.seed", *(text.partition("=")[0].strip() for text in varied)]:
        with contextlib.suppress(KeyError, TypeError):
            value = functools.reduce(operator.getitem, key.split("."), document)
            of_run.append(f"{key}={json.dumps(value, ensure_ascii=False)}")
    recipe = resuming.keep_stored_choices(run, load_recipe(config, [*overrides, *of_run]))
    changes = resuming.describe_changed_experiment(run, recipe)
    if changes:
        raise UserError(
            f"{run.path} was begun with another config: {'; '.join(changes)}. A sweep's runs may differ only in their "
            "seed and in what --vary names. Undo the change, or choose another --out."
        )


def _choose_first_seed(recipe: Recipe, stored: SweepFile) -> int | None:
    seed = recipe.config.seed
    if not stored.arms:
        return seed
    if stored.first_seed not in (None, seed):
        raise UserError(f"The sweep's seeds begin at {stored.first_seed}, but debugging.seed is {seed}.")
    return stored.first_seed


def _add_folders(names: list[str], known: dict[str, str]) -> dict[str, str]:
    """Returns the folder of each arm by name. Those that the sweep has had before come first, and keep theirs."""
    folders = dict(known)
    for name in names:
        safe = re.sub(r"[^\w=.+-]+", "_", name)[:100].lstrip(".")
        is_taken = safe.casefold() in (each.casefold() for each in folders.values())
        folders.setdefault(name, f"{safe}_{len(folders) + 1}" if is_taken else safe)
    return folders


def _open(trial: Progress, overwrite: bool) -> bool:
    lines: list[str] = []
    with messages.intercepted(lines.append):
        has_work = open_run(trial.plan, trial.folder, overwrite)
    for line in lines:
        logger.warning(trial.label + line)
    return has_work


def _share_the_machine(trials: Sequence[Progress]) -> int:
    """Returns how many trials run at once, and gives each its share of the cores. On a cluster, Tune decides both."""
    if start.joins_existing():
        return len(trials)
    at_once = max(1, min(len(trials), *(count_fitting_copies(trial.plan.config) for trial in trials)))
    for trial in trials:
        trial.plan = trial.plan.with_cores(max(1, core_count() // at_once))
    return at_once


def count_fitting_copies(config: LMConfig) -> int:
    """Says how many runs with this planned config fit on this machine, by its GPUs or cores and by its memory."""
    actors = placement.actors_of(config)
    gpus = sum(actor.resources.get("GPU", 0) for actor in actors)
    if gpus:
        by_devices = int(start.this_machine()["GPU"] / gpus)
    else:
        by_devices = core_count() // len(actors)
    if config.layout.gpus_per_learner:
        model_bytes = learners_host_bytes(config)
    else:
        model_bytes = max(1, config.num_learners, config.num_env_runners) * max(footprint(config).phases.values())
    free_bytes = min(psutil.virtual_memory().available, host_bytes())
    return min(by_devices, int(free_bytes / (model_bytes + len(actors) * _PROCESS_BYTES)))


def _finish(trial: Progress, was_trained: bool) -> bool:
    try:
        with failures.reported_in(trial.folder):
            if was_trained:
                trial.raise_if_unfinished()
            finish_run(trial.plan, trial.folder)
    except (UserError, RunError) as error:
        logger.warning(f"{trial.folder.path} has failed: {error}")
        return False
    return True


def _each_message_once() -> contextlib.AbstractContextManager[None]:
    said: set[str] = set()

    def is_new(message: str) -> bool:
        was_said = message in said
        said.add(message)
        return not was_said

    return messages.intercepted(is_new)
