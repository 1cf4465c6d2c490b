"""RLlib's and Tune's ways to save and restore an algorithm, all through the format in `checkpoints.py`."""

import logging
import tempfile
from pathlib import Path
from typing import Any

import pyarrow.fs
from ray import cloudpickle, tune
from ray.train._internal.checkpoint_manager import _TrainingResult

from lmrl import plugins
from lmrl.errors import UserError
from lmrl.learning.state import MODEL
from lmrl.training import checkpoints
from lmrl.training.actors import ActorAlgorithm

_METRICS_FILE = "algorithm_state.pkl"
"""The state of RLlib's metrics logger. RLlib recognises an algorithm's checkpoint by this name."""
_RLLIB_MARKERS = {"rllib_checkpoint.json": b'{"type": "Algorithm", "checkpoint_version": "2.1"}'}


class SavingAlgorithm(ActorAlgorithm):
    position = 0
    """Training problems drawn so far. With the seed, this is all the state that data order and sampling have."""

    def save(self, checkpoint_dir: str | None = None) -> _TrainingResult:
        if checkpoint_dir or not self._stores_locally:
            return super().save(checkpoint_dir)
        # Tune would write to a temporary folder and copy that, which takes twice the space and is not atomic.
        path = self.folder / checkpoints.name_for(self.iteration)
        self.save_to_path(path)
        checkpoints.prune(path, self.config.keep_checkpoints)
        return _TrainingResult(tune.Checkpoint.from_directory(path), dict(self._last_result or {}))

    def restore(self, checkpoint_path: Any) -> None:
        # In a run folder the trial has already taken the newest checkpoint, which Tune may not have heard of.
        if not self.config.run_folder:
            super().restore(str(checkpoint_path) if isinstance(checkpoint_path, Path) else checkpoint_path)

    def save_to_path(self, path: Any = None, *, filesystem: Any = None, **_: Any) -> str:
        path = path or tempfile.mkdtemp(prefix="lmrl-checkpoint-")
        if filesystem or "://" in str(path):
            with tempfile.TemporaryDirectory() as scratch:
                local = self.save_to_path(Path(scratch, "checkpoint"))
                pyarrow.fs.copy_files(local, str(path), destination_filesystem=filesystem)
            return str(path)
        facts = {
            "iteration": self.iteration,
            "position": self.position,
            "learner": self.learners.call(lambda learner: learner.state.counters()),
            "language_model": self.config.as_sections()["language_model"],
            "import_from": self.config.user_folders,
            "tensor_bytes": dict(self._model_sizes()),
        }
        constructor = {"class": type(self), "ctor_args_and_kwargs": self.get_ctor_args_and_kwargs()}
        files = {self.CLASS_AND_CTOR_ARGS_FILE_NAME: constructor, _METRICS_FILE: self.metrics.get_state()}
        pickled = {name: cloudpickle.dumps(content) for name, content in files.items()}
        checkpoints.write(Path(path).absolute(), self.learners.state_pieces(), facts, pickled | _RLLIB_MARKERS)
        return str(path)

    def restore_from_path(self, path: Any, *, filesystem: Any = None, **_: Any) -> None:
        with _as_checkpoint(path, filesystem).as_directory() as local:
            self._restore_from(*checkpoints.newest_whole(Path(local), self.notify))

    @classmethod
    def from_checkpoint(cls, path: Any, filesystem: Any = None, *, config: Any = None) -> "SavingAlgorithm":
        """`config` replaces the stored one, to restore onto other resources. Restoring runs pickled code."""
        with _as_checkpoint(path, filesystem).as_directory() as local:
            folder, manifest = checkpoints.newest_whole(Path(local), logging.getLogger("lmrl").warning)
            for source in manifest["import_from"]:
                plugins.search_also(source)
            constructor = cloudpickle.loads((folder / cls.CLASS_AND_CTOR_ARGS_FILE_NAME).read_bytes())
            algorithm = constructor["class"](config or constructor["ctor_args_and_kwargs"][0][0])
            algorithm._restore_from(folder, manifest)
        return algorithm

    def get_ctor_args_and_kwargs(self) -> tuple[tuple, dict[str, Any]]:
        # A restored algorithm must not write into the folder of the run that saved it.
        return (self.given_config.get_state() | {"run_folder": None, "keep_checkpoints": None},), {}

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """All in memory at once; for large models use `save_to_path`."""
        pieces = [{name: tensor.cpu().clone() for name, tensor in p.items()} for p in self.learners.state_pieces()]
        counters = self.learners.call(lambda learner: learner.state.counters())
        return {"iteration": self.iteration, "position": self.position, "learner": counters, "pieces": pieces}

    def set_state(self, state: dict[str, Any]) -> None:
        self.learners.restore(state["pieces"], state["learner"])
        self._iteration, self.position = state["iteration"], state["position"]
        self.runners.send_weights(state["learner"]["version"])

    def _restore_from(self, folder: Path, manifest: dict[str, Any]) -> None:
        if manifest["tensor_bytes"] != dict(self._model_sizes()):
            raise UserError(f"The checkpoint {folder} is of another model or LoRA setting than this config.")
        self.set_state(manifest | {"pieces": checkpoints.read_pieces(folder)})
        self.metrics.set_state(cloudpickle.loads((folder / _METRICS_FILE).read_bytes()))

    def _model_sizes(self) -> list[tuple[str, int]]:
        return [size for size in self.learners.call(lambda learner: learner.state.sizes()) if size[0].startswith(MODEL)]


def _as_checkpoint(path: Any, filesystem: Any) -> tune.Checkpoint:
    if hasattr(path, "as_directory"):
        return path
    is_remote = filesystem or "://" in str(path)
    return tune.Checkpoint(str(path if is_remote else Path(path).absolute()), filesystem)
