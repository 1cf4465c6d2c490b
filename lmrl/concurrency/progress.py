"""Shows that slow work is going on: as a bar in a terminal, and otherwise as a plain line now and then."""

import contextlib
import json
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from lmrl.errors import printable

Update = Callable[[int], None]
"""Is told how many units are done."""

_FIRST_LINE_SECONDS = 3
_LINE_SECONDS = 15


@contextlib.contextmanager
def showing(what: str, total: int | None = None, unit: str = "problems") -> Iterator[Update]:
    """Shows progress on standard error while the block runs. With no `total`, it shows the time that has passed."""
    display = _bar if sys.stderr.isatty() else _lines
    with display(printable(what), total, unit) as update:
        yield update


@contextlib.contextmanager
def _bar(what: str, total: int | None, unit: str) -> Iterator[Update]:
    from rich import console, progress

    columns = [progress.TextColumn("{task.description}", markup=False), progress.BarColumn()]
    if total:
        columns += [progress.MofNCompleteColumn(), progress.TextColumn(unit), progress.TimeRemainingColumn()]
    else:
        columns += [progress.TimeElapsedColumn()]
    terminal = console.Console(file=sys.stderr)
    with progress.Progress(*columns, console=terminal, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(what, total=total)
        yield lambda done: bar.update(task, completed=done)


@contextlib.contextmanager
def _lines(what: str, total: int | None, unit: str) -> Iterator[Update]:
    """Work that ends within moments gets no line."""
    started = time.monotonic()
    ended = threading.Event()
    done = 0

    def update(count: int) -> None:
        nonlocal done
        done = count

    def print_lines() -> None:
        pause = _FIRST_LINE_SECONDS
        while not ended.wait(pause):
            count = f"{done} of {total} {unit}, " if total else ""
            print(f"{what}: {count}{time.monotonic() - started:.0f} s so far", file=sys.stderr, flush=True)
            pause = _LINE_SECONDS

    thread = threading.Thread(target=print_lines, daemon=True)
    thread.start()
    try:
        yield update
    finally:
        ended.set()
        thread.join()


class Relay:
    """Carries progress from a trial's process to the terminal of `lmrl train`, through a file in the run's folder."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._display = contextlib.ExitStack()
        self._what: str | None = None
        self.has_reported = False
        self._update: Update = lambda done: None

    @contextlib.contextmanager
    def reporting(self, what: str, total: int | None = None) -> Iterator[Update]:
        """The trial's counterpart of `showing`."""

        def update(done: int) -> None:
            with contextlib.suppress(OSError):  # Progress is never worth a failure.
                self._file.write_text(json.dumps([what, total, done]))

        update(0)
        try:
            yield update
        finally:
            self._file.unlink(missing_ok=True)

    def poll(self, otherwise: str | None = None) -> None:
        """Shows what the trial reports. While it reports nothing, `otherwise` is shown."""
        try:
            what, total, done = json.loads(self._file.read_text())
            self.has_reported = True
        except OSError:
            what = otherwise
            total = None
            done = 0
        except ValueError:  # It is being written.
            return
        if what != self._what:
            self.hide()
            if what:
                self._what, self._update = what, self._display.enter_context(showing(what, total))
        self._update(done)

    def hide(self) -> None:
        """Ends the display, so that something else can be printed."""
        self._display.close()
        self._what = None
        self._update = lambda done: None

    def forget(self) -> None:
        """Removes what a trial that was killed has left."""
        self._file.unlink(missing_ok=True)
