"""Grades responses in parallel, in worker processes that can be killed."""

import contextlib
import json
import math
import os
import queue
import selectors
import subprocess
import sys
import time
import weakref
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import psutil

from lmrl import UserError
from lmrl.errors import RunError
from lmrl.vocabulary import Reward

_START_SECONDS = 120
_WATCH_SECONDS = 0.05


@dataclass(frozen=True)
class GradingOptions:
    require_boxed: bool = False
    """Only the last `\\boxed{}` counts, and a response without one scores 0."""
    zero_if_truncated: bool = False
    """A response that was cut off at the token limit scores 0."""
    unmodified_verdict: bool = False
    """Math-Verify's own verdict, on the whole response, with none of lmrl's rules."""
    grader_timeout_s: float = 5.0
    grader_memory_mb: int = 1024
    """What a worker may take on top of its size at rest."""
    grader_workers: int = min(8, max(2, (os.cpu_count() or 1) // 2))

    def __post_init__(self) -> None:
        for name in ("grader_timeout_s", "grader_memory_mb", "grader_workers"):
            if not 0 < getattr(self, name) < 1e6:
                raise UserError(f"env_config.{name} must be a positive number, not {getattr(self, name)}.")


class Grader:
    def __init__(self, options: GradingOptions | None = None) -> None:
        self.options = options or GradingOptions()
        self._threads = ThreadPoolExecutor(self.options.grader_workers, thread_name_prefix="grader")
        workers = [_Worker(self.options) for _ in range(self.options.grader_workers)]
        # Last in, first out: a second process starts only when the first is busy.
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in workers:
            self._idle.put(worker)
        self.close = weakref.finalize(self, _shut_down, self._threads, workers)

    def submit(self, golds: Sequence[str], response: str, problem: str = "") -> Future[Reward]:
        return self._threads.submit(self.grade, golds, response, problem)

    def grade(self, golds: Sequence[str], response: str, problem: str = "") -> tuple[float, dict[str, Any]]:
        """The reward, and an `info` with the extracted `answer` and a count for each way that grading can fail."""
        text = _after_thinking(response)
        info: dict[str, Any] = dict.fromkeys(["grader_timeout", "grader_error", "work_undone"], 0)
        info |= {"unfinished_thinking": int(text is None), "answer": None}
        if not text or (self.options.zero_if_truncated and getattr(response, "truncated", False)):
            return 0.0, info
        worker = self._idle.get()
        try:
            verdict = worker.ask([golds] if isinstance(golds, str) else list(golds), text, problem)
        finally:
            self._idle.put(worker)
        return float(verdict.pop("correct", False)), info | verdict


def _after_thinking(response: str) -> str | None:
    """The text that counts; None if thinking was opened and never closed."""
    _, closed, after = response.rpartition("</think>")
    still_open = "<think>" in after or (not closed and getattr(response, "starts_in_thinking", False))
    return None if still_open else after.strip()


def _shut_down(threads: ThreadPoolExecutor, workers: list["_Worker"]) -> None:
    threads.shutdown(wait=False, cancel_futures=True)
    for worker in workers:
        worker.closed = True
        worker.stop()


class _Worker:
    """One process, started when first needed and again after it was killed."""

    def __init__(self, options: GradingOptions) -> None:
        self.options = options
        self.closed = False
        self._process: psutil.Popen | None = None

    def ask(self, golds: list[str], text: str, problem: str) -> dict[str, Any]:
        process = self._process if self._process and self._process.poll() is None else self._start()
        try:
            process.stdin.write(json.dumps([golds, text, problem]).encode() + b"\n")
            process.stdin.flush()
            return json.loads(_read_line(process, self.options.grader_timeout_s, self._memory_limit))
        except TimeoutError:
            self.stop()
            return {"grader_timeout": 1}
        except (OSError, ValueError, MemoryError, psutil.Error):
            self.stop()
            return {"grader_error": 1}

    def stop(self) -> None:
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(psutil.Error):
                process.kill()
            with contextlib.suppress(OSError), process:  # Leaving the block closes its pipes and reaps it.
                pass

    def _start(self) -> psutil.Popen:
        self.stop()
        if self.closed:
            raise RunError("The grader has been closed.")
        self._process = process = psutil.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.worker", json.dumps(vars(self.options))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        )
        # Were this counted as a grader error, a broken installation would train on rewards of 0.
        if not _read_line(process, _START_SECONDS):
            raise RunError("The grader process did not start; its error is printed above.")
        self._memory_limit = process.memory_info().rss + self.options.grader_memory_mb * 2**20
        return process


def _read_line(process: psutil.Popen, seconds: float, memory_limit: float = math.inf) -> bytes:
    give_up = time.monotonic() + seconds
    with selectors.DefaultSelector() as selector:
        selector.register(process.stdout, selectors.EVENT_READ)
        while not selector.select(min(_WATCH_SECONDS, give_up - time.monotonic())):
            if time.monotonic() >= give_up:
                raise TimeoutError
            # Watched from outside, since Math-Verify would swallow a MemoryError and call the answer wrong.
            if process.memory_info().rss > memory_limit:
                raise MemoryError
    return process.stdout.readline()
