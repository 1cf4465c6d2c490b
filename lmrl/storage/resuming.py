"""Which settings may differ when a run goes on from a checkpoint, and the record of those that affect training."""

import contextlib
import os
import pkgutil
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lmrl.config import yaml_text
from lmrl.config.base import LMConfig
from lmrl.config.recipe import Recipe, RunSettings, plain
from lmrl.errors import UserError, excerpt, secrets
from lmrl.files import jsonl
from lmrl.files.jsonl import Record

CHANGES = "changes.jsonl"
_DATA = "environment.env_config.data"
_SCHEDULE = tuple(
    f"training.{key}" for key in ("lr", "warmup_iterations", "lr_decay", "decay_iterations", "final_lr_share")
)
"""These may change too, but they alter what is learned, so the change is announced and recorded."""
_MAY_CHANGE = (
    "format_version",
    "import_from",
    "run.",
    "callbacks.",
    "resources.",
    "evaluation.",
    "reporting.",
    "fault_tolerance.",
    "debugging.log_level",
    "debugging.patches",
    "language_model.trust_remote_code",
    "env_runners.num_",
    "env_runners.engine",
    "env_runners.custom_",
    "env_runners.max_concurrent",
    "env_runners.tensor_parallel",
    "env_runners.sample_timeout",
    "training.micro_batch_tokens",
    "training.activation_checkpointing",
    "training.fast_paths",
    "training.overlap",
    "training.planned_iterations",
    "learners.num_",
    "learners.sharded",
    "learners.offload",
    "learners.colocated",
    "learners.custom_",
    "learners.weight_piece_mb",
)
"""The beginnings of the settings that say where and how fast a run goes, or what it reports."""
_HOW_REWARDS_RUN = re.compile(
    r"environment\.(.+\.)?env_config\.(grader_\w+|tool_timeout_s|reward_(concurrency|retries|runs_in)"
    r"|judge\.(base_url|api_key_variable|timeout_s|max_retries))"
)
"""The settings of an environment, or of a mix's part, that leave its task as it is."""
_LONGEST_VALUE = 100
_SHOWN_BEFORE_DIFFERENCE = 30


def schedule_changes(before: dict[str, Any], now: dict[str, Any], where: object) -> list[Record]:
    """Compares two flat configs. Returns the changes to the learning rate, and raises for any that is not allowed."""
    old, new = _comparable(before), _comparable(now)
    differing = [key for key in old | new if old.get(key) != new.get(key) and not _may_change(key)]
    before, now = secrets.masked(before), secrets.masked(now)
    if refused := [key for key in differing if key not in _SCHEDULE]:
        changes = "; ".join(_describe_change(key, before.get(key), now.get(key)) for key in refused)
        raise UserError(
            f"Cannot resume {where} with another config: {changes}. To go on with other settings, begin a new run "
            "with --from."
        )
    return [{"setting": key, "before": before.get(key), "after": now.get(key)} for key in differing]


def _may_change(key: str) -> bool:
    return key.startswith(_MAY_CHANGE) or bool(_HOW_REWARDS_RUN.fullmatch(key))


def _describe_change(key: str, before: object, now: object) -> str:
    """Says what a setting was and what it is. Of long values, it shows the part where they begin to differ."""
    texts = [excerpt(value, limit=sys.maxsize) for value in (before, now)]
    start = 0
    if max(map(len, texts)) > _LONGEST_VALUE:
        start = max(0, len(os.path.commonprefix(texts)) - _SHOWN_BEFORE_DIFFERENCE)
    shown = []
    for text in texts:
        end = start + _LONGEST_VALUE
        opening = "…" if start else ""
        closing = "…" if end < len(text) else ""
        shown.append(opening + text[start:end] + closing)
    return f"{key} was {shown[0]}, is {shown[1]}"


def changes_between(before: LMConfig, now: LMConfig, where: object) -> list[Record]:
    """As `schedule_changes`, for two config objects."""
    documents = [yaml_text.flattened(Recipe("", config, RunSettings()).as_document()) for config in (before, now)]
    return schedule_changes(documents[0], documents[1], where)


def record(folder: Path, changes: list[Record], iteration: int, remark: Callable[[str], None]) -> None:
    """Announces changes that apply from `iteration` on, and adds them to the run's `changes.jsonl`."""
    for change in changes:
        before, after = ("null" if change[key] is None else change[key] for key in ("before", "after"))
        remark(f"{change['setting']} changes from {before} to {after}, from iteration {iteration} on.")
    if changes:
        jsonl.append(folder / CHANGES, [{"iteration": iteration} | change for change in changes])


def _comparable(settings: dict[str, Any]) -> dict[str, Any]:
    """A flat config, without secrets and settings that have no effect, and with names as they are today."""
    settings = {key: _present_name(value) for key, value in settings.items() if not secrets.names_a_secret(key)}
    settings = secrets.masked(settings)  # Those in lists.
    if not settings.get("language_model.lora_rank"):
        settings["language_model.lora_alpha"] = settings["language_model.lora_modules"] = None
    if os.path.isabs(str(settings.get(_DATA))):
        settings[_DATA] = "a path"
    return {key: _without_places(value) for key, value in settings.items()}


def _present_name(value: object) -> object:
    """A stored config may name one of lmrl's classes or functions by a path that it has since left."""
    if isinstance(value, str) and re.fullmatch(r"lmrl[\w.]*:\w+", value):
        with contextlib.suppress(ImportError, AttributeError, ValueError):
            return plain(pkgutil.resolve_name(value), abridged=False)
    return value


def _without_places(value: object) -> object:
    """Of a path, only its last name: a project may have moved, and `fingerprints.py` compares the contents.

    An object in a config is described by its `repr`, whose address differs from one process to the next.
    """
    if isinstance(value, list):
        return [_without_places(item) for item in value]
    if isinstance(value, dict):
        return {key: _without_places(item) for key, item in value.items()}
    return re.sub(r" at 0x[0-9a-f]+|^/.*(?=/.+$)", "", value) if isinstance(value, str) else value
