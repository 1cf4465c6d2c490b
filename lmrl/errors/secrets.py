"""Recognises secrets in settings, resolves `${env:NAME}`, and keeps the values of those variables out of messages.

A config that spells a secret out is refused, so no file that lmrl writes has to hide one.
"""

import functools
import os
import re
from collections.abc import Callable
from typing import Any

BLANK = "***"

_REFERENCE = re.compile(r"\$\{env:(\w+)\}")
_ALWAYS_SECRET = re.compile(
    r"(?:^|_)(?:apikey|password|passwd|passphrase|authorization|(?:client|api|app)_secret"
    r"|(?:api|access|auth|bearer|private|secret|subscription|tracking|judge|openai|anthropic|hf|hub|wandb)"
    r"_(?:key|token))s?$"
)
"""Names that say that their value is a secret."""
_MAYBE_SECRET = re.compile(r"(?:^|_)(?:keys?|token|secrets?|credentials?|auth|cookie)$")
"""Names such as `service_key` and `token`, for which the value decides."""
_ABOUT_TEXT = re.compile(
    r"(?:^|_)(?:answer|prompt|problem|question|response|target|bos|eos|pad|unk|sep|mask|start|stop|end|special|think)"
    r"_(?:keys?|token)$"
)
"""Such names that stand for a column, or for a token of the model's."""
_CODE = re.compile(r"[\w+/=.:-]{8,}", re.ASCII)
_WORDS = re.compile(r"(?:[A-Z]?[a-z]{1,15}\d{0,2}(?:[_.](?=.)|$))+")
_WELL_KNOWN = re.compile(r"Bearer \S{8,}|sk-[\w-]{16,}|hf_[A-Za-z0-9]{16,}")
_IN_AN_ADDRESS = re.compile(
    r"(?:://[^\s/:@]*:(?=[^\s/]+@)|://[^\s?]*\?(?:[^\s&]*&)*?(?:api[_-]?key|key|(?:access_)?token)=)([^\s/@&]+)"
)
_PLACEHOLDERS = ("", "empty", "none", "dummy")
"""What people give a server that checks no key."""
_SHORTEST = 6
"""Masking a shorter text everywhere would garble messages."""

_known: set[str] = set()
"""The secrets that this process has seen."""
referenced: set[str] = set()
"""The environment variables that this process's configs name. Actors are given these."""


def is_reference(value: object) -> bool:
    return isinstance(value, str) and bool(_REFERENCE.search(value))


def masked_text(text: str) -> str:
    """Returns the text with `***` in place of every secret that this process has seen."""
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, BLANK)
    return text


def note(settings: object) -> list[str]:
    """Remembers the variables that these settings name. Returns the dotted keys that spell a secret out."""
    keys = []

    def look_at(key: str, text: str) -> str:
        referenced.update(_REFERENCE.findall(text))
        if is_literal(key, text):
            keys.append(key)
        return text

    map_texts(settings, look_at)
    return keys


def resolved(settings: object) -> Any:
    """Replaces each `${env:NAME}` by that variable. Raises `KeyError` with the name of one that is not set."""

    def resolve(key: str, text: str) -> str:
        filled = _REFERENCE.sub(lambda reference: os.environ[reference[1]], text)
        if is_literal(key, filled):
            for name in _REFERENCE.findall(text):
                _remember(os.environ[name])
        return filled

    return map_texts(settings, resolve)


def from_environment(name: str) -> str | None:
    """Returns the secret in this variable. From now on it is masked in messages, and is handed to the actors."""
    referenced.add(name)
    secret = os.environ.get(name)
    if secret:
        _remember(secret)
    return secret


def blanked(settings: object) -> Any:
    """Puts `***` where a secret stands, written out or as a variable. Earlier releases stored some written out."""

    def blank(key: str, text: str) -> str:
        if is_literal(key, _REFERENCE.sub("Stand-in-0", text)):
            return BLANK
        return text

    return map_texts(settings, blank)


def is_literal(dotted_key: str, text: str) -> bool:
    """Says whether this text spells a secret out, by its own form or by the name that it stands under."""
    if any(not is_reference(part) for part in _IN_AN_ADDRESS.findall(text)):
        return True
    if is_reference(text) or text.lower() in _PLACEHOLDERS:
        return False
    name = _snake_case(dotted_key.rpartition(".")[2])
    if _ALWAYS_SECRET.search(name) or _WELL_KNOWN.fullmatch(text):
        return True
    looks_like_a_code = _CODE.fullmatch(text) and not _WORDS.fullmatch(text)
    return bool(looks_like_a_code and _MAYBE_SECRET.search(name) and not _ABOUT_TEXT.search(name))


def map_texts(value: object, change: Callable[[str, str], object], key: str = "") -> Any:
    """Changes each text, given the dotted key that it stands under. Rows of inline data stay as they are."""
    if isinstance(value, str):
        return change(key, value)
    if type(value) is functools.partial:
        keywords = map_texts(value.keywords, change, key)
        if repr(keywords) == repr(value.keywords):  # An argument may be an array, which `==` cannot compare.
            return value
        return functools.partial(value.func, *value.args, **keywords)
    if type(value) is dict:
        return {name: map_texts(item, change, _joined(key, name)) for name, item in value.items()}
    if type(value) is list and not (key.rpartition(".")[2] == "data" and value and isinstance(value[0], dict)):
        return [map_texts(item, change, key) for item in value]
    return value


def _joined(key: str, name: object) -> str:
    if name == "grid_search":
        return key
    return f"{key}.{name}".removeprefix(".")


def _remember(secret: str) -> None:
    for part in {secret, secret.removeprefix("Bearer "), *_IN_AN_ADDRESS.findall(secret)}:
        if len(part) >= _SHORTEST:
            _known.add(part)


def _snake_case(name: str) -> str:
    return re.sub(r"\W+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)).lower()


def variable_for(dotted_key: str) -> str:
    """Returns a fitting name for the variable that holds this setting."""
    return _snake_case(dotted_key.rpartition(".")[2]).upper()
