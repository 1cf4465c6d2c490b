"""The JSON Lines files that lmrl writes, which may be read while they grow or after a kill."""

import json
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from lmrl.errors import UserError
from lmrl.files import atomic

Record = dict[str, Any]
MAX_NESTING = 100


def line(record: Record) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(_finite(record), allow_nan=False, default=str) + "\n"


def _finite(value: object) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def read(path: Path) -> Iterator[Record]:
    """Nothing for a missing file. A last line that was only partly written is passed over."""
    if not path.exists():
        return
    with path.open("rb") as file:
        for number, text in enumerate(file, 1):
            try:
                record = parse(text, f"{path}, line {number}") if text.strip() else {}
            except UserError:
                raise
            except ValueError:
                if not text.endswith(b"\n"):
                    return
                record = None
            if not isinstance(record, dict):
                raise UserError(f"{path}, line {number}: not a JSON object.")
            if record:
                yield record


def parse(text: bytes, place: str) -> Any:
    """As `json.loads`, but refuses what is nested so deeply that code which walks through it would overflow."""
    try:
        value = json.loads(text)
    except RecursionError:
        raise _too_deep(place) from None
    if text.count(b"[") + text.count(b"{") <= MAX_NESTING:
        return value
    level = [value]
    for _ in range(MAX_NESTING + 1):
        containers = [each for each in level if isinstance(each, dict | list)]
        if not containers:
            return value
        level = [item for each in containers for item in (each.values() if isinstance(each, dict) else each)]
    raise _too_deep(place)


def _too_deep(place: str) -> UserError:
    return UserError(f"{place}: the JSON is nested deeper than the limit of {MAX_NESTING} levels.")


def append(path: Path, records: Iterable[Record]) -> None:
    """Adds lines to the end of the file."""
    with atomic.explaining_write_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a", encoding="utf-8") as file:
            file.writelines(map(line, records))


def replace(path: Path, records: Iterable[Record]) -> None:
    """Replaces the file in one step. `records` may still be reading the old one."""
    with atomic.replacing(path) as partial, partial.open("w", encoding="utf-8") as file:
        file.writelines(map(line, records))
