"""Decides when a run ends: at its last iteration, when its patience runs out, or on a signal such as Ctrl-C.

The first signal only sets a flag. Tune asks the `Stopper` after each iteration, and saves a checkpoint when it stops a
trial. A signal before the first iteration has ended stops the run at once, and so does a second one from the user.
"""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from types import FrameType
from typing import Any

from ray import tune

from lmrl.runs.run import Run, Say

_ECHO_SECONDS = 2


class Interrupted(KeyboardInterrupt):
    """A signal has stopped the run before its end."""

    def __init__(self, signal_number: int, what_is_saved: str = "") -> None:
        super().__init__(f"Stopped by {signal.Signals(signal_number).name}. {what_is_saved}".strip())
        self.signal = signal_number


class Stopper(tune.Stopper):
    """Tells Tune when each of these runs is over."""

    def __init__(self, runs: Sequence[Run], remark: Say) -> None:
        self._runs, self._remark = {str(run.folder): run for run in runs}, remark
        self.signal: int | None = None
        self._signalled_at = 0.0

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        run = self._runs[result["config"]["run_context"].run.folder]
        return bool(self.signal) or run.is_over(result["training_iteration"])

    def stop_all(self) -> bool:
        """After a signal, trials that have nothing to save yet are not waited for."""
        return bool(self.signal) and not self._has_work_to_save()

    def _has_work_to_save(self) -> bool:
        return any(run.progress.iteration and not run.progress.has_ended for run in self._runs.values())

    def __getstate__(self) -> dict[str, Any]:
        return {}  # Tune stores the stopper with its own files, but `lmrl train` never reads those.

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        is_main = threading.current_thread() is threading.main_thread()  # No other thread may set a handler.
        caught = [signal.SIGINT, signal.SIGTERM] if is_main else []
        if is_main and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # Under `nohup`, the run goes on.
            caught.append(signal.SIGHUP)
        previous = {number: signal.signal(number, self._on_signal) for number in caught}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        # A closing terminal, `timeout` and job schedulers may each send several signals for one event.
        is_an_echo = number != signal.SIGINT and time.monotonic() < self._signalled_at + _ECHO_SECONDS
        if self.signal and (is_an_echo or number == signal.SIGHUP):
            return
        at_once = self.signal or not self._has_work_to_save()
        self.signal, self._signalled_at = number, time.monotonic()
        for run in self._runs.values():
            run.progress.stopping = True
        if at_once:
            raise KeyboardInterrupt
        self._remark("Stopping after this iteration, in order to save it. Interrupt again to stop at once.")
