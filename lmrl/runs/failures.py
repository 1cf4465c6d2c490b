"""Finds the cause of a trial's failure, and writes it to the run's `error.txt`."""

import contextlib
import errno
import traceback
from collections.abc import Iterator

from ray import cloudpickle
from ray.tune.experiment import Trial

from lmrl.errors import DiskFull, RunError, UserError, causes, first_line, notes_of, secrets
from lmrl.files import jsonl
from lmrl.storage.run_folder import RunFolder


@contextlib.contextmanager
def reported_in(folder: RunFolder) -> Iterator[None]:
    """If the block fails, writes the details to `error.txt`, and adds to the error how the user can go on."""
    folder.error.unlink(missing_ok=True)
    try:
        yield
    except (UserError, RunError) as error:
        full = "".join(traceback.format_exception(error.__cause__ or error))
        file = folder.error
        text = secrets.masked_text(f"{error}\n{notes_of(error)}\n\n{full}")
        try:
            file.write_text(text, encoding="utf-8", errors="backslashreplace")
            error.add_note(f"The full error is in {file}.")
        except OSError:
            with contextlib.suppress(OSError):
                file.unlink()  # On a full disk it is empty.
        saved = folder.checkpoints()
        if saved:
            error.add_note(f"Training is saved in {saved[-1].name}. Mend the cause, and run again with --resume.")
        raise


def would_recur(failure: Exception) -> bool:
    """Says whether a restart would only fail in the same way: on bad input, or on a full disk."""
    return isinstance(failure, UserError | DiskFull)


def failure_of(trial: Trial, folder: RunFolder) -> Exception:
    """Returns the error to show. Its `__cause__` is Ray's, with the traceback of the trial's process."""
    stored = _stored_error(trial)
    failure = _start_failure(folder) or explain(stored)
    if failure is not stored:
        failure.__cause__ = stored
    return failure


def explain(wrapped: BaseException | None) -> Exception:
    """Turns what a trial has raised into one of lmrl's errors."""
    if wrapped is None:
        return RunError("The trial failed: it gave no cause")
    error = causes(wrapped)[-1]
    if isinstance(error, UserError | RunError):
        return error
    cause = first_line(error)
    if getattr(error, "actor_init_failed", False):  # Its text is a traceback, which ends with the cause.
        cause = str(error).strip().splitlines()[-1]
    is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
    kind = DiskFull if is_full else RunError
    return _with_notes(kind(f"The trial failed: {type(error).__name__}: {cause}"), notes_of(error))


def _start_failure(folder: RunFolder) -> Exception | None:
    """Takes the record that `training/startup.py` has left, if the trial has failed in its constructor."""
    record = next(jsonl.read(folder.start_failure), None)
    if record is None:
        return None
    folder.start_failure.unlink()
    if record["is_users"]:
        return _with_notes(UserError(record["message"]), record["notes"])
    return _with_notes(RunError(f"The trial failed: {record['kind']}: {record['message']}"), record["notes"])


def _with_notes(error: Exception, notes: str) -> Exception:
    if notes:
        error.add_note(notes)
    return error


def _stored_error(trial: Trial) -> BaseException | None:
    try:
        with open(trial.pickled_error_file, "rb") as file:
            return cloudpickle.load(file)
    except Exception:  # There is no such file, or the error cannot be rebuilt in this process.
        return None
