"""What the commands print."""

from collections.abc import Sequence
from pathlib import PurePath

from lmrl.errors import printable


def table(rows: Sequence[Sequence[object]]) -> str:
    cells = [[printable(str(cell)).replace("\n", "\\n") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def display_names(paths: Sequence[str]) -> list[str]:
    """The last parts of each path: as few as tell them apart."""
    parts = [PurePath(path).parts for path in paths]
    for count in range(1, max(map(len, parts)) + 1):
        names = [str(PurePath(*each[-count:])) for each in parts]
        if len(set(names)) == len(names) and not {"model", "best"} & set(names):
            return names
    return list(paths)
