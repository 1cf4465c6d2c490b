"""Decides when a run ends: at its last iteration, when its patience runs out, or on a signal such as Ctrl-C.

The first signal only sets a flag. Tune asks the `Stopper` after each iteration, and saves a checkpoint when it stops a
trial. A second signal, or one before the first iteration has ended, stops the run at once.
"""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any

from ray import tune

from lmrl.config.recipe import Recipe
from lmrl.runs.progress import Progress
from lmrl.training import best_model


class Interrupted(KeyboardInterrupt):
    """A signal has stopped the run before its end."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(f"The run was stopped by {signal.Signals(signal_number).name}. It can be resumed.")
        self.signal = signal_number


class Stopper(tune.Stopper):
    """Ends the trial at the last iteration, when `run.patience` runs out, or after Ctrl-C or SIGTERM."""

    def __init__(self, recipe: Recipe, folder: Path, progress: Progress, remark: Callable[[str], None]) -> None:
        self._iterations, self._patience = recipe.run.iterations, recipe.run.patience
        self._criterion = best_model.criterion_of(recipe.run, recipe.config)
        self._folder, self._remark, self.progress = folder, remark, progress
        self.signal: int | None = None
        self.stopped_early = False

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        iteration = result["training_iteration"]
        return bool(self.signal) or iteration >= self._iterations or self.is_out_of_patience(iteration)

    def is_out_of_patience(self, iteration: int) -> bool:
        if self.stopped_early or not self._patience or not self._criterion:
            return self.stopped_early
        if self._criterion.evaluations_without_gain(self._folder, iteration) >= self._patience:
            self.stopped_early = True
            self._remark(
                f"Stopping at iteration {iteration}: {self._criterion.metric} has not improved in "
                f"{self._patience} evaluations (run.patience)."
            )
        return self.stopped_early

    def stop_all(self) -> bool:
        return False

    def __getstate__(self) -> dict[str, Any]:
        return {}  # Tune stores the stopper with its own files, but `lmrl train` never reads those.

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        is_main = threading.current_thread() is threading.main_thread()  # No other thread may set a handler.
        caught = (signal.SIGINT, signal.SIGTERM) if is_main else ()
        previous = {number: signal.signal(number, self._on_signal) for number in caught}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        at_once = self.signal or not self.progress.iteration
        self.signal = number
        self.progress.stopping = True
        if at_once:
            raise KeyboardInterrupt
        self._remark("Stopping after this iteration, with a checkpoint. Interrupt again to stop at once.")
