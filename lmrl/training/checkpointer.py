"""Writes an algorithm's checkpoints and exports, and reads checkpoints back. `storage/checkpoints.py` has the format.

Every way of saving ends in `Checkpointer.save`, which stores what `LMAlgorithm.get_state` returns. Every way of
restoring ends in `Checkpointer.restore`, which hands that to `LMAlgorithm.set_state`.
"""

import contextlib
import copy
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pyarrow.fs import FileSystem
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.core import COMPONENT_METRICS_LOGGER
from ray.tune import Checkpoint

from lmrl.config.base import LMConfig
from lmrl.config.recipe import plain
from lmrl.config.settings import EXPORT_PRECISIONS
from lmrl.errors import UnsupportedError, UserError
from lmrl.learning.optimizers import check_state_layout, state_layout
from lmrl.learning.state import MODEL
from lmrl.models.rounding import Rounding
from lmrl.patches import ray_private
from lmrl.storage import checkpoints, fingerprints, model_card, model_folder, resuming, snapshots
from lmrl.storage.export import export_buckets
from lmrl.training import startup
from lmrl.training.journal import logger
from lmrl.types import WeightBucket

_BUCKETS = "pieces"
"""The released name of the tensors in a state."""


class Checkpointer:
    """Knows what an algorithm's state consists of, and how it goes to disk and back."""

    def __init__(self, algorithm: Algorithm) -> None:
        self._algorithm = algorithm
        self._is_saving = False
        self.earlier_state: dict[str, Any] = {}
        """After a failed iteration, what `without_tensors` had returned before it. That is then saved instead."""

    def state(self) -> dict[str, Any]:
        """lmrl's own part of `get_state`. While saving, the tensors come a bucket at a time and are not copied."""
        buckets: Iterable[WeightBucket] = self._algorithm.learners.state_buckets()
        if not self._is_saving:
            buckets = [{name: tensor.cpu().clone() for name, tensor in bucket.items()} for bucket in buckets]
        return self._counters() | {
            _BUCKETS: buckets,
            COMPONENT_METRICS_LOGGER: self._algorithm.metrics.get_state(),
            "learners": self._algorithm.learners.own_states(),
            "problem_sampler": self._algorithm.problem_order.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """lmrl's own part of `set_state`."""
        algorithm = self._algorithm
        if not {_BUCKETS, "learner", "iteration", "position"} <= state.keys():
            raise UserError(
                "set_state needs the whole dict that `get_state` returns. To set only the weights, use `set_weights`."
            )
        check_state_layout(state, algorithm.config)
        # A run of an earlier release began without offsets, and goes on without them.
        rounding = Rounding(**state.get("rounding", {"precision": "bfloat16"}))
        algorithm.learners.restore(state[_BUCKETS], state["learner"], rounding)
        if "learners" in state:  # Earlier releases stored no state of a learner's own.
            algorithm.learners.set_own_states(state["learners"])
        algorithm.problem_order.set_state(state.get("problem_sampler"))
        ray_private.set_iteration(algorithm, state["iteration"])
        algorithm.position = state["position"]
        algorithm.journal.latest_evaluation = dict(state.get("evaluation", {}))
        algorithm.journal.evaluated_at = state.get("evaluated_at")
        if COMPONENT_METRICS_LOGGER in state:
            algorithm.metrics.set_state(state[COMPONENT_METRICS_LOGGER])
        algorithm.runners.send_weights(state["learner"]["version"])

    def without_tensors(self) -> dict[str, Any]:
        """A copy of the state that an iteration can change even if it fails before its optimizer step."""
        state = self._streamed_state()
        return copy.deepcopy({key: state[key] for key in state if key not in (_BUCKETS, COMPONENT_METRICS_LOGGER)})

    def _streamed_state(self) -> dict[str, Any]:
        self._is_saving = True
        try:
            return dict(self._algorithm.get_state())
        finally:
            self._is_saving = False

    def save(self, path: str | Path, filesystem: FileSystem | None = None) -> None:
        algorithm, state = self._algorithm, self._streamed_state() | self.earlier_state
        facts = self._facts() | {
            "import_from": list(algorithm.config.run_context.user.folders),
            "tensor_bytes": algorithm.learners.model_sizes(),
        }
        arguments = algorithm.get_ctor_args_and_kwargs()
        constructor = {"class": ray_private.class_of(algorithm), "ctor_args_and_kwargs": arguments}
        buckets, metrics = state.pop(_BUCKETS), state.pop(COMPONENT_METRICS_LOGGER)
        snapshots.write(path, filesystem, buckets, facts, constructor, metrics, state)

    def restore(self, folder: Path, manifest: dict[str, Any]) -> None:
        """Loads a checkpoint that `snapshots.opened` has verified."""
        algorithm = self._algorithm
        self._check_tensors(folder, manifest)
        fingerprints.check(manifest, algorithm.fingerprints, algorithm.config)
        stored = {_BUCKETS: checkpoints.read_buckets(folder), COMPONENT_METRICS_LOGGER: snapshots.metrics_in(folder)}
        algorithm.set_state(snapshots.state_in(folder, manifest) | stored)

    def begin_with(self, checkpoint: Path) -> None:
        """Takes the weights and the optimizer's state of another run's checkpoint, and nothing else."""
        learners = self._algorithm.learners
        with checkpoints.held(checkpoint):
            manifest = checkpoints.verified(checkpoint)
            self._check_tensors(checkpoint, manifest)
            rounding = Rounding(**manifest.get("rounding", {}))
            if rounding.seed is None:
                rounding = Rounding()  # A new run gets offsets, also if the other had none.
            # Adam's moments mean nothing without its count of steps.
            counters = learners.counters() | {"optimizer_steps": manifest["learner"]["optimizer_steps"]}
            learners.restore(checkpoints.read_buckets(checkpoint), counters, rounding)
        self._algorithm.runners.send_weights(0)

    def _check_tensors(self, folder: Path, manifest: dict[str, Any]) -> None:
        if manifest["tensor_bytes"] != self._algorithm.learners.model_sizes():
            raise UserError(
                f"The checkpoint {folder} was saved with another model or LoRA setting than this config has. Restore "
                "it with the config that it was trained with."
            )

    def export(self, path: str | Path, precision: str, adapter: bool) -> Path:
        """Checks a user's request, and then writes the model. Returns the absolute path."""
        config, out = self._algorithm.config, Path(path).expanduser().absolute()
        EXPORT_PRECISIONS.check("precision", precision)
        if "://" in str(path):
            raise UserError(f"export can write only to a local folder, not to {path}.")
        if adapter and not config.lora_rank:
            raise UserError("This algorithm does not train with LoRA, so it has no adapter.")
        if out.resolve() == Path(config.model_path).resolve():
            raise UserError(f"{out} is the model that this run starts from. Choose another folder.")
        model_folder.check(out, overwrite=True)
        out.parent.mkdir(parents=True, exist_ok=True)
        self.write_model(out, {}, precision, adapter)
        return out

    def export_formats(self, export_formats: str | Sequence[str], folder: Path) -> dict[str, str]:
        writers = {"model": self._algorithm.export, "checkpoint": self._algorithm.save_to_path}
        formats = [export_formats] if isinstance(export_formats, str) else list(export_formats)
        if not set(formats) <= writers.keys():
            raise UnsupportedError(
                f"export_model writes the formats 'model' and 'checkpoint', not {formats}. "
                "`export(path)` writes a Hugging Face folder."
            )
        return {name: writers[name](folder / name) for name in formats}

    def write_model(self, out: Path, extra_files: dict[str, str], precision: str, adapter: bool = False) -> None:
        algorithm = self._algorithm
        facts = self._facts() | {"iteration": algorithm.runners.version}  # Within `step`, `iteration` is one behind.
        export_buckets(
            algorithm.learners.state_buckets(MODEL), facts, out, precision, adapter, algorithm.notify, extra_files
        )

    def _counters(self) -> dict[str, Any]:
        algorithm = self._algorithm
        return {
            "iteration": algorithm.iteration,
            "position": algorithm.position,
            "learner": algorithm.learners.counters(),
            "rounding": algorithm.learners.rounding()._asdict(),
            "optimizer": state_layout(algorithm.config),
            "evaluation": dict(algorithm.journal.latest_evaluation),
            "evaluated_at": algorithm.journal.evaluated_at,
        }

    def _facts(self) -> dict[str, Any]:
        """What a checkpoint and an exported model both say about themselves."""
        config = self._algorithm.config
        sections, findings = config.as_sections(), config.run_context.findings
        training = model_card.training_facts(ray_private.class_of(self._algorithm).__name__, sections)
        return self._counters() | {
            "language_model": config.model_settings(),
            "hub_commits": dict(config.run_context.commits),
            "training": training | {"opening": plain(findings.opening, abridged=False)},
            "fingerprints": findings.fingerprints,
            "started_from": config.run_context.run.start_from,
        }


def algorithm_from(path: str | Path | Checkpoint, filesystem: FileSystem | None, config: LMConfig | None) -> Any:
    """Builds the algorithm that saved a checkpoint, with `config` if there is one, and restores it."""
    with snapshots.opened(path, filesystem, logger.warning) as (folder, manifest), contextlib.ExitStack() as on_failure:
        algorithm_class, stored = snapshots.constructor_in(folder, manifest)
        changes = []
        if config is None:
            _warn_of_replaced_classes([algorithm_class, *stored.values()])
        else:
            if isinstance(config, LMConfig) and config.lr is None:
                config = config.with_changes(lr=stored["lr"])
            now = startup.as_config(algorithm_class, config, logger.warning)
            changes = resuming.changes_between(LMConfig.from_state(stored), now, folder)
        commits = manifest.get("hub_commits", {})
        given = config.with_context(commits=commits) if isinstance(config, LMConfig) else config
        algorithm = algorithm_class(given or stored | {"hub_commits": commits})
        on_failure.callback(algorithm.stop)
        if config is not None:
            fingerprints.check(manifest, algorithm.fingerprints, algorithm.config, same_settings=True)
        algorithm.checkpointer.restore(folder, manifest)
        resuming.record(algorithm.folder, changes, algorithm.iteration + 1, algorithm.notify)
        on_failure.pop_all()
    return algorithm


def _warn_of_replaced_classes(stored: list[Any]) -> None:
    """In a notebook, running a cell again makes a new class, while the checkpoint keeps a copy of the old one."""
    for cls in (each for each in stored if isinstance(each, type) and each.__module__ == "__main__"):
        if getattr(sys.modules["__main__"], cls.__name__, cls) is not cls:
            logger.warning(
                f"The checkpoint has its own copy of the class {cls.__name__}, and goes on with that. To use the "
                "present one, pass `config=` to `from_checkpoint`."
            )
