"""Runs a reward function where it asks to be run: at once, on the event loop, in threads or in processes."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

from lmrl.concurrency import background
from lmrl.concurrency.workers import DEFAULT_COUNT, Workers
from lmrl.errors import UserError, excerpt

_DEFAULT_CONCURRENCY = {None: 128, "threads": 64, "processes": DEFAULT_COUNT}


class RewardCaller:
    """Calls one reward function, and returns a future of its result.

    An async function runs concurrently on the background loop. Any other runs at once on the calling thread, unless
    `runs_in` is "threads" or "processes".
    """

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

    def start(self, *arguments: object, **keywords: object) -> Future:
        if self._workers:
            return self._workers.submit(*arguments, **keywords)
        call = partial(self._function, *arguments, **keywords)
        if not self.is_inline:
            return background.start(self._when_a_slot_is_free(call))
        result = call()  # A plain wrapper may hand back an async function's coroutine.
        if asyncio.iscoroutine(result):
            return background.start(self._when_a_slot_is_free(lambda: result))
        return background.finished(result)

    async def _when_a_slot_is_free(self, call: Callable[[], Any]) -> Any:
        async with self._slots:  # The deadline starts only then.
            return await background.call(call, self._timeout_s, blocks=not self._is_async and not self.is_inline)

    def close(self) -> None:
        if self._workers:
            self._workers.close()
