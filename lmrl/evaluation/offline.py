"""Evaluates models and checkpoints outside a training run."""

import contextlib
import multiprocessing
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

from lmrl.config.tasks import Task
from lmrl.env_api.factory import remarks
from lmrl.errors import UserError
from lmrl.evaluation.records import averaged, summarise
from lmrl.evaluation.store import ResponseStore, digest, fill_all, origin
from lmrl.files import jsonl
from lmrl.files.jsonl import Record
from lmrl.files.paths import absolute
from lmrl.models.source import model_config
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.engines.base import EngineSettings
from lmrl.storage import checkpoints
from lmrl.storage.model_card import stop_strings
from lmrl.types import ModelSource

SUMMARY = "summary.json"


def short_names(paths: Sequence[str]) -> list[str]:
    """Distinct names that are safe in a path."""
    names = [re.sub(r"\.(jsonl?|parquet|[ct]sv|gguf)(\.gz)?$", "", Path(path).name) for path in paths]
    names = [re.sub(r"[^\w-]+", "_", name).strip("_") or "data" for name in names]
    return [name if names.count(name) == 1 else f"{name}-{number}" for number, name in enumerate(names, 1)]


def evaluate(
    sources: Sequence[str],
    last: int,
    tasks: Sequence[Task],
    settings: EngineSettings,
    ks: Sequence[int] | None,
    out: Path | None,
    remark: Callable[[str], None],
    skips_env_errors: bool = False,
    regrades: bool = False,
    stops_as_trained: bool = True,
) -> Record:
    @cache
    def runners_with(stop: tuple[str, ...]) -> list[RewardRunner]:
        return [RewardRunner(replace(task, stop=task.stop or stop)) for task in tasks]

    for line in (line for reward_runner in runners_with(()) for line in remarks(reward_runner.env)):
        remark(line)
    models = [
        model for source in sources for model in _models_in(replace(settings, model_path=absolute(source)).source, last)
    ]
    holding = contextlib.ExitStack()
    for model in models:
        holding.enter_context(checkpoints.held(Path(model)))
    engines = [replace(settings, model_path=model) for model in models]
    runners = [runners_with(stop_strings(Path(model)) if stops_as_trained else ()) for model in models]
    origins = [[origin(engine, each) for each in of_model] for engine, of_model in zip(engines, runners, strict=True)]
    out = out or Path("runs", "eval", digest(origins))
    stores = [
        [
            ResponseStore(
                out / label / f"{reward_runner.task.name}.jsonl",
                reward_runner.task,
                made_by,
                range(reward_runner.count()),
            )
            for reward_runner, made_by in zip(reward_runners, of_model, strict=True)
        ]
        for label, reward_runners, of_model in zip(short_names(models), runners, origins, strict=True)
    ]
    remark(f"Responses go to {out}.")
    with holding:
        for engine, reward_runners, of_model in zip(engines, runners, stores, strict=True):
            for store, reward_runner in zip(of_model, reward_runners, strict=True):
                store.skips_env_errors = skips_env_errors
                store.grade_again(reward_runner, engine, regrades)
            if len(models) == 1:
                fill_all(engine, of_model, remark)
            elif any(store.missing() for store in of_model):
                # Only the end of its process is sure to free an engine's device memory.
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                    process.submit(fill_all, engine, of_model, remark).result()
    summary: Record = {"sets": {}, "models": {model: {} for model in models}}
    for task, of_task in zip(tasks, zip(*stores, strict=True), strict=True):
        runs = [list(store.records()) for store in of_task]
        each = [summarise(records, ks) for records in runs]
        summary["sets"][task.name] = averaged(runs, each)
        for model, figures in zip(models, each, strict=True):
            summary["models"][model][task.name] = figures
    jsonl.replace(out / SUMMARY, [summary])
    return summary


def _models_in(model: ModelSource, last: int) -> list[str]:
    source = model.path
    if saved := checkpoints.listed(Path(source)):
        if len(saved) < last:
            raise UserError(f"--last asks for {last} checkpoints, and {source} has {len(saved)}.")
        return [str(path) for path in saved[-last:]]
    if not Path(source, checkpoints.MANIFEST).exists():
        model_config(model)
    return [source]
