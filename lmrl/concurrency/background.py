"""One event loop on a thread of its own, on which rewards and steps wait while the engine generates."""

import asyncio
import contextlib
import functools
import importlib
import inspect
import threading
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future
from typing import Any

from lmrl.concurrency.own_thread import OwnThread
from lmrl.errors import exit_as_error


@functools.cache
def _loop() -> asyncio.AbstractEventLoop:
    # `openai` takes httpx from `sys.modules`, and so fails while another thread is importing it, as LangChain does.
    with contextlib.suppress(ImportError):
        importlib.import_module("httpx")
    loop = asyncio.new_event_loop()

    def run() -> None:
        while True:
            with contextlib.suppress(SystemExit, KeyboardInterrupt):  # Whoever awaits that task is told.
                loop.run_forever()

    threading.Thread(target=run, name="lmrl-background", daemon=True).start()
    return loop


def start(awaitable: Awaitable[Any]) -> Future:
    """Runs the awaitable on the loop, and returns a future of its result."""

    return asyncio.run_coroutine_threadsafe(_without_exit(awaitable), _loop())


async def _without_exit(awaitable: Awaitable[Any]) -> Any:
    try:
        return await awaitable
    except SystemExit as error:
        raise exit_as_error(error) from error


def wait_if_async(value: object) -> Any:
    """The value itself, or once it has come, that of an awaitable."""
    if inspect.isawaitable(value):
        return start(value).result()
    return value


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


async def call(
    function: Callable[[], Any], timeout_s: float | None, blocks: bool = True, thread: OwnThread | None = None
) -> Any:
    """Awaits the function's result. At the deadline it is abandoned, since a thread or a retry loop cannot be ended.

    A function that blocks runs in `thread`, or else in a new one.
    """
    in_thread = thread.submit if thread else _in_new_thread

    async def result() -> Any:
        if blocks:
            value = await asyncio.wrap_future(in_thread(function))
        else:
            value = function()
        if inspect.isawaitable(value):
            return await value
        return value

    task = asyncio.ensure_future(_without_exit(result()))
    try:
        await asyncio.wait([task], timeout=timeout_s)
        if not task.done():
            raise TimeoutError(f"timed out after {timeout_s:g} s")
        return task.result()
    finally:
        task.cancel()


def _in_new_thread(function: Callable[[], Any]) -> Future:
    with contextlib.closing(OwnThread()) as thread:
        return thread.submit(function)
