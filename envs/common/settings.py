"""Checks a shipped environment's `env_config` against its defaults."""

from collections.abc import Mapping
from typing import Any

from lmrl import UserError
from lmrl.errors import excerpt, suggest


def checked_settings(given: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    for key, value in given.items():
        if key not in defaults:
            raise UserError(f"env_config has no setting {key!r}. {suggest(key, defaults)}")
        if not _same_kind(value, defaults[key]):
            raise UserError(f"env_config.{key} must be a value like {defaults[key]!r}, not {excerpt(value)}.")
    return {**defaults, **given}


def _same_kind(value: object, default: object) -> bool:
    if default is None or (value is None and isinstance(default, str)):
        return True
    return type(value) in ((int, float) if isinstance(default, float) else (type(default),))
