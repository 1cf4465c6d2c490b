"""The JSON Lines files that lmrl writes, which may be read while they grow or after a kill."""

import json
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from lmrl.errors import UserError
from lmrl.files import atomic

Record = dict[str, Any]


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
                record = json.loads(text) if text.strip() else {}
            except ValueError:
                if not text.endswith(b"\n"):
                    return
                record = None
            if not isinstance(record, dict):
                raise UserError(f"{path}, line {number}: not a JSON object.")
            if record:
                yield record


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
