"""Lets a run's processes outlive a signal to all of them, as SLURM sends it, so that the run can still save.

Ray's processes handle such a signal by ending. They are therefore started with it blocked, which they inherit.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator

TO_A_WHOLE_JOB = (signal.SIGTERM, signal.SIGHUP)


@contextlib.contextmanager
def blocked() -> Iterator[None]:
    """Processes that are started in this block never get these signals. This process gets them afterwards."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, TO_A_WHOLE_JOB)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def handle_instead() -> None:
    """An actor calls this, so that a reward can still terminate its subprocesses. They do not inherit a handler."""
    is_blocked = signal.SIGTERM in signal.pthread_sigmask(signal.SIG_BLOCK, ())
    if is_blocked and threading.current_thread() is threading.main_thread():
        for number in TO_A_WHOLE_JOB:
            signal.signal(number, lambda *_: None)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, TO_A_WHOLE_JOB)
