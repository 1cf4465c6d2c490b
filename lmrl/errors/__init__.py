"""Errors that the user can mend, and the wording they share."""

import difflib
import re
from collections.abc import Iterable
from typing import Any

from lmrl.errors import secrets

_CONTROL = re.compile("[\x00-\t\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
"""What could move the cursor or reorder a line, and lone surrogates. Joiners and other spaces are ordinary text."""


class _WithoutSecrets(Exception):
    def __init__(self, *arguments: object) -> None:
        super().__init__(*(secrets.masked_text(each) if isinstance(each, str) else each for each in arguments))


class UserError(_WithoutSecrets, ValueError):
    """Bad input, which the user can mend. Raise it in an environment or a config to end a run with one message.

    Commands print the message with no traceback, and exit with status 2.
    """


class InvalidReward(UserError):
    """A reward of None, NaN or infinity. It is a failure on one problem, which `on_env_error: skip` skips."""


class RewardRefused(InvalidReward):
    """A service has refused to reward one response, and would do so again. At the start of a run, it ends the run."""


class UnsupportedError(UserError, NotImplementedError):
    """An RLlib method that has no meaning for a language model. The message names what to use instead."""


class RunError(_WithoutSecrets, RuntimeError):
    """A run that could not go on, for a cause that the message states. Commands exit with status 1."""


class DiskFull(RunError):
    """A write has failed for lack of room, so restarting the run would not help."""


class ToolFailure(Exception):
    """Raise this in a tool when it is broken. It is an environment error, and is not shown to the model."""


def exit_as_error(error: BaseException) -> Exception:
    """An ordinary error in place of `exit()` in the user's code, which would end the process in silence."""
    return RuntimeError(f"it raised {error!r}, as exit() does").with_traceback(error.__traceback__)


def suggest(name: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the closest known one, or else all of them."""
    by_lower = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower)
    close.sort(key=lambda candidate: sorted(candidate) != sorted(str(name).lower()))  # Swapped letters come first.
    if close:
        return f"Did you mean '{by_lower[close[0]]}'?"
    return f"Known: {', '.join(sorted(by_lower.values()))}."


def counted(count: int, noun: str) -> str:
    """Returns a number with its noun, such as "1 row" or "2 rows"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count} {noun}s"


def excerpt(value: object, limit: int = 80) -> str:
    """A short quotation, with control characters escaped so that it is safe on a terminal."""
    text = secrets.masked_text(repr(value))
    if len(text) <= limit:
        return text
    return text[:limit] + "…"


def with_variables(settings: object) -> Any:
    """The settings with each `${env:NAME}` replaced by that environment variable of this process."""
    try:
        return secrets.resolved(settings)
    except KeyError as error:
        name = error.args[0]
        raise UserError(
            f"The config refers to ${{env:{name}}}, but the environment variable {name} is not set."
        ) from None


def refuse_secrets(settings: object) -> None:
    """Raises if these settings spell a secret out, since configs, checkpoints and reports would then hold it."""
    for key in secrets.note(settings):
        name = secrets.variable_for(key)
        raise UserError(
            f"{key} spells out what looks like a secret, and a run's files would keep it. Put the value into an "
            f"environment variable, and write '${{env:{name}}}' in its place."
        )


def printable(text: str) -> str:
    """For a terminal: with control characters escaped, and secrets masked."""
    text = secrets.masked_text(text)
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def first_line(error: BaseException) -> str:
    """The beginning of an error's message, or its class if it has none."""
    return next(iter(str(error).strip().splitlines()), type(error).__name__)


def notes_of(error: BaseException) -> str:
    """What was added to the error with `add_note`, such as the frames of the user's code."""
    return secrets.masked_text("\n".join(getattr(error, "__notes__", ())))


def causes(error: BaseException) -> list[BaseException]:
    """The error and those inside it, outermost first. Ray wraps an error once for each actor that it passes."""
    chain = [error]
    while isinstance(cause := getattr(chain[-1], "cause", None), BaseException):
        chain.append(cause)
    return chain
