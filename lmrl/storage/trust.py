"""Remembers the environments that this user has trained with, so that evaluating such a run may import their code.

A run's folder may come from anyone, and its config can name any function. So the record is kept outside it.
"""

import contextlib
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lmrl.models.model_files import cache_folder


def remember(config: Mapping[str, Any]) -> None:
    """Takes the sections of a config that the user is training with."""
    with contextlib.suppress(OSError):  # Without the record, `lmrl eval` only asks for a flag.
        record = _record_of(config)
        record.parent.mkdir(parents=True, exist_ok=True)
        record.touch()


def is_remembered(config: Mapping[str, Any]) -> bool:
    """Says whether this user has trained with exactly the environments of this config."""
    return _record_of(config).exists()


def _record_of(config: Mapping[str, Any]) -> Path:
    evaluation = config.get("evaluation") or {}
    naming_code = [config.get("import_from"), config.get("environment"), evaluation.get("sets")]
    return cache_folder() / "trained" / hashlib.sha256(repr(naming_code).encode()).hexdigest()
