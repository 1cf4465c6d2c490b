"""Rows from CSV and TSV files. Every cell stays text, so that `025` and `1/2` are not converted."""

import csv
from collections.abc import Iterator
from itertools import chain, islice

from lmrl import UserError
from lmrl.errors import excerpt

from .layouts import names_a_problem
from .options import MAX_ROW_CHARACTERS, ReadOptions, Row, too_large

_DELIMITERS = ",\t;|"
_HEADER_WITHIN_LINES = 30


def delimited_rows(source: str, lines: Iterator[str], options: ReadOptions) -> Iterator[Row]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARACTERS))
    lines = _within_limit(source, lines)
    head = list(islice(lines, _HEADER_WITHIN_LINES))
    if not any(line.strip() for line in head):
        return
    skipped, delimiter, header = _find_header(head, options)
    named = [name for name in header if name]
    if len(set(named)) < len(named):
        raise UserError(f"{source}, line {skipped + 1}: two columns have the same name: {excerpt(named, 300)}.")
    for number, cells in _records(source, chain(head[skipped + 1 :], lines), delimiter, skipped + 2):
        if not any(cells) or cells == header:
            continue
        if any(cells[len(header) :]):
            raise UserError(
                f"{source}, line {number}: {len(cells)} cells under {len(header)} headers. "
                f"A cell that contains {delimiter!r} must be in double quotes."
            )
        fields = {name: cell for name, cell in zip(header, chain(cells, [""] * len(header)), strict=False) if name}
        yield Row(source, "line", number, fields, decimal_comma_possible=delimiter == ";")


def _within_limit(source: str, lines: Iterator[str]) -> Iterator[str]:
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_ROW_CHARACTERS:
            raise too_large(f"{source}, line {number}")
        yield line


def _find_header(head: list[str], options: ReadOptions) -> tuple[int, str, list[str]]:
    """The first line that names a problem column beside another; a title may stand above it."""
    candidates = [
        (number, delimiter, [cell.strip() for cell in next(csv.reader([line], **_dialect(delimiter)))])
        for number, line in enumerate(head)
        for delimiter in _DELIMITERS
        if line.strip()
    ]
    for candidate in candidates:
        if sum(map(bool, candidate[2])) > 1 and names_a_problem(candidate[2], options):
            return candidate
    return max(candidates[: len(_DELIMITERS)], key=lambda candidate: len(candidate[2]))


def _dialect(delimiter: str) -> dict:
    return {"delimiter": delimiter, "skipinitialspace": True}


def _records(source: str, lines: Iterator[str], delimiter: str, first: int) -> Iterator[tuple[int, list[str]]]:
    consumed: list[str] = []

    def remembered() -> Iterator[str]:
        for line in lines:
            consumed.append(line)
            yield line

    number = first
    try:
        for cells in csv.reader(remembered(), **_dialect(delimiter)):
            if '"' in consumed[0] and not _well_quoted(consumed, delimiter):
                # Tab-separated files are often written with no quoting at all.
                if delimiter != "\t" or len(consumed) > 1:
                    raise csv.Error("a double quote is not closed, or text follows a closing quote")
                cells = consumed[0].split("\t")
            yield number, [cell.strip() for cell in cells]
            number += len(consumed)
            consumed.clear()
    except csv.Error as error:
        raise UserError(f"{source}, line {number}: {error}.") from None


def _well_quoted(lines: list[str], delimiter: str) -> bool:
    # Spaces after a closing quote are harmless padding, but the strict parser refuses them.
    try:
        next(csv.reader([line.replace(" ", "") for line in lines], strict=True, **_dialect(delimiter)))
    except csv.Error:
        return False
    return True
