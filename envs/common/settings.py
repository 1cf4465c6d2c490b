"""Checks a shipped environment's `env_config` against its defaults."""

import os
from collections.abc import Mapping
from typing import Any

from lmrl import UserError
from lmrl.config.settings import Rule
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


def ruled_settings(given: Mapping[str, Any], declared: Mapping[str, tuple[Any, Rule]], name: str) -> dict[str, Any]:
    """For a mapping inside an `env_config`, whose keys each have a default and a rule."""
    for key in given:
        if key not in declared:
            raise UserError(f"{name} has no setting {key!r}. {suggest(key, declared)}")
    settings = {key: given.get(key, default) for key, (default, _) in declared.items()}
    for key, (_, rule) in declared.items():
        settings[key] = os.fspath(settings[key]) if isinstance(settings[key], os.PathLike) else settings[key]
        rule.check(f"{name}: {key}", settings[key])
    return settings
