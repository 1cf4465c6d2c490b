"""Runs a reward function where it asks to be run: at once, on the event loop, in threads or in processes."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future
from functools import partial
from typing import Any

from lmrl.concurrency import background
from lmrl.concurrency.workers import DEFAULT_COUNT, Workers
from lmrl.errors import RunError, UserError, excerpt

_DEFAULT_CONCURRENCY = {None: 128, "threads": 64, "processes": DEFAULT_COUNT}


class RewardCaller:
    """Calls one reward function, and returns a future of its result.

    An async function runs concurrently on the background loop. Any other runs at once on the calling thread, unless
    `runs_in` is "threads" or "processes". A call that raises, or whose result `is_missing`, is repeated up to
    `retries` times. One that has run out of time or memory is not.
    """

    def __init__(
        self,
        function: Callable,
        runs_in: str | None,
        concurrency: int | None,
        timeout_s: float | None,
        retries: int,
        is_missing: Callable[[object], bool],
    ) -> None:
        if type(retries) is not int or retries < 0:
            raise UserError(f"reward_retries must be a whole number from 0 up, not {excerpt(retries)}.")
        if runs_in not in tuple(_DEFAULT_CONCURRENCY):
            raise UserError(f"reward_runs_in must be 'threads', 'processes' or null, not {excerpt(runs_in)}.")
        if concurrency is not None and not (type(concurrency) is int and concurrency > 0):
            raise UserError(f"reward_concurrency must be a whole number from 1 up, not {excerpt(concurrency)}.")
        self._function = function
        self._timeout_s = timeout_s
        self._retries = retries
        self._is_missing = is_missing
        self.retried = 0
        """How many calls have been repeated."""
        self._is_async = background.is_async(function)
        self.is_inline = not runs_in and not self._is_async
        concurrency = concurrency or _DEFAULT_CONCURRENCY[runs_in]
        self._slots = asyncio.Semaphore(concurrency)
        self._workers = Workers(function, concurrency, timeout_s) if runs_in == "processes" else None

    def start(self, *arguments: object, **keywords: object) -> Future:
        """Begins one call, and returns a future of its result."""
        call = partial(self._function, *arguments, **keywords)
        workers = self._workers
        if workers:
            return background.start(self._repeated(lambda: asyncio.wrap_future(workers.submit(*arguments, **keywords))))
        if not self.is_inline:
            return background.start(self._repeated(partial(self._when_a_slot_is_free, call)))
        for tries_left in range(self._retries, -1, -1):
            with self._forgiving(tries_left):
                result = call()
                if not (tries_left and self._is_missing(result)):
                    break
            self.retried += 1
        if asyncio.iscoroutine(result):  # A plain wrapper may hand back an async function's coroutine.
            begun = [result]
            return background.start(
                self._repeated(partial(self._when_a_slot_is_free, lambda: begun.pop() if begun else call()))
            )
        return background.finished(result)

    async def _repeated(self, attempt: Callable[[], Awaitable[Any]]) -> Any:
        for tries_left in range(self._retries, -1, -1):
            with self._forgiving(tries_left):
                result = await attempt()
                if not (tries_left and self._is_missing(result)):
                    return result
            self.retried += 1

    @staticmethod
    @contextlib.contextmanager
    def _forgiving(tries_left: int) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not tries_left or isinstance(error, TimeoutError | MemoryError | UserError | RunError):
                raise

    async def _when_a_slot_is_free(self, call: Callable[[], Any]) -> Any:
        async with self._slots:  # The deadline starts only then.
            return await background.call(call, self._timeout_s, blocks=not self._is_async and not self.is_inline)

    def close(self) -> None:
        if self._workers:
            self._workers.close()
