"""Interrupts an environment that does not return."""

import contextlib
import ctypes
import signal
import threading
from collections.abc import Iterator

# Not SIGALRM: environments use that for time limits of their own, as Math-Verify does.
_SIGNAL = signal.SIGUSR2


class DeadlineExceeded(BaseException):
    """Not an `Exception`, so that an environment's `except Exception` cannot swallow it."""


@contextlib.contextmanager
def deadline(seconds: float | None) -> Iterator[None]:
    """Raises `DeadlineExceeded` inside the block. A call that is stuck in C code is left to `sample_timeout_s`."""
    if seconds is None:
        yield
        return
    thread = threading.get_ident()
    on_main = threading.current_thread() is threading.main_thread()
    armed = True

    def interrupt(*_: object) -> None:
        if armed:
            raise DeadlineExceeded

    def ring() -> None:
        if on_main:
            signal.pthread_kill(thread, _SIGNAL)  # A signal also ends a sleep or a blocking read.
        elif armed:
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(DeadlineExceeded))

    previous = signal.signal(_SIGNAL, interrupt) if on_main else None
    timer = threading.Timer(seconds, ring)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        armed = False
        timer.cancel()
        timer.join()
        if on_main:
            signal.signal(_SIGNAL, previous or signal.SIG_DFL)
