"""Evaluates models and checkpoints outside a training run."""

import contextlib
import multiprocessing
import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from lmrl.config.base import LMConfig
from lmrl.errors import UserError
from lmrl.errors.messages import logger
from lmrl.evaluation import origin
from lmrl.evaluation.held_out import check_prompts_fit
from lmrl.evaluation.origin import Origin
from lmrl.evaluation.records import averaged, summarise
from lmrl.evaluation.run_environment import RunEnvironment
from lmrl.evaluation.sampling import config_for, evaluation_tasks, open_reward_runner
from lmrl.evaluation.saved import saved_files
from lmrl.evaluation.store import ResponseStore, describe_responses, describe_stored_set, fill_all
from lmrl.files import jsonl
from lmrl.files.jsonl import Record
from lmrl.models.codec import Codec
from lmrl.rewards.runner import RewardRunner
from lmrl.storage import checkpoints
from lmrl.storage.resolving import ResolvedModel
from lmrl.types import digest_values

SUMMARY = "summary.json"


def short_names(paths: Sequence[str]) -> list[str]:
    """Distinct names that are safe in a path."""
    names = [re.sub(r"\.(jsonl?|parquet|[ct]sv|gguf)(\.gz)?$", "", Path(path).name) for path in paths]
    names = [re.sub(r"[^\w-]+", "_", name).strip("_") or "data" for name in names]
    return [name if names.count(name) == 1 else f"{name}-{number}" for number, name in enumerate(names, 1)]


def evaluate(
    models: Sequence[ResolvedModel],
    settings: Mapping[str, Any],
    ks: Sequence[int] | None,
    out: Path | None,
    regrades: bool,
) -> Record:
    """Evaluates each model on the `eval_sets` of `settings`, and returns the summary that it has saved."""
    configs = [config_for(model, settings) for model in models]
    names = [model.source.path for model in models]
    with contextlib.ExitStack() as stack:
        for name in names:
            stack.enter_context(checkpoints.holding(Path(name)))
        tasks = evaluation_tasks(configs[0])
        reward_runners = {name: open_reward_runner(task, configs[0], stack) for name, task in tasks.items()}
        origins = _check_and_describe(models, configs, reward_runners)
        out = out or Path("runs", "eval", _name_folder(origins))
        labels = short_names(names)
        _refuse_other_models(out, labels)
        stores: list[list[ResponseStore]] = []
        for label, config, made_by in zip(labels, configs, origins, strict=True):
            stores.append([])
            for name, task in evaluation_tasks(config).items():
                positions = range(reward_runners[name].count())
                stores[-1].append(ResponseStore(out / label / f"{name}.jsonl", task, made_by[name], positions))
        for name, task in tasks.items():
            logger.info(
                f"{name}: graded by {origin.name_grader(origins[0][name])}. The temperature is {task.temperature:g}, "
                f"and a response may have {task.max_response_tokens} tokens."
            )
        logger.info(f"Responses go to {out}.")
        (out / SUMMARY).unlink(missing_ok=True)  # It would be out of date if this command were interrupted.
        for model, config, of_model in zip(models, configs, stores, strict=True):
            for store in of_model:
                store.grade_again(reward_runners[store.task.name], model, config, regrades)
            if len(models) == 1:
                fill_all(model, config, of_model)
            elif any(store.missing() for store in of_model):
                # Only the end of its process is sure to free an engine's device memory.
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                    process.submit(fill_all, model, config, of_model).result()
    summary = _summarise_stores(names, stores, ks)
    jsonl.replace(out / SUMMARY, [summary])
    return summary


def _check_and_describe(
    models: Sequence[ResolvedModel], configs: Sequence[LMConfig], reward_runners: Mapping[str, RewardRunner]
) -> list[dict[str, Origin]]:
    """Raises if a prompt does not fit. Returns each model's origins, by set."""
    previews = {name: reward_runner.preview() for name, reward_runner in reward_runners.items()}
    of_sets = {name: describe_stored_set(reward_runners[name], previews[name]) for name in previews}
    overlaps_by_run: dict[Path, dict[str, Record]] = {}
    origins = []
    for model, config in zip(models, configs, strict=True):
        codec = Codec(model.without_weights)
        for name, of_set in previews.items():
            check_prompts_fit(name, of_set, codec, config.max_prompt_tokens)
        overlaps = {}
        run = RunEnvironment.around(model.source.path, model.source.trust_remote_code)
        if run:
            if run.folder.path not in overlaps_by_run:
                overlaps_by_run[run.folder.path] = run.describe_overlaps(previews)
            overlaps = overlaps_by_run[run.folder.path]
        origins.append(
            {
                name: describe_responses(model, config, task, of_sets[name]) | overlaps.get(name, {})
                for name, task in evaluation_tasks(config).items()
            }
        )
    return origins


def _name_folder(origins: Sequence[Mapping[str, Origin]]) -> str:
    """Returns the same name whenever the responses can be reused."""
    each = [(name, made_by) for by_set in origins for name, made_by in by_set.items()]
    return digest_values([name, made_by["model"], *map(made_by.get, origin.OF_RESPONSES)] for name, made_by in each)[
        :12
    ]


def _refuse_other_models(out: Path, labels: Sequence[str]) -> None:
    """`lmrl compare` averages over the models in a folder."""
    for file in saved_files(out):
        if file.parent.name not in labels:
            raise UserError(
                f"{out} holds the evaluation of another model, {file.parent.name}. Choose another --out, or delete "
                f"{file.parent}."
            )


def _summarise_stores(
    names: Sequence[str], stores: Sequence[Sequence[ResponseStore]], ks: Sequence[int] | None
) -> Record:
    summary: Record = {"sets": {}, "models": {name: {} for name in names}}
    for of_set in zip(*stores, strict=True):
        set_name = of_set[0].task.name
        origins = [store.origin for store in of_set]
        # Problems are saved as they finish, and that order must not reach the figures' last digits.
        runs = [sorted(store.records(), key=lambda record: record["position"]) for store in of_set]
        each = [summarise(records, ks) for records in runs]
        summary["sets"][set_name] = averaged(runs, each) | {
            "grader": origin.name_grader(origins[0]),
            "is_training_data": origin.is_training_data(origins),
            "caveats": origin.list_caveats(origins),
        }
        for name, figures, made_by in zip(names, each, origins, strict=True):
            summary["models"][name][set_name] = figures | {"origin": made_by}
    return summary
