"""Prints for the user. A run must outlive its terminal, so a failure to print is no error."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO

from lmrl.errors import messages, printable


class Forgiving:
    """A stream that discards its text once its reader has gone, as `tee` has after Ctrl-C."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._discarding_on_failure():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._discarding_on_failure():
            self._stream.flush()

    @contextlib.contextmanager
    def _discarding_on_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError:
            # Python flushes once more when it ends, and would then change the exit status.
            with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


def show(stdout: TextIO, line: str) -> None:
    """Prints a line, with its control characters escaped."""
    print(printable(line), file=Forgiving(stdout), flush=True)


@contextlib.contextmanager
def printing_messages() -> Iterator[None]:
    """Prints what lmrl logs in the block on standard error, and keeps it from the program's own log handlers."""
    with messages.intercepted(lambda message: show(sys.stderr, message)):
        yield
