"""Turns what an environment raises into an error that names the problem, the response and the user's own code."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from lmrl.concurrency.deadline import DeadlineExceeded, deadline
from lmrl.errors import InvalidReward, RunError, UserError, excerpt, first_line
from lmrl.errors.user_frames import failed_response, with_frames_of
from lmrl.files.pictures import BadPicture

_SHOWN_CHARACTERS = 4000


class EnvFailure(UserError):
    """The environment raised or hung on one problem. Unlike a broken contract, this can be skipped."""

    is_timeout = False


class ProblemLeftOut(EnvFailure):
    """The environment has found that a problem cannot be graded. It is always skipped, and counted."""


class PromptTooLong(UserError):
    """An episode's first prompt does not fit. Its problem is always skipped, and counted."""


class Place(NamedTuple):
    """Which problem a call of the environment is about."""

    position: int
    parts: tuple[str, ...]
    """In a mix, the names that lead to the problem's part."""
    prompt: str | None = None


@contextlib.contextmanager
def guarding(place: Place, timeout_s: float | None, responses: Sequence[str] = ()) -> Iterator[None]:
    """Applies the time limit to the block, and turns an exception of the environment into an `EnvFailure`."""
    try:
        with deadline(timeout_s):
            yield
    except DeadlineExceeded as error:
        raise _add_details(timeout_at(place, timeout_s), error, place, responses) from None
    except (RunError, EnvFailure):
        raise
    except (InvalidReward, BadPicture) as error:
        failure = _failure(place, "failed", f": {error}")
        raise _add_details(failure, error, place, responses) from error
    except UserError as error:
        if place.parts:
            raise UserError(f"{_name_parts(place)}{error}") from None
        raise
    except (Exception, SystemExit) as error:
        failure = _failure(place, "failed", f": {type(error).__name__}: {first_line(error)}")
        failure.is_timeout = isinstance(error, TimeoutError)
        raise _add_details(failure, error, place, responses) from error


def timeout_at(place: Place, timeout_s: float | None) -> EnvFailure:
    """Returns the failure of a call that has run out of time."""
    failure = _failure(place, f"timed out after {timeout_s:g} s", ".")
    failure.is_timeout = True
    return failure


def _failure(place: Place, what: str, ending: str) -> EnvFailure:
    problem = f"problem {place.position}"
    if place.prompt is not None:
        problem += f" ({excerpt(place.prompt)})"
    return EnvFailure(f"{_name_parts(place)}The environment {what} on {problem}{ending}")


def _name_parts(place: Place) -> str:
    return "".join(f"In the part {name!r}: " for name in place.parts)


def _add_details(failure: EnvFailure, cause: BaseException, place: Place, responses: Sequence[str]) -> EnvFailure:
    """Adds what the user needs to reproduce the failure, as notes: their own frames, the problem and the response."""
    with_frames_of(cause, failure)
    if place.prompt is not None:
        failure.add_note(f"Problem: {excerpt(place.prompt, _SHOWN_CHARACTERS)}")
    culprit = failed_response(cause)
    if culprit is not None:
        responses = [culprit]
    for number, response in enumerate(responses, 1):
        title = "Response"
        if len(responses) > 1:
            title += f" {number} of {len(responses)}"
        failure.add_note(f"{title}: {excerpt(str(response), _SHOWN_CHARACTERS // len(responses))}")
    return failure
