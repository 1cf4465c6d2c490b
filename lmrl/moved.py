"""Keeps every import path of every release working. Checkpoints hold pickles, so they need this too."""

import importlib
import sys
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

MOVED = {
    "lmrl.config.paths": "lmrl.paths",
    "lmrl.envs.grading.undone": "lmrl.envs.grading.answer_form",
    "lmrl.envs.grading.worker": "lmrl.problems.worker_main",
    "lmrl.evaluation.difficulty": "lmrl.offline.difficulty",
    "lmrl.evaluation.offline": "lmrl.offline.evaluate",
    "lmrl.evaluation.store": "lmrl.offline.store",
    "lmrl.problems.text_env:Messages": "lmrl.vocabulary:Messages",
    "lmrl.sampling.groups": "lmrl.vocabulary",
    "lmrl.sampling.tasks": "lmrl.config.tasks",
    "lmrl.sampling.transport": "lmrl.models.transport",
    "lmrl.training.actors:ActorAlgorithm": "lmrl.training.algorithm:LMAlgorithm",
    "lmrl.training.actors:logger": "lmrl.training.journal:logger",
    "lmrl.training.checkpoints": "lmrl.storage.checkpoints",
    "lmrl.training.cluster": "lmrl.cluster.start",
    "lmrl.training.dry_run": "lmrl.cli.dry_run",
    "lmrl.training.export": "lmrl.storage.export",
    "lmrl.training.launch": "lmrl.cli.launch",
    "lmrl.training.learner_pool": "lmrl.cluster.learner_pool",
    "lmrl.training.placement": "lmrl.cluster.placement",
    "lmrl.training.progress": "lmrl.cli.progress",
    "lmrl.training.run_folder": "lmrl.storage.run_folder",
    "lmrl.training.run_log": "lmrl.storage.run_log",
    "lmrl.training.runner_pool": "lmrl.cluster.runner_pool",
    "lmrl.training.saving:SavingAlgorithm": "lmrl.training.algorithm:LMAlgorithm",
    "lmrl.training.shipping": "lmrl.cluster.shipping",
}
"""From where a module or a `module:name` was to where it is."""

GONE_METHODS = ("_count_skipped", "_describe_evaluation", "_model_sizes", "_timed")
"""Of `LMAlgorithm`. A version 1 checkpoint may hold Ray's subclass of it, which names every method."""

_LOST_NAMES = {old.partition(":")[0] for old in MOVED if ":" in old}


def present_name(stored: Any) -> Any:
    """What a `module:name` in a stored config is called today."""
    if not isinstance(stored, str) or ":" not in stored:
        return stored
    module, _, name = stored.partition(":")
    return MOVED.get(stored) or f"{MOVED.get(module, module)}:{name}"


class _Finder:
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in MOVED and name not in _LOST_NAMES:
            return None
        spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None)
        spec.loader = _Loader(name, spec.origin or "")
        return spec


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        if self.name in MOVED:
            sys.modules[self.name] = importlib.import_module(MOVED[self.name])
            return
        vars(module)["__getattr__"] = partial(_moved_name, self.name)
        if self.path:
            super().exec_module(module)


def _moved_name(module: str, name: str) -> Any:
    if f"{module}:{name}" not in MOVED:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    home, _, new_name = MOVED[f"{module}:{name}"].partition(":")
    return getattr(importlib.import_module(home), new_name)


sys.meta_path.insert(0, _Finder())
