"""A thread that runs one episode's calls in turn, so that what `reset` opens can be used in `step`."""

import contextlib
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Self

from lmrl.errors import exit_as_error

_running = threading.local()


class OwnThread:
    """A call that never returns keeps its thread, since Python cannot end one. Later calls then get a new thread."""

    def __init__(self) -> None:
        self.is_lent = False
        """Whether the environment sends calls here itself. Its `step` must then wait for them in another thread."""
        self._calls: queue.SimpleQueue | None = None
        self._latest: Future | None = None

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
            threading.Thread(target=self._serve, args=(self._calls,), daemon=True).start()
        future: Future = Future()
        future.set_running_or_notify_cancel()
        self._latest = future
        self._calls.put((function, future))
        return future

    def close(self) -> None:
        """The thread ends after its last call."""
        if self._calls:
            self._calls.put(None)
        self._calls = self._latest = None

    def _serve(self, calls: queue.SimpleQueue) -> None:
        _running.owner = self
        for function, future in iter(calls.get, None):
            try:
                future.set_result(function())
            except BaseException as error:
                with contextlib.suppress(Exception):
                    future.set_exception(error if isinstance(error, Exception) else exit_as_error(error))
