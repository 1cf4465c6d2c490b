"""Finds the cause of a trial's failure, and writes it to the run's `error.txt`."""

import contextlib
import errno
import os
import re
import traceback
from collections.abc import Iterator
from pathlib import Path

from ray import cloudpickle
from ray.tune.experiment import Trial

from lmrl.errors import RunError, UserError, causes, first_line, notes_of, secrets
from lmrl.files.paths import HeldFolder
from lmrl.storage import checkpoints

_RAISED = re.compile(r"^  .*\n(?:\w+\.)*(\w+): (?=((?s:.*)))", re.MULTILINE)
"""In a traceback, the class and the message that follow an indented frame."""


@contextlib.contextmanager
def reported_in(folder: Path) -> Iterator[None]:
    """If the block fails, writes the details to `error.txt`, and adds to the error how the user can go on."""
    held = HeldFolder(folder)
    (folder / "error.txt").unlink(missing_ok=True)
    try:
        yield
    except (UserError, RunError) as error:
        full = "".join(traceback.format_exception(error.__cause__ or error))
        file, text = held.path / "error.txt", secrets.masked_text(f"{error}\n{notes_of(error)}\n\n{full}")
        try:
            file.write_text(text, encoding="utf-8", errors="backslashreplace")
            error.add_note(f"The full error is in {file}.")
        except OSError:
            with contextlib.suppress(OSError):
                file.unlink()  # On a full disk it is empty.
        if saved := checkpoints.listed(held.path):
            error.add_note(f"Training is saved in {saved[-1].name}. Mend the cause, and run again with --resume.")
        raise


def would_recur(failure: Exception) -> bool:
    """Whether a restart would only fail in the same way: on bad input, or on a full disk."""
    is_full = any(os.strerror(number) in str(failure) for number in (errno.ENOSPC, errno.EDQUOT))
    return is_full or isinstance(failure, UserError)


def failure_of(trial: Trial) -> Exception:
    """The error to show. Its `__cause__` is Ray's, with the traceback of the trial's process."""
    stored = _stored_error(trial)
    failure = _explained(stored)
    if failure is not stored:
        failure.__cause__ = stored
    return failure


def _explained(error: BaseException | None) -> Exception:
    error = error and causes(error)[-1]
    if isinstance(error, UserError | RunError):
        return error
    if getattr(error, "actor_init_failed", False) and (raised := _RAISED.findall(str(error))):
        kind, message = raised[-1]  # Of an error in the trial's constructor, Ray keeps only the traceback's text.
        if kind in ["UserError", *(cls.__name__ for cls in UserError.__subclasses__())]:
            return UserError(message.strip())
        return RunError(f"The trial failed: {kind}: {first_line(RunError(message))}")
    cause = f"{type(error).__name__}: {first_line(error)}" if error else "it gave no cause"
    failure = RunError(f"The trial failed: {cause}")
    if error and (notes := notes_of(error)):
        failure.add_note(notes)
    return failure


def _stored_error(trial: Trial) -> BaseException | None:
    try:
        with open(trial.pickled_error_file, "rb") as file:
            return cloudpickle.load(file)
    except Exception:  # There is no such file, or the error cannot be rebuilt in this process.
        return None
