"""The logger through which lmrl tells the user what is not an error. Commands print its messages."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from lmrl.errors import secrets

logger = logging.getLogger("lmrl")
logger.setLevel(logging.INFO)

_interceptors: ContextVar[tuple[Callable[[str], object], ...]] = ContextVar("interceptors", default=())


@contextlib.contextmanager
def intercepted(interceptor: Callable[[str], object]) -> Iterator[None]:
    """Gives `interceptor` each message that the block logs. The message goes on only if it returns true.

    So `intercepted(lines.append)` collects messages in place of showing them.
    """
    token = _interceptors.set((interceptor, *_interceptors.get()))
    try:
        yield
    finally:
        _interceptors.reset(token)


def silenced() -> contextlib.AbstractContextManager[None]:
    """Drops the messages that the block logs."""
    return intercepted(lambda message: False)


def _goes_on(record: logging.LogRecord) -> bool:
    record.msg = secrets.masked_text(record.getMessage())
    record.args = None
    return all(interceptor(record.msg) for interceptor in _interceptors.get())


logger.addFilter(_goes_on)
