"""Rows from CSV and TSV files. Every cell stays text, so that `025` and `1/2` are not converted."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice

from lmrl import UserError

from .options import MAX_ROW_CHARACTERS, ReadOptions, Row, too_large
from .table import HEADER_WITHIN_ROWS, header_position, table_rows

_DELIMITERS = "\t;,|"
"""Where several fit, the earlier one is the less likely to occur in the text itself."""


def delimited_rows(source: str, lines: Iterator[str], options: ReadOptions) -> Iterator[Row]:
    """The rows of a text table. The delimiter and the header are found from its first lines."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARACTERS))
    lines = _within_limit(source, lines)
    head = list(islice(lines, HEADER_WITHIN_ROWS))
    skipped, delimiter = _start_and_delimiter(head, options, source.lower().removesuffix(".gz").endswith(".tsv"))
    records = _records(source, chain(head[skipped:], lines), delimiter, skipped + 1)
    yield from table_rows(source, "line", records, options, delimiter)


def _within_limit(source: str, lines: Iterator[str]) -> Iterator[str]:
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_ROW_CHARACTERS:
            raise too_large(f"{source}, line {number}")
        yield line


def _start_and_delimiter(head: list[str], options: ReadOptions, is_tsv: bool) -> tuple[int, str]:
    """A header that names the problem decides. Without one, the delimiter is the one that gives rows of one width."""
    has_tabs = is_tsv and any("\t" in line for line in head)
    headers = []
    for delimiter in "\t" if has_tabs else _DELIMITERS:
        rows = [[cell.strip() for cell in next(csv.reader([line], **_dialect(delimiter)), [])] for line in head]
        position = header_position(rows, options)
        if position is not None:
            headers.append((position, delimiter))
    if headers:
        return min(headers, key=lambda header: header[0])
    if head and (declared := re.fullmatch(r"sep=(.)\s*", head[0])):  # Excel's way to name the delimiter.
        return 1, declared[1]
    if is_tsv:  # With no tab, it may be one column of text, or it may have been saved with another delimiter.
        others = (each for each in _DELIMITERS if not has_tabs and _ends_rows_with_one_word(head, each))
        return 0, next(others, "\t")
    agreeing = {delimiter: _rows_of_one_width(head, delimiter) for delimiter in _DELIMITERS}
    return 0, max(agreeing, key=agreeing.__getitem__) if any(agreeing.values()) else ","


def _ends_rows_with_one_word(head: list[str], delimiter: str) -> bool:
    """Whether all rows have one width, and end with a cell that looks like a gold and not like part of a sentence."""
    rows = [cells for cells in csv.reader(head, **_dialect(delimiter)) if any(cells)]
    has_one_width = len({len(cells) for cells in rows}) == 1 and len(rows[0]) > 1
    return has_one_width and all(re.fullmatch(r"\S*[^\s.?!]", cells[-1].strip()) for cells in rows)


def _rows_of_one_width(head: list[str], delimiter: str) -> int:
    widths = Counter(len(cells) for cells in csv.reader(head, **_dialect(delimiter)) if any(cells))
    width, count = max(widths.items(), key=lambda item: (item[1], item[0]), default=(1, 0))
    return count if width > 1 else 0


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
            written = "".join(consumed)
            yield number, [cell if _is_quoted_text(cell, written) else cell.strip() for cell in cells]
            number += len(consumed)
            consumed.clear()
    except csv.Error as error:
        raise UserError(f"{source}, line {number}: {error}.") from None


def _is_quoted_text(cell: str, written: str) -> bool:
    """Inside quotes, white space is meant, as the indentation of code is."""
    if cell.strip() in ("", cell):
        return False
    return '"' + cell.replace('"', '""') + '"' in written


def _well_quoted(lines: list[str], delimiter: str) -> bool:
    # Spaces after a closing quote are harmless padding, but the strict parser refuses them.
    try:
        next(csv.reader([line.replace(" ", "") for line in lines], strict=True, **_dialect(delimiter)))
    except csv.Error:
        return False
    return True
