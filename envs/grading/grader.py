"""Grades responses in parallel, in worker processes that can be killed."""

import logging
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

from pydantic import Field

from lmrl import Workers
from lmrl.concurrency.workers import DEFAULT_COUNT, WorkerError
from lmrl.env_api.info import REFUSED, RULE
from lmrl.types import Reward
from lmrl.types.thinking import after_thinking

from ..common.settings import Settings


class GradingOptions(Settings):
    """The `env_config` settings that decide how math answers are graded."""

    require_boxed: bool = False
    """Only the last `\\boxed{}` counts, and a response without one scores 0."""
    zero_if_truncated: bool = False
    """A response that was cut off at the token limit scores 0, even if it has marked an answer."""
    unmodified_verdict: bool = False
    """Math-Verify's own verdict, on the whole response, with none of lmrl's rules."""
    grader_timeout_s: float = Field(default=5.0, gt=0, lt=10**6)
    grader_memory_mb: int = Field(default=1024, gt=0, lt=10**6)
    """What a worker may take on top of its size at rest."""
    grader_workers: int = Field(default=DEFAULT_COUNT, gt=0, lt=10**6)


class Grader:
    """Grades math responses against gold answers, in worker processes with a time and a memory limit."""

    def __init__(self, options: GradingOptions | None = None, golds_are_alternatives: bool = False) -> None:
        """Unless `golds_are_alternatives`, a problem that asks for all solutions needs all of its different golds."""
        self.options = options or GradingOptions()
        judge = partial(
            _judge,
            require_boxed=self.options.require_boxed,
            unmodified_verdict=self.options.unmodified_verdict,
            are_alternatives=golds_are_alternatives,
        )
        limits = self.options.grader_workers, self.options.grader_timeout_s, self.options.grader_memory_mb
        # The first call builds the parser.
        self._workers = Workers(judge, *limits, warm_up=partial(judge, ["\\frac{1}{2}"], "\\boxed{0.5}", "", False))
        self._threads = ThreadPoolExecutor(self.options.grader_workers, thread_name_prefix="grader")

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._workers.close()

    def submit(self, golds: Sequence[str], response: str, problem: str = "") -> Future[Reward]:
        return self._threads.submit(self.grade, golds, response, problem)

    def grade(self, golds: Sequence[str], response: str, problem: str = "") -> tuple[float, dict[str, Any]]:
        """The reward, and an `info` with the extracted `answer`, the `rule` that decided, and counts of failures."""
        text = after_thinking(response)
        info: dict[str, Any] = dict.fromkeys(["grader_timeout", "grader_error", "work_undone"], 0)
        info |= {"unfinished_thinking": int(text is None), "answer": None}
        verdict = self._verdict([golds] if isinstance(golds, str) else list(golds), response, text, problem)
        is_right = verdict.pop("correct", False)
        if not is_right and verdict[RULE] not in ("grader_timeout", "grader_error"):
            info[REFUSED + verdict[RULE]] = 1
        return float(is_right), info | verdict

    def _verdict(self, golds: list[str], response: str, text: str | None, problem: str) -> dict[str, Any]:
        if not text:
            return {RULE: "unfinished_thinking" if text is None else "no_answer"}
        is_cut_off = getattr(response, "truncated", False)
        if self.options.zero_if_truncated and is_cut_off:
            return {RULE: "truncated"}
        try:
            return self._workers.call(golds, text, problem, is_cut_off)
        except TimeoutError:
            return {RULE: "grader_timeout", "grader_timeout": 1}
        except (WorkerError, MemoryError):
            return {RULE: "grader_error", "grader_error": 1}


def _judge(golds: list[str], text: str, problem: str, is_cut_off: bool, **switches: bool) -> dict[str, Any]:
    from .verdict import judge  # SymPy is slow to import, and only the workers need it.

    logging.disable(logging.WARNING)
    return judge(golds, text, problem=problem, is_cut_off=is_cut_off, **switches)
