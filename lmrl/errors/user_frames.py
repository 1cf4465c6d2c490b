"""Shows where in the user's own code an exception arose.

The text travels as a note on lmrl's error (`Exception.add_note`), which survives pickling. Commands print it below
their message, and Python prints it with any traceback.
"""

import sysconfig
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from types import FrameType

_CALLERS = ("lmrl", "gymnasium")
"""The packages through which the user's code is called."""
_MOST_FRAMES = 12


def frames_of(error: BaseException) -> str:
    """The error's frames outside lmrl and Python itself, or an empty text if there are none.

    Frames in installed libraries are left out too, unless the user's code is itself installed.
    """
    stated = getattr(error, "user_frames", None)
    if stated:  # It arose in another process.
        return stated
    frames = [(frame, line) for frame, line in traceback.walk_tb(error.__traceback__) if not _is_machinery(frame)]
    own = [(frame, line) for frame, line in frames if not _is_installed(frame)] or frames
    if not own:
        return ""
    lines = traceback.StackSummary.extract(iter(own[-_MOST_FRAMES:])).format()
    cause = "".join(traceback.format_exception_only(error))
    return f"In your code, with the most recent call last:\n{''.join(lines)}{cause[:2000].rstrip()}"


def with_frames_of(cause: BaseException, error: Exception) -> Exception:
    """Returns `error`, with the user's frames in `cause` as a note."""
    frames = frames_of(cause)
    if frames:
        error.add_note(frames)
    return error


def start_for(response: str, start: Callable[[], Future]) -> Future:
    """Starts the reward of one response among several. If that fails, `failed_response` tells which it was."""

    def mark(error: BaseException | None) -> None:
        if error:
            vars(error)["failed_response"] = str(response)

    try:
        future = start()
    except BaseException as error:
        mark(error)
        raise
    future.add_done_callback(lambda done: None if done.cancelled() else mark(done.exception()))
    return future


def failed_response(error: BaseException) -> str | None:
    """The response that `start_for` was given, if the error arose there."""
    return vars(error).get("failed_response")


def _is_installed(frame: FrameType) -> bool:
    return any(folder in frame.f_code.co_filename for folder in ("site-packages", "dist-packages"))


def _is_machinery(frame: FrameType) -> bool:
    module = getattr(frame.f_globals.get("__spec__"), "name", None) or str(frame.f_globals.get("__name__"))
    is_pythons = frame.f_code.co_filename.startswith((sysconfig.get_path("stdlib"), "<frozen"))
    return module.partition(".")[0] in _CALLERS or (is_pythons and not _is_installed(frame))
