"""One event loop on a thread of its own, on which rewards and steps wait while the engine generates."""

import asyncio
import contextlib
import functools
import inspect
import threading
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future
from typing import Any


@functools.cache
def _loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="lmrl-background", daemon=True).start()
    return loop


def start(awaitable: Awaitable[Any]) -> Future:
    """Runs the awaitable on the loop, and returns a future of its result."""

    async def run() -> Any:
        return await awaitable

    return asyncio.run_coroutine_threadsafe(run(), _loop())


def settled(value: object) -> Any:
    """The value itself, or once it has come, that of an awaitable."""
    return start(value).result() if inspect.isawaitable(value) else value


def finished(value: object) -> Future:
    """A future that has this result already."""
    future: Future = Future()
    future.set_result(value)
    return future


def combined(futures: Sequence[Future], combine: Callable[[list[Any]], Any]) -> Future:
    """A future of what `combine` makes of these futures' results."""
    if all(future.done() for future in futures):
        return finished(combine([future.result() for future in futures]))

    async def gather() -> Any:
        return combine(await asyncio.gather(*map(asyncio.wrap_future, futures)))

    return start(gather())


def is_async(function: object) -> bool:
    return inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(type(function).__call__)


async def call(function: Callable[[], Any], timeout_s: float | None, blocks: bool = True) -> Any:
    """A blocking function gets a thread, which is abandoned at the deadline: Python cannot end one."""
    try:
        async with asyncio.timeout(timeout_s) as limit:
            result = await asyncio.wrap_future(_in_thread(function)) if blocks else function()
            return await result if inspect.isawaitable(result) else result
    except TimeoutError:
        if not limit.expired():
            raise
        raise TimeoutError(f"timed out after {timeout_s:g} s") from None


def _in_thread(function: Callable[[], Any]) -> Future:
    future: Future = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            # Anything but an `Exception`, such as `SystemExit`, would end the loop.
            with contextlib.suppress(Exception):
                future.set_exception(error if isinstance(error, Exception) else RuntimeError(repr(error)))

    threading.Thread(target=run, daemon=True).start()  # A pool's threads would keep the process from ending.
    return future
