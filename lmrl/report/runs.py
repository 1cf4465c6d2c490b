"""Finds and reads what a report is about. Runs may still be going."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lmrl.config import yaml_text
from lmrl.config.base import LMConfig
from lmrl.errors import UserError, secrets
from lmrl.evaluation.origin import OF_AN_EVALUATION, NotComparable, origin_in, require_equal
from lmrl.files import jsonl
from lmrl.files.jsonl import Record
from lmrl.storage import resuming, sweep_file
from lmrl.storage.run_folder import RunFolder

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

    @property
    def last_iteration(self) -> int:
        return max((row["iteration"] for row in self.metrics), default=0)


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
    """As `named_arms`, with the number of seeds in the label. Runs that must not be averaged stand alone."""
    arms: dict[str, list[Run]] = {}
    for name, seeds in named_arms(runs).items():
        try:
            check_seeds(seeds)
        except NotComparable:
            arms |= {run.name: [run] for run in seeds}
            continue
        label = f"{name} ({len(seeds)} seeds)" if len(seeds) > 1 else name
        arms[label] = seeds
    return arms


def check_seeds(runs: Sequence[Run]) -> None:
    """Raises unless these runs were trained and evaluated in the same way, apart from their seeds."""
    remedy = "So they are not seeds of one arm, and cannot be averaged."
    first, *others = runs
    for run in others:
        shared = [key for key in resuming.find_differing_keys(first.settings, run.settings) if key in first.settings]
        differing = [key for key in shared if key in run.settings and resuming.on_resume(key, LMConfig) != "free"]
        changes = [list(jsonl.read(RunFolder(each.folder).changes)) for each in (first, run)]
        if changes[0] != changes[1]:
            differing += [change["setting"] for change in changes[0] + changes[1]]
        if differing:
            raise NotComparable(
                f"{first.name} and {run.name} differ in {', '.join(dict.fromkeys(differing))}. {remedy}"
            )
    for name in dict.fromkeys(row["set"] for run in runs for row in run.evaluations):
        latest = {run.name: origin_in(row) for run in runs for row in run.evaluations if row["set"] == name}
        require_equal(latest, OF_AN_EVALUATION, remedy)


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
    order = list(sweep_file.read(folder).arms.values())
    children.sort(key=lambda child: order.index(child.name) if child.name in order else len(order))
    return [run for child in children if not child.name.startswith(".") for run in _runs_below(child)]


def _read(folder: Path, name: str) -> Run:
    run = RunFolder(folder)
    flat = yaml_text.flattened(secrets.blanked(run.read_config()))
    settings = {key: value for key, value in flat.items() if not key.startswith(_NOT_THE_EXPERIMENT)}
    arms = {own: arm for arm, own in sweep_file.read(folder.parent.parent).arms.items()}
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
