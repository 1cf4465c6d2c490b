"""Finds and reads what a report is about. Runs may still be going."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lmrl.config import yaml_text
from lmrl.errors import UserError, secrets
from lmrl.files import jsonl
from lmrl.files.jsonl import Record
from lmrl.storage.run_folder import RunFolder

SWEEP = "sweep.json"
"""In a sweep's folder. Its `arms` has the folder of each arm by name, in the order given."""
_NOT_THE_EXPERIMENT = ("debugging.", "run.", "import_from", "format_version")


@dataclass
class Run:
    """What the report has read from one run's folder."""

    folder: Path
    name: str
    settings: dict[str, Any]
    """The config without its seed, flat. Runs with equal settings are seeds of one arm."""
    metrics: list[Record]
    evaluations: list[Record]
    config: dict[str, Any] = field(default_factory=dict)
    """The whole config, flat."""
    arm: str | None = None
    """Its arm's name, if it is part of a sweep."""


def find_runs(folders: Sequence[Path]) -> list[Run]:
    """A folder that is not itself a run stands for all the runs below it."""
    found: list[Path] = []
    for folder in folders:
        if not folder.is_dir():
            raise UserError(f"{folder} is not a folder.")
        below = _runs_below(folder.resolve())
        if not below:
            raise UserError(f"{folder} holds no run, evaluation or probe: there is no metrics.jsonl in or below it.")
        found += [path for path in below if path not in found]
    common = os.path.commonpath([path.parent for path in found])
    return [_read(path, os.path.relpath(path, common)) for path in found]


def holds_seeds(paths: Sequence[Path]) -> bool:
    """Whether these are to be compared as arms: they include a folder of runs, or are three runs or more."""
    below = [
        [run for run in _runs_below(path.resolve()) if RunFolder(run).config.exists()] if path.is_dir() else []
        for path in paths
    ]
    return all(below) and (
        len(paths) > 2 or any(runs != [path.resolve()] for path, runs in zip(paths, below, strict=True))
    )


def arms_of(runs: Sequence[Run]) -> dict[str, list[Run]]:
    """As `named_arms`, with the number of seeds in the label."""
    arms = named_arms(runs).items()
    return {f"{name} ({len(seeds)} seeds)" if len(seeds) > 1 else name: seeds for name, seeds in arms}


def named_arms(runs: Sequence[Run]) -> dict[str, list[Run]]:
    """Groups the runs that differ only in their seed."""
    grouped: dict[str, list[Run]] = {}
    for run in runs:
        if run.arm:
            key = str(run.folder.parent)
        else:
            key = json.dumps(run.settings or run.name, sort_keys=True, default=str)
        grouped.setdefault(key, []).append(run)
    arms: dict[str, list[Run]] = {}
    for seeds in grouped.values():
        name = seeds[0].arm or (seeds[0].name if len(seeds) == 1 else _arm_name(seeds, runs))
        arms[f"{name}, {seeds[0].name}" if name in arms else name] = seeds
    return arms


def sampled_tokens(row: Record) -> int:
    if "loss_mask" in row:
        return sum(row["loss_mask"])
    return len(row.get("response_ids", ()))


def _arm_name(seeds: Sequence[Run], runs: Sequence[Run]) -> str:
    """The folder that holds just these seeds, or else the settings that tell them from other runs."""
    parent = seeds[0].folder.parent
    settings = seeds[0].settings
    if len(seeds) < len(runs) and [run for run in runs if run.folder.parent == parent] == seeds:
        return parent.name
    differing = [key for key in settings if any(run.settings.get(key, settings[key]) != settings[key] for run in runs)]
    words = [f"{key.rpartition('.')[2]}={str(settings[key])[-16:]}" for key in differing if key != "algorithm"]
    return " ".join([str(settings.get("algorithm", "")).rpartition(":")[2], *words[:2]])


def _runs_below(folder: Path) -> list[Path]:
    run = RunFolder(folder)
    if any(file.is_file() for file in (run.metrics, run.config, folder / "probe.jsonl", folder / "summary.json")):
        return [folder]
    children = sorted(child for child in folder.iterdir() if child.is_dir() and not child.is_symlink())
    order = list(arm_folders(folder).values())
    children.sort(key=lambda child: order.index(child.name) if child.name in order else len(order))
    return [run for child in children if not child.name.startswith(".") for run in _runs_below(child)]


def arm_folders(folder: Path) -> dict[str, str]:
    """If this is a sweep's folder, the name of each arm's own folder. Another program's `sweep.json` gives none."""
    try:
        stored = json.loads((folder / SWEEP).read_bytes())
        if "format_version" in stored:
            return dict(stored["arms"])
        return {}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _read(folder: Path, name: str) -> Run:
    run = RunFolder(folder)
    flat = yaml_text.flattened(secrets.masked(run.read_config()))
    settings = {key: value for key, value in flat.items() if not key.startswith(_NOT_THE_EXPERIMENT)}
    arms = {own: arm for arm, own in arm_folders(folder.parent.parent).items()}
    return Run(
        folder,
        name,
        settings,
        _by_iteration(run.metrics),
        _by_iteration(run.evaluations),
        flat,
        arms.get(folder.parent.name),
    )


def _by_iteration(path: Path) -> list[Record]:
    rows = list(jsonl.read(path))
    if not all(isinstance(row.get("iteration"), int) for row in rows):
        raise UserError(f"{path} was not written by lmrl: a line has no `iteration`.")
    return rows
