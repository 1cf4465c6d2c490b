"""Interrupts an environment that does not return."""

import contextlib
import ctypes
import logging
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from types import FrameType
from typing import Any

# Not SIGALRM: environments use that for time limits of their own, as Math-Verify does.
_SIGNAL = signal.SIGUSR2
_SECONDS_BETWEEN_RINGS = 1
_RINGS_BEFORE_WARNING = 5


class DeadlineExceeded(BaseException):
    """Not an `Exception`, so that an environment's `except Exception` cannot swallow it."""


@contextlib.contextmanager
def deadline(seconds: float | None) -> Iterator[None]:
    """Raises `DeadlineExceeded` inside the block, and again if the block swallows it.

    A call that is stuck in C code is left to `sample_timeout_s`.
    """
    if seconds is None:
        yield
        return
    alarm = _Alarm(seconds)
    try:
        yield
    finally:
        alarm.is_armed = False
        alarm.close()
    if alarm.rings:  # What an `except:` has returned is no result.
        raise DeadlineExceeded


def interrupt_thread(ident: int) -> None:
    """Raises `DeadlineExceeded` in that thread, as soon as it runs Python code."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(ident), ctypes.py_object(DeadlineExceeded))


class _Alarm:
    def __init__(self, seconds: float) -> None:
        self.is_armed = True
        self.rings = 0
        self._thread = threading.get_ident()
        self._on_main = threading.current_thread() is threading.main_thread()
        self._outer = {frame for frame, _ in traceback.walk_stack(sys._getframe())}
        self._hooks = sys.gettrace(), sys.getprofile()
        self._previous = signal.signal(_SIGNAL, self._interrupt) if self._on_main else None
        self._closed = threading.Event()
        self._ringer = threading.Thread(target=self._ring, args=(seconds,), daemon=True)
        self._ringer.start()

    def close(self) -> None:
        self._closed.set()
        self._ringer.join()
        self._outer.clear()
        if self._on_main:
            signal.signal(_SIGNAL, self._previous or signal.SIG_DFL)
        if self.rings > 1:
            sys.setprofile(self._hooks[1])
            sys.settrace(self._hooks[0])

    def _ring(self, seconds: float) -> None:
        while not self._closed.wait(_SECONDS_BETWEEN_RINGS if self.rings else seconds) and self.is_armed:
            self.rings += 1
            if self.rings == _RINGS_BEFORE_WARNING:
                where = "".join(traceback.format_stack(sys._current_frames()[self._thread], 4))
                logging.getLogger("lmrl").error(f"The environment is past its time limit, and does not stop:\n{where}")
            if self._on_main:
                signal.pthread_kill(self._thread, _SIGNAL)  # A signal also ends a sleep or a blocking read.
            else:
                interrupt_thread(self._thread)

    def _interrupt(self, number: int, frame: FrameType | None) -> None:
        if not self.is_armed:
            return
        if self.rings > 1:
            # A retry loop with a bare `except:` has swallowed the first one. A trace function can raise in the `except`
            # block itself. Python then drops it, so the profile function puts it back for the next frame.
            self._inner = [each for each, _ in traceback.walk_stack(frame) if each not in self._outer]
            self._trace_inner_frames()
            sys.setprofile(self._trace_inner_frames)
        raise DeadlineExceeded

    def _trace_inner_frames(self, *_: object) -> None:
        if self.is_armed:
            sys.settrace(lambda *_: None)
            for frame in self._inner:
                frame.f_trace = self._raise_on_a_line

    def _raise_on_a_line(self, frame: FrameType, event: str, argument: object) -> Any:
        if event == "line" and self.is_armed:
            raise DeadlineExceeded
        return self._raise_on_a_line
