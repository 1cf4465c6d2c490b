"""Runs a reward function where it asks to be run, and reads what it returns."""

import asyncio
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from lmrl.concurrency import background
from lmrl.concurrency.workers import DEFAULT_COUNT, Workers
from lmrl.errors import UserError, excerpt

_DEFAULT_CONCURRENCY = {None: 128, "threads": 64, "processes": DEFAULT_COUNT}


class RewardCaller:
    """Async functions run concurrently. Others run at once on the caller's thread, or in `threads` or `processes`."""

    def __init__(
        self, function: Callable, runs_in: str | None, concurrency: int | None, timeout_s: float | None
    ) -> None:
        if runs_in not in tuple(_DEFAULT_CONCURRENCY):
            raise UserError(f"reward_runs_in must be 'threads', 'processes' or null, not {excerpt(runs_in)}.")
        if concurrency is not None and not (type(concurrency) is int and concurrency > 0):
            raise UserError(f"reward_concurrency must be a whole number from 1 up, not {excerpt(concurrency)}.")
        self._function, self._timeout_s = function, timeout_s
        self._is_async = background.is_async(function)
        self.is_inline = not runs_in and not self._is_async
        concurrency = concurrency or _DEFAULT_CONCURRENCY[runs_in]
        self._slots = asyncio.Semaphore(concurrency)
        self._workers = Workers(function, concurrency, timeout_s) if runs_in == "processes" else None

    def start(self, *arguments: Any, **keywords: Any) -> Future:
        if self._workers:
            return self._workers.submit(*arguments, **keywords)
        call = partial(self._function, *arguments, **keywords)
        if not self.is_inline:
            return background.start(self._in_turn(call))
        result = call()  # A plain wrapper may hand back an async function's coroutine.
        return (
            background.start(self._in_turn(lambda: result))
            if asyncio.iscoroutine(result)
            else background.finished(result)
        )

    async def _in_turn(self, call: Callable[[], Any]) -> Any:
        async with self._slots:  # The deadline starts only then.
            return await background.call(call, self._timeout_s, blocks=not self._is_async and not self.is_inline)

    def close(self) -> None:
        if self._workers:
            self._workers.close()


def reward_and_info(result: Any) -> tuple[Any, dict[str, Any]]:
    """From a number, a number and a dict, or a dict with `reward` or `score`."""
    if isinstance(result, Mapping):
        key = next((key for key in ("reward", "score") if key in result), None)
        if key is None:
            raise UserError(f"A reward that is a dict needs the key 'reward' or 'score', unlike {excerpt(result)}.")
        result = result[key], {name: value for name, value in result.items() if name != key}
    reward, info = result if isinstance(result, tuple) and len(result) == 2 else (result, {})
    return float(reward) if isinstance(reward, bool | np.bool_) else reward, dict(info)


def one_for_each(results: Any, count: int, name: str) -> list[Any]:
    results = results.tolist() if hasattr(results, "tolist") else results
    if not isinstance(results, list | tuple) or len(results) != count:
        raise UserError(f"{name} must return a list with a reward for each of {count} responses: {excerpt(results)}.")
    return list(results)
