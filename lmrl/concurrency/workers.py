"""Calls a function in worker processes, which are killed when they take too long or too much memory."""

import contextlib
import math
import os
import pickle
import queue
import selectors
import signal
import subprocess
import sys
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import cloudpickle
import psutil

from lmrl.errors import RunError

DEFAULT_COUNT = min(8, max(2, (os.cpu_count() or 1) // 2))
"""Half of the cores, and from 2 to 8."""
_START_SECONDS = 120
_WATCH_SECONDS = 0.05


CGROUP = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")


def cgroup_folders(controller: str) -> list[Path]:
    """The folders whose limits bind this process: those of its control groups, and all above them.

    A container's limit stands at the top, and that of a SLURM job further down.
    """
    folders = [CGROUP, CGROUP / controller]
    with contextlib.suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            path = Path(group.lstrip("/"))
            if not controllers:  # Version 2 has one tree for all controllers.
                folders += [CGROUP / each for each in (path, *path.parents)]
            elif controller in controllers.split(","):
                folders += [CGROUP / controller / each for each in (path, *path.parents)]
    return folders


def core_count() -> int:
    """The cores that this process may use. A container may see many, and have a quota of a few."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    for folder in cgroup_folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # Where there is no quota, it is "max" or -1.
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if quota > 0:
                    cores = min(cores, max(1, quota // period))
    return cores


class WorkerError(Exception):
    """The function raised, or its process died."""

    user_frames = ""
    """Where in the function it raised."""


class Workers:
    """A pool of processes that call one function, for rewards that may hang, crash or run out of memory.

    A call that fails raises `TimeoutError`, `MemoryError` or `WorkerError`. A worker that was killed is replaced, and
    all processes that it had started end with it.

    A worker serves many calls, so what one call changes in Python, the next one sees. It is no sandbox either. To run
    a model's code, use `lmrl/Code-v0` or `lmrl.envs.python_tool`.

    Args:
        function: What the workers call. It must be picklable with cloudpickle.
        count: The most processes. They start when they are first needed.
        timeout_s: The longest that one call may take.
        memory_mb: What a worker may take on top of its size at rest.
        warm_up: Runs once in each worker, and counts towards no call's time limit.

    Example:
        workers = lmrl.Workers(run_tests, timeout_s=5)
        passed = workers.call(response)
    """

    def __init__(
        self,
        function: Callable[..., Any],
        count: int = DEFAULT_COUNT,
        timeout_s: float | None = None,
        memory_mb: int | None = None,
        warm_up: Callable[[], Any] | None = None,
    ) -> None:
        self.timeout_s = timeout_s
        self._threads = ThreadPoolExecutor(count, thread_name_prefix="lmrl-worker")
        setup = cloudpickle.dumps((function, warm_up, memory_mb))
        workers = [_Worker(setup, memory_mb) for _ in range(count)]
        # Last in, first out: a second process starts only when the first is busy.
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in workers:
            self._idle.put(worker)
        self.close = weakref.finalize(self, _shut_down, self._threads, workers)

    def submit(self, *arguments: object, **keywords: object) -> Future:
        """As `call`, but returns a future at once."""
        return self._threads.submit(self.call, *arguments, **keywords)

    def call(self, *arguments: object, **keywords: object) -> Any:
        """Calls the function in a worker, and returns its result."""
        worker = self._idle.get()
        try:
            return worker.ask(cloudpickle.dumps((arguments, keywords)), self.timeout_s)
        finally:
            self._idle.put(worker)


def _shut_down(threads: ThreadPoolExecutor, workers: list["_Worker"]) -> None:
    threads.shutdown(wait=False, cancel_futures=True)
    for worker in workers:
        worker.closed = True
        worker.stop()


class _Worker:
    """One process, started when first needed and again after it was killed."""

    def __init__(self, setup: bytes, memory_mb: int | None) -> None:
        self._setup = setup
        self._memory_mb = memory_mb
        self.closed = False
        self._process: psutil.Popen | None = None

    def ask(self, request: bytes, timeout_s: float | None) -> Any:
        if self._process and self._process.poll() is None:
            process = self._process
        else:
            process = self._start()
        try:
            succeeded, result = _exchange(process, (request, timeout_s), timeout_s, self._memory_limit)
        except BaseException as error:  # Also an interruption: the reply would be taken for the next call's.
            self.stop()
            if isinstance(error, EOFError | BrokenPipeError | ValueError | pickle.UnpicklingError | psutil.Error):
                raise WorkerError("the worker process died") from None
            raise
        if not succeeded:
            failure = WorkerError(result[0])
            failure.user_frames = result[1]
            raise failure
        return result

    def stop(self) -> None:
        process = self._process
        self._process = None
        if process:
            with contextlib.suppress(psutil.Error):
                for member in [*process.children(recursive=True), process]:
                    member.kill()
            with contextlib.suppress(OSError):  # If the worker has died, only its group still knows its children.
                os.killpg(process.pid, signal.SIGKILL)
            with contextlib.suppress(OSError), process:  # Leaving the block closes its pipes and reaps it.
                pass

    def _start(self) -> psutil.Popen:
        self.stop()
        if self.closed:
            raise RunError("These workers have been closed.")
        self._process = process = psutil.Popen(
            [sys.executable, "-P", "-m", "lmrl.concurrency.worker_main"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            process_group=0,
            env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", **os.environ, "PYTHONHASHSEED": "0"},
        )
        try:
            _exchange(process, (sys.path, self._setup), _START_SECONDS)
        except (EOFError, OSError):
            # Were this a failure of one call, a broken installation could train on rewards of 0.
            self.stop()
            raise RunError("A worker process did not start; its error is printed above.") from None
        self._memory_limit = process.memory_info().rss + (self._memory_mb or math.inf) * 2**20
        return process


def _exchange(process: psutil.Popen, message: object, seconds: float | None, memory_limit: float = math.inf) -> Any:
    pickle.dump(message, process.stdin)
    process.stdin.flush()
    give_up = time.monotonic() + (seconds or math.inf)
    with selectors.DefaultSelector() as selector:
        selector.register(process.stdout, selectors.EVENT_READ)
        while not selector.select(min(_WATCH_SECONDS, give_up - time.monotonic())):
            if time.monotonic() >= give_up:
                raise TimeoutError(f"timed out after {seconds:g} s")
            # Watched from outside, since a library may swallow a MemoryError and call the answer wrong.
            if process.memory_info().rss > memory_limit:
                raise MemoryError("the worker process passed its memory limit")
    return pickle.load(process.stdout)
