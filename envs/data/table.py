"""Turns the cells of a CSV file or a spreadsheet into rows with named fields, whether or not there is a header."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from string import ascii_uppercase
from typing import Any

from lmrl import UserError
from lmrl.errors import excerpt
from lmrl.errors.messages import logger

from .layouts import names_a_problem
from .options import MAX_COLUMNS, ReadOptions, Row

HEADER_WITHIN_ROWS = 30
Cells = list[Any]

_NAME = re.compile(r"(?:[^\W\d]|#)[\w#/()%.:-]*(?: [\w#/()%:-]+){0,3}")
_SENTENCE = re.compile(r".+ .+[?.]", re.DOTALL)
_TOTAL = re.compile(r"(?:grand |sub)?totals?:?", re.IGNORECASE)
_NUMBER = re.compile(r"-?[\d.,]+")
_LETTER = re.compile(r"\(?[A-Pa-p][).]?")


def table_rows(
    source: str,
    unit: str,
    records: Iterator[tuple[int, Cells]],
    options: ReadOptions,
    delimiter: str | None = None,
) -> Iterator[Row]:
    """`records` are the cells of each row, with its number in the file."""
    records = (record for record in records if any(record[1]))
    head = list(islice(records, HEADER_WITHIN_ROWS))
    if not head:
        return
    for number, cells in head:
        if any(cells[MAX_COLUMNS:]):
            raise UserError(f"{source}, {unit} {number}: the table has more than the limit of {MAX_COLUMNS:,} columns.")
    rows = [[str(cell).strip() for cell in cells] for _, cells in head]
    start = header_position(rows, options)
    has_header = start is not None
    if start is None:
        start = next((n for n, cells in enumerate(rows) if sum(map(bool, cells)) > 1), 0)  # Passes over a title.
        has_header = _looks_like_a_header(rows[start], options)
    if has_header:
        header = rows[start]
    else:
        start += rows[start] == [str(n) for n in range(len(rows[start]))]  # What pandas writes for unnamed columns.
        header = _names_by_position(rows[start:], options)
        first = head[min(start, len(head) - 1)][0]
        logger.warning(f"{source} has no header. From {unit} {first} on, its columns are read as: {', '.join(header)}.")
    named = [name for name in header if name]
    if len(set(named)) < len(named):
        raise UserError(f"{source}, {unit} {head[start][0]}: two columns have the same name: {excerpt(named, 300)}.")
    for number, cells in chain(head[start:], records):
        if has_header and [str(cell).strip() for cell in cells] == header:
            continue
        if delimiter and any(cells[len(header) :]):
            raise UserError(
                f"{source}, {unit} {number}: {len(cells)} cells under {len(header)} headers. "
                f"A cell that contains {delimiter!r} must be in double quotes."
            )
        if _sums_up(cells):
            logger.warning(f"Left out {source}, {unit} {number}, which holds only totals.")
            continue
        fields = {name: cell for name, cell in zip(header, chain(cells, [""] * len(header)), strict=False) if name}
        yield Row(source, unit, number, fields, decimal_comma_possible=delimiter == ";")


def _sums_up(cells: Cells) -> bool:
    """Whether this is a spreadsheet's row of totals: such a label, and nothing but numbers after it."""
    label, *others = (str(cell) for cell in cells if cell != "")
    return bool(_TOTAL.fullmatch(label) and others and all(map(_NUMBER.fullmatch, others)))


def header_position(rows: Sequence[list[str]], options: ReadOptions) -> int | None:
    """The first row that names a problem column beside another; a title may stand above it."""
    for position, cells in enumerate(rows):
        is_data = position > 0 and any(map(_SENTENCE.fullmatch, cells))  # An answer may be the word "input".
        if sum(map(bool, cells)) > 1 and names_a_problem(cells, options) and not is_data:
            return position
    return None


def _looks_like_a_header(cells: list[str], options: ReadOptions) -> bool:
    """For a row whose names are not known, such as `Frage, Antwort`."""
    if names_a_problem(cells, options):
        return True
    return not _names_positions(options) and all(_NAME.fullmatch(cell) for cell in cells if cell)


def _names_positions(options: ReadOptions) -> bool:
    return re.search(r"\bcolumn\d", f"{options.problem_column} {options.answer_column}") is not None


def _names_by_position(rows: list[list[str]], options: ReadOptions) -> list[str]:
    """A problem and its gold, with any choices between them and any number before them. Else `column1`, `column2`, …"""
    widths = [max(n for n, cell in enumerate(cells, 1) if cell) for cells in rows] or [1]
    width = max(sorted(set(widths), reverse=True), key=widths.count)
    by_position = [f"column{n + 1}" for n in range(width)]
    rows = [cells[:width] for cells, filled in zip(rows, widths, strict=False) if filled == width]
    names = []
    if width > 1 and all(re.fullmatch(r"[A-Za-z_-]*\d+", cells[0]) for cells in rows):
        names = ["id"]
        rows = [cells[1:] for cells in rows]
    further = width - len(names) - 1
    if _names_positions(options) or (names and not further):
        return by_position
    if further < 2:
        return [*names, "problem", "answer"][:width]
    picks_a_choice = all(_LETTER.fullmatch(cells[-1]) or cells[-1] in cells[1:-1] for cells in rows)
    if 2 < further <= len(ascii_uppercase) and picks_a_choice:
        return [*names, "problem", *(f"option {letter}" for letter in ascii_uppercase[: further - 1]), "answer"]
    return by_position
