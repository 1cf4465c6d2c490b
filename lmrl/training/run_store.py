"""Where an algorithm keeps its logs and checkpoints: in a managed folder, in a Tune trial's, or in neither.

`store_for` chooses once, when the actors have started.
"""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from ray.rllib.algorithms.algorithm import Algorithm

from lmrl.concurrency import progress
from lmrl.config.recipe import Recipe, RunSettings, plain
from lmrl.config.tasks import tasks_of
from lmrl.patches import ray_private
from lmrl.storage import checkpoints, run_folder, snapshots
from lmrl.storage.run_log import RunLog
from lmrl.training import best_model


def store_for(algorithm: Algorithm) -> "RunStore":
    if folder := algorithm.config.run_context.run.folder:
        return ManagedStore(algorithm, RunLog(Path(folder), tensorboard=True, warn=algorithm.notify))
    storage = ray_private.trial_storage(algorithm)
    if not storage:
        store = RunStore(algorithm, RunLog(Path(algorithm.logdir), tensorboard=True, warn=algorithm.notify))
    elif storage[0].type_name == "local":
        store = LocalTrialStore(algorithm, RunLog(Path(storage[1]), tensorboard=False, warn=algorithm.notify))
    else:
        store = TrialStore(algorithm, RunLog(Path(algorithm.logdir), False, mirror=storage, warn=algorithm.notify))
    config = algorithm.given_config.with_context(user=algorithm.config.run_context.user)
    name = plain(ray_private.class_of(algorithm), abridged=False)
    run_folder.write_config(store.log.folder, Recipe(name, config, RunSettings(), abridged=True))
    return store


class RunStore:
    """For an algorithm that the user drives from Python. Its logs go to RLlib's folder, and saving is the user's."""

    def __init__(self, algorithm: Algorithm, log: RunLog) -> None:
        self._algorithm, self.log = algorithm, log
        self.showing: Callable[..., Any] = progress.showing
        """Displays the progress of an evaluation."""

    @contextlib.contextmanager
    def iteration(self) -> Iterator[None]:
        """Wraps each iteration."""
        yield

    def evaluated(self) -> None:
        """Is called once the present weights have been evaluated."""

    def further_results(self) -> dict[str, Any]:
        return {}

    def save_in_place(self) -> Path | None:
        """Writes a checkpoint straight to where it is kept. None leaves that to Tune, which copies it there."""
        return None

    def restore(self, checkpoint: Any, restore: Callable[[Any], None]) -> None:
        """`restore` is Tune's own way, and `checkpoint` a path or what `save` returned."""
        restore(str(checkpoint) if isinstance(checkpoint, Path) else checkpoint)


class TrialStore(RunStore):
    """For a trial of the user's own `Tuner`. On remote storage, the logs are mirrored there."""

    def further_results(self) -> dict[str, Any]:
        return self._algorithm.journal.standing_evaluation(tasks_of(self._algorithm.config))


class LocalTrialStore(TrialStore):
    """For such a trial on a local disk, where Tune's copying would take twice the space and not be atomic."""

    def save_in_place(self) -> Path:
        return Path(self._algorithm.save_to_path(snapshots.unused_name(self.log.folder, self._algorithm.iteration)))

    def restore(self, checkpoint: Any, restore: Callable[[Any], None]) -> None:
        from_tune = getattr(checkpoint, "checkpoint", None)
        if not from_tune or Path(from_tune.path).parent == self.log.folder:
            return super().restore(checkpoint, restore)
        # Under PBT, it is another trial's.
        with snapshots.borrowed(Path(from_tune.path), self.log.folder, self._algorithm.notify) as copy:
            restore(type(checkpoint)(from_tune.from_directory(copy), checkpoint.metrics))


class ManagedStore(RunStore):
    """For the trial of `lmrl.train`. It resumes by itself, keeps the best model, and saves when an iteration fails."""

    def __init__(self, algorithm: Algorithm, log: RunLog) -> None:
        super().__init__(algorithm, log)
        self._run = algorithm.config.run_context.run
        self.showing = progress.Relay(log.folder).reporting
        self._must_resume = run_folder.has_checkpoint(log.folder)
        self._must_begin_with = None if self._must_resume else self._run.start_from

    @contextlib.contextmanager
    def iteration(self) -> Iterator[None]:
        algorithm = self._algorithm
        if self._must_resume:  # Not earlier, since a subclass's constructor would overwrite what it had saved.
            algorithm.load_checkpoint(self.log.folder)
            self._must_resume = False
        if self._must_begin_with:
            algorithm.checkpointer.begin_with(Path(self._must_begin_with))
            self._must_begin_with = None
        before = algorithm.checkpointer.without_tensors()
        try:
            yield
        except Exception:
            with contextlib.suppress(Exception):  # A dead learner or a full disk must not hide the first failure.
                self._save_finished_iterations(before)
            raise

    def _save_finished_iterations(self, before: dict[str, Any]) -> None:
        """`before` is the state from before the iteration that failed."""
        algorithm, row = self._algorithm, self._algorithm.journal.row
        if algorithm.learners.counters() == before["learner"]:  # The failed batch is drawn again after resuming.
            algorithm.position, algorithm.checkpointer.earlier_state = before["position"], before
        elif row.get("iteration", 0) > algorithm.iteration and "grad_norm" in row:
            # The update is whole, and only its evaluation failed.
            self.log.metrics(algorithm.journal.finish() | {"evaluation_failed": 1})
            ray_private.set_iteration(algorithm, row["iteration"])
        else:
            return  # The weights are those of no whole iteration.
        if algorithm.iteration and not (self.log.folder / checkpoints.name_for(algorithm.iteration)).exists():
            self._save(keep=None)  # After a failure, an older one may be wanted.

    def evaluated(self) -> None:
        algorithm = self._algorithm
        if self._run.keep_best:
            export = partial(algorithm.checkpointer.write_model, precision=self._run.export_precision)
            criterion = best_model.Criterion(*self._run.keep_best)
            best_model.keep_if_best(criterion, self.log.folder, algorithm.runners.version, export, algorithm.notify)

    def save_in_place(self) -> Path:
        return self._save(self._run.keep_checkpoints)

    def _save(self, keep: int | None) -> Path:
        path = self.log.folder / checkpoints.name_for(self._algorithm.iteration)
        self._algorithm.save_to_path(path)
        run_folder.note_checkpoint(path, keep)
        return path

    def restore(self, checkpoint: Any, restore: Callable[[Any], None]) -> None:
        """Does nothing: the first iteration takes the newest checkpoint, of which Tune may not have heard."""
