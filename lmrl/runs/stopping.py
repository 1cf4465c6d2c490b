"""Stops a run on a signal such as Ctrl-C. Otherwise the trial itself says when it is done.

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

from lmrl.errors.messages import logger
from lmrl.runs.progress import Progress

_ECHO_SECONDS = 2


class Interrupted(KeyboardInterrupt):
    """A signal has stopped the run before its end."""

    def __init__(self, signal_number: int, what_is_saved: str = "") -> None:
        super().__init__(f"Stopped by {signal.Signals(signal_number).name}. {what_is_saved}".strip())
        self.signal = signal_number


class Stopper(tune.Stopper):
    """Tells Tune to stop these trials once a signal has come."""

    def __init__(self, trials: Sequence[Progress]) -> None:
        self._trials = trials
        self.signal: int | None = None
        self._signalled_at = 0.0

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return bool(self.signal)

    def stop_all(self) -> bool:
        """After a signal, trials that have nothing to save yet are not waited for."""
        return bool(self.signal) and not self._has_work_to_save()

    def _has_work_to_save(self) -> bool:
        return any(trial.iteration and not trial.has_ended for trial in self._trials)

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
        self.signal = number
        self._signalled_at = time.monotonic()
        for trial in self._trials:
            trial.stopping = True
        if at_once:
            raise KeyboardInterrupt
        logger.warning("Stopping after this iteration, in order to save it. Interrupt again to stop at once.")
