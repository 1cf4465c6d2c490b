"""A thread that runs one episode's calls in turn, so that what `reset` opens can be used in `step`."""

import contextlib
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Self

from lmrl.concurrency.deadline import DeadlineExceeded, interrupt_thread
from lmrl.errors import exit_as_error

_running = threading.local()


class OwnThread:
    """A call that never returns keeps its thread, since Python cannot end one. Later calls then get a new thread."""

    def __init__(self) -> None:
        self.is_lent = False
        """Whether the environment sends calls here itself. Its `step` must then wait for them in another thread."""
        self._calls: queue.SimpleQueue | None = None
        self._latest: Future | None = None
        self._thread = threading.Thread()

    @classmethod
    def current(cls) -> Self | None:
        """The one in which the caller runs, if any."""
        return getattr(_running, "owner", None)

    def submit(self, function: Callable[[], Any]) -> Future:
        if self._latest and not self._latest.done():
            self.close()
        if self._calls is None:
            self._calls = queue.SimpleQueue()
            # A pool's threads would keep the process from ending.
            self._thread = threading.Thread(target=self._serve, args=(self._calls,), daemon=True)
            self._thread.start()
        future: Future = Future()
        future.set_running_or_notify_cancel()
        self._latest = future
        self._calls.put((function, future))
        return future

    def interrupt(self) -> None:
        """Raises in the call that is running, if there is one. Later calls get a new thread."""
        if self._latest and not self._latest.done() and self._thread.ident:
            interrupt_thread(self._thread.ident)
            self.close()

    def close(self) -> None:
        """The thread ends after its last call."""
        if self._calls:
            self._calls.put(None)
        self._calls = self._latest = None

    def _serve(self, calls: queue.SimpleQueue) -> None:
        _running.owner = self
        with contextlib.suppress(DeadlineExceeded):  # An interrupt may come just after its call has returned.
            for function, future in iter(calls.get, None):
                _call(function, future)


def _call(function: Callable[[], Any], future: Future) -> None:
    try:
        future.set_result(function())
    except BaseException as error:
        with contextlib.suppress(Exception):
            future.set_exception(error if isinstance(error, Exception) else exit_as_error(error))
