"""Keeps API keys out of messages and files, and resolves `${env:NAME}` in settings."""

import os
import re
from collections.abc import Callable
from typing import Any

_REFERENCE = re.compile(r"\$\{env:(\w+)\}")
_SECRET_KEY = re.compile(
    r"(?:^|_)(?:api_?key|(?:access|private|secret|subscription|auth)_key|secret|password|passwd|passphrase"
    r"|credentials?|authorization|token)s?$"
)
_MODELS_TOKEN = re.compile(r"tokens$|(?:bos|eos|pad|unk|sep|cls|mask|stop|start|end|special|answer|think|image)_token$")
_SHORTEST = 6
"""Masking a shorter text everywhere would garble messages."""

_known: set[str] = set()
"""The secrets that this process has seen."""
referenced: set[str] = set()
"""The environment variables that this process's configs name. Actors are given these."""


class Hidden:
    """A literal secret in the dict that Tune is given. Tune's logs show its `str`, and only pickles hold its value."""

    def __init__(self, key: str, value: str) -> None:
        self.key = key
        self.value = value

    def __repr__(self) -> str:
        return _reference_for(self.key)

    def __eq__(self, other: object) -> bool:
        return self.value == (other.value if isinstance(other, Hidden) else other)

    def __hash__(self) -> int:
        return hash(self.value)


def names_a_secret(key: object) -> bool:
    name = _snake_case(key)
    return bool(_SECRET_KEY.search(name)) and not _MODELS_TOKEN.search(name)


def is_reference(value: object) -> bool:
    return isinstance(value, str) and bool(_REFERENCE.search(value))


def masked_text(text: str) -> str:
    """The text, with `***` in place of every secret that this process has seen."""
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text


def masked(settings: object) -> Any:
    """For files that people read: a `${env:KEY}` in place of each literal secret, so that the file still runs."""
    return _each_text(settings, lambda key, text: _reference_for(key) if _is_literal(key, text) else text)


def hidden(settings: object) -> Any:
    return _each_text(settings, lambda key, text: Hidden(key, text) if _is_literal(key, text) else text)


def revealed(settings: object) -> Any:
    """Undoes `hidden`."""
    return _each_text(settings, lambda key, text: text)


def note(settings: object) -> list[str]:
    """Remembers the secrets and variables in these settings. Returns the keys that hold a literal secret."""
    keys = []

    def remember(key: str, text: str) -> str:
        referenced.update(_REFERENCE.findall(text))
        if _is_literal(key, text):
            keys.append(key)
            _remember(text)
        return text

    _each_text(settings, remember)
    return list(dict.fromkeys(keys))


def resolved(settings: object) -> Any:
    """With each `${env:NAME}` replaced by that variable. Raises `KeyError` with the name of one that is not set."""

    def resolve(key: str, text: str) -> str:
        if names_a_secret(key):
            for value in [os.environ[name] for name in _REFERENCE.findall(text)] or [text]:
                _remember(value)
        return _REFERENCE.sub(lambda reference: os.environ[reference[1]], text)

    return _each_text(settings, resolve)


def from_environment(name: str) -> str | None:
    """The secret in this environment variable. From now on it is masked in messages, and is handed to the actors."""
    referenced.add(name)
    secret = os.environ.get(name)
    if secret:
        _remember(secret)
    return secret


def _each_text(value: object, change: Callable[[str, str], object], key: str = "") -> object:
    """Changes each text, given the key that it stands under. Rows of inline data stay as they are."""
    if isinstance(value, str | Hidden):
        return change(key, value if isinstance(value, str) else value.value)
    if type(value) is dict:
        return {
            name: _each_text(item, change, key if name == "grid_search" else str(name)) for name, item in value.items()
        }
    if type(value) is list and not (key == "data" and value and isinstance(value[0], dict)):
        return [_each_text(item, change, key) for item in value]
    return value


def _is_literal(key: str, text: str) -> bool:
    return bool(text) and names_a_secret(key) and not is_reference(text)


def _remember(secret: str) -> None:
    for part in {secret, secret.removeprefix("Bearer ")}:
        if len(part) >= _SHORTEST:
            _known.add(part)


def _reference_for(key: str) -> str:
    return f"${{env:{_snake_case(key).upper()}}}"


def _snake_case(key: object) -> str:
    return re.sub(r"\W+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(key))).lower()
