"""Saves and restores the parts of a run that have state, and exports its model.

The parts are the `LearnerPool`, whose counters are in `learning/state.py`, the `ProblemOrder` and the `Journal`. To put
a further value into checkpoints, add it to the `get_state` and `set_state` of one of them, and give `_ADDED_TO_STATES`
in `storage/migrate.py` its value for earlier checkpoints. A new part goes into the list with which
`LMAlgorithm.take_over_actors` makes the checkpointer. `storage/checkpoints.py` describes the files.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from pyarrow.fs import FileSystem

from lmrl.cluster.learner_pool import LearnerPool
from lmrl.config import stored
from lmrl.config.recipe import plain
from lmrl.config.settings import EXPORT_PRECISIONS
from lmrl.errors import UserError
from lmrl.learning.state import MODEL
from lmrl.models.rounding import Rounding
from lmrl.storage import checkpoints, fingerprints, model_card, model_folder, snapshots
from lmrl.storage.export import export_buckets
from lmrl.training.plan import Plan

_IN_THE_MANIFEST = ("iteration", "position", "learner", "rounding", "optimizer", "evaluation", "evaluated_at")
"""The keys of the state that the manifest repeats, for those who read nothing else."""


class Part(Protocol):
    """Something whose state goes into checkpoints. All parts share one dict, so each has keys of its own."""

    def get_state(self) -> dict[str, Any]: ...

    def set_state(self, state: dict[str, Any]) -> None: ...


class Checkpointer:
    """Collects the state of the learners and the other parts, and moves it to a checkpoint and back."""

    def __init__(self, plan: Plan, learners: LearnerPool, others: Sequence[Part]) -> None:
        self._plan = plan
        self._learners = learners
        self._parts = [learners, *others]
        self._copies_tensors = True

    def get_state(self) -> dict[str, Any]:
        """Returns the state of all parts, with a copy of the learners' tensors under "buckets"."""
        state: dict[str, Any] = {}
        for part in self._parts:
            state |= part.get_state()
        if self._copies_tensors:
            buckets = self._learners.state_buckets()
            state["buckets"] = [{name: tensor.cpu().clone() for name, tensor in each.items()} for each in buckets]
        return state

    def set_state(self, state: dict[str, Any]) -> None:
        """Hands the state to every part."""
        if not {"buckets", *_IN_THE_MANIFEST} <= state.keys():
            raise UserError(
                "set_state needs the whole dict that `get_state` returns. To set only the weights, use `set_weights`."
            )
        for part in self._parts:
            part.set_state(state)

    @contextlib.contextmanager
    def leaving_tensors_out(self) -> Iterator[None]:
        """In this block, `get_state` copies no tensors. `save` needs none, since it fetches a bucket at a time."""
        self._copies_tensors = False
        try:
            yield
        finally:
            self._copies_tensors = True

    def save(self, state: dict[str, Any], path: str | Path, filesystem: FileSystem | None = None) -> None:
        """Writes a checkpoint with this state and the learners' present tensors."""
        files = snapshots.encode_files(self.stored_config(), state)
        facts = self._describe(state) | {
            "import_from": list(self._plan.recipe.config.user_process.folders),
            "tensor_bytes": self._learners.model_sizes(),
        }
        with snapshots.writing(path, filesystem) as folder:
            checkpoints.write(folder, self._learners.state_buckets(), self._plan.planned.model, facts, files)

    def stored_config(self) -> dict[str, Any]:
        """Returns all that is needed to plan the run again."""
        return stored.from_config(self._plan.given_config) | {"earlier": self._plan.describe_start()}

    def load(self, folder: Path, manifest: dict[str, Any], problems_digest: str) -> dict[str, Any]:
        """Returns the state in an intact checkpoint. Raises if that was saved with another model or other inputs."""
        self._check_tensors(folder, manifest)
        now = {**self._plan.inputs.fingerprints, "problems": problems_digest}
        fingerprints.check(manifest, now, self._plan.config)
        return snapshots.read_state(folder, manifest)

    def begin_with(self, checkpoint: Path) -> None:
        """Gives the learners the weights and the optimizer's state of another run's checkpoint, and nothing else."""
        with checkpoints.holding(checkpoint):
            manifest = checkpoints.verify(checkpoint)
            self._check_tensors(checkpoint, manifest)
            rounding = Rounding(**manifest["rounding"])
            if rounding.seed is None:
                rounding = Rounding()  # A new run gets offsets, also if the other had none.
            # Adam's moments mean nothing without its count of steps.
            counters = self._learners.counters() | {"optimizer_steps": manifest["learner"]["optimizer_steps"]}
            self._learners.restore(checkpoints.read_buckets(checkpoint), counters, rounding)

    def export(self, path: str | Path, precision: str, adapter: bool) -> Path:
        """Checks a user's request, and then writes the model. Returns the absolute path."""
        out = Path(path).expanduser().absolute()
        EXPORT_PRECISIONS.check("precision", precision)
        if "://" in str(path):
            raise UserError(f"export can write only to a local folder, not to {path}.")
        if adapter and not self._plan.config.lora_rank:
            raise UserError("This algorithm does not train with LoRA, so it has no adapter.")
        if out.resolve() == Path(self._plan.model.source.path).resolve():
            raise UserError(f"{out} is the model that this run starts from. Choose another folder.")
        model_folder.check(out, overwrite=True)
        out.parent.mkdir(parents=True, exist_ok=True)
        self.write_model(out, precision, adapter, extra_files={})
        return out

    def write_model(self, out: Path, precision: str, adapter: bool, extra_files: dict[str, str]) -> None:
        """Writes the learners' present model to a Hugging Face folder."""
        with self.leaving_tensors_out():
            state = self.get_state()
        facts = self._describe(state | {"iteration": state["learner"]["version"]})
        buckets = self._learners.state_buckets(MODEL)
        export_buckets(buckets, self._plan.planned.model, facts, out, precision, adapter, extra_files)

    def _check_tensors(self, folder: Path, manifest: Mapping[str, Any]) -> None:
        if manifest["tensor_bytes"] != self._learners.model_sizes():
            raise UserError(
                f"The checkpoint {folder} was saved with another model or LoRA setting than this config has. Restore "
                "it with the config that it was trained with."
            )

    def _describe(self, state: Mapping[str, Any]) -> dict[str, Any]:
        """Returns what a checkpoint and an exported model both say about themselves."""
        plan = self._plan
        config = plan.recipe.config
        training = model_card.training_facts(config.algo_class.__name__, config.as_sections())
        return {key: state[key] for key in _IN_THE_MANIFEST} | {
            **plan.describe_start(),
            "training": training | {"opening": plain(plan.inputs.opening, abridged=False)},
            "fingerprints": plan.inputs.fingerprints,
            "started_from": plan.run.start_from,
        }
