"""Evaluates models and checkpoints outside a training run."""

import contextlib
import multiprocessing
import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from lmrl.errors.messages import logger
from lmrl.evaluation.records import averaged, summarise
from lmrl.evaluation.sampling import config_for, evaluation_tasks, open_reward_runner
from lmrl.evaluation.store import ResponseStore, digest, fill_all, origin
from lmrl.files import jsonl
from lmrl.files.jsonl import Record
from lmrl.storage import checkpoints
from lmrl.storage.resolving import ResolvedModel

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
        reward_runners = {name: open_reward_runner(task, stack) for name, task in evaluation_tasks(configs[0]).items()}
        origins = [
            {name: origin(config, task, reward_runners[name]) for name, task in evaluation_tasks(config).items()}
            for config in configs
        ]
        out = out or Path("runs", "eval", digest(origins))
        stores: list[list[ResponseStore]] = []
        for label, config, made_by in zip(short_names(names), configs, origins, strict=True):
            stores.append([])
            for name, task in evaluation_tasks(config).items():
                positions = range(reward_runners[name].count())
                stores[-1].append(ResponseStore(out / label / f"{name}.jsonl", task, made_by[name], positions))
        logger.info(f"Responses go to {out}.")
        for name in names:
            stack.enter_context(checkpoints.holding(Path(name)))
        for model, config, of_model in zip(models, configs, stores, strict=True):
            for store in of_model:
                store.grade_again(reward_runners[store.task.name], model, config, regrades)
            if len(models) == 1:
                fill_all(model, config, of_model)
            elif any(store.missing() for store in of_model):
                # Only the end of its process is sure to free an engine's device memory.
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                    process.submit(fill_all, model, config, of_model).result()
    summary: Record = {"sets": {}, "models": {name: {} for name in names}}
    for of_set in zip(*stores, strict=True):
        set_name = of_set[0].task.name
        runs = [list(store.records()) for store in of_set]
        each = [summarise(records, ks) for records in runs]
        summary["sets"][set_name] = averaged(runs, each)
        for name, figures in zip(names, each, strict=True):
            summary["models"][name][set_name] = figures
    jsonl.replace(out / SUMMARY, [summary])
    return summary
