"""A sweep's `sweep.json`, which has the order of its arms and their folders."""

import contextlib
from dataclasses import dataclass, field
from pathlib import Path

from lmrl.errors import UserError
from lmrl.files import jsonl

_NAME = "sweep.json"
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class SweepFile:
    """What a sweep keeps about itself. Its runs are in ARM/seed_N."""

    arms: dict[str, str] = field(default_factory=dict)
    """The folder of each arm, by name. The first arm is the one that the others are compared with."""
    first_seed: int | None = None
    """None for a sweep of an earlier release, whose seeds began at 0 whatever its config said."""


def read(folder: Path) -> SweepFile:
    """Returns an empty record unless this is a sweep's folder. Another program may have a `sweep.json` too."""
    file = folder / _NAME
    if not file.is_file():
        return SweepFile()
    stored = {}
    with contextlib.suppress(ValueError):
        stored = jsonl.parse(file.read_bytes(), str(file))
    match stored:
        case {"format_version": int(), "arms": dict(arms)} if arms and all(map(_is_folder_name, arms.values())):
            return SweepFile(arms, stored.get("first_seed"))
    if any(folder.glob("*/seed_*")):
        raise UserError(
            f"{file} is damaged, so the order of the arms is lost. Delete it, and run the same `lmrl sweep` with "
            "--resume and all its arms."
        )
    return SweepFile()


def write(folder: Path, sweep: SweepFile) -> None:
    jsonl.replace(folder / _NAME, [{"format_version": _FORMAT_VERSION, **vars(sweep)}])


def _is_folder_name(name: object) -> bool:
    return isinstance(name, str) and name == Path(name).name and not name.startswith(".")
