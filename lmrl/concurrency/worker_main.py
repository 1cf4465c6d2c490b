"""A process of `Workers`: a pickled call in, a pickled result out. It ends when its input closes."""

import contextlib
import ctypes
import os
import pickle
import resource
import signal
import sys
import threading
import time
from typing import IO

import cloudpickle
import psutil

from lmrl.concurrency.background import wait_if_async
from lmrl.errors import first_line
from lmrl.errors.user_frames import frames_of

_PR_SET_CHILD_SUBREAPER = 36


def main() -> None:
    own_pid = os.getpid()
    requests = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # Whatever the function prints must not get among the replies.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # These are the parent's business.
        signal.signal(number, lambda *_: None)
    os.register_at_fork(after_in_child=lambda: _disconnect(requests, replies))
    if sys.platform == "linux":  # Orphans become this process's children, where the parent finds them.
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    sys.path[:], setup = pickle.load(requests)
    function, warm_up, memory_mb = pickle.loads(setup)
    if warm_up:
        warm_up()
    threading.Thread(target=_end_with_parent, args=(os.getppid(),), daemon=True).start()
    if memory_mb:
        with contextlib.suppress(ValueError, OSError):  # The parent watches the cap; this holds if the parent is gone.
            limit = psutil.Process().memory_info().vms + (2 * memory_mb + 1024) * 2**20
            resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    _reply(replies, None)
    while True:
        request, timeout_s = pickle.load(requests)
        # The kernel ends the process when this timer rings, even inside C code and with the parent gone. It counts
        # processor time, because the function may use the alarm clock itself.
        signal.setitimer(signal.ITIMER_PROF, 2 * timeout_s + 1 if timeout_s else 0)
        try:
            arguments, keywords = pickle.loads(request)
            reply = True, wait_if_async(function(*arguments, **keywords))
        except BaseException as error:  # Also `exit()`.
            reply = False, (f"{type(error).__name__}: {first_line(error)}", frames_of(error))
        if os.getpid() != own_pid:  # The function has forked, and this copy has returned from it.
            os._exit(0)
        signal.setitimer(signal.ITIMER_PROF, 0)
        _reply(replies, reply)


def _disconnect(*pipes: IO[bytes]) -> None:
    """A forked copy must neither take a request nor reply, and must not hide that the worker has died."""
    for pipe in pipes:
        os.dup2(os.open(os.devnull, os.O_RDWR), pipe.fileno())


def _end() -> None:
    """Ends this process, and all that the function has started."""
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            child.kill()
    os._exit(0)


def _reply(replies: IO[bytes], value: object) -> None:
    replies.write(cloudpickle.dumps(value))
    replies.flush()


def _end_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    _end()


if __name__ == "__main__":
    with contextlib.suppress(BrokenPipeError, EOFError):
        main()
    _end()
