"""Rows from JSON Lines and JSON documents, whichever the file turns out to hold."""

import json
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

from lmrl import UserError

from .layouts import names_a_problem
from .options import MAX_DOCUMENT_CHARACTERS, MAX_ROW_CHARACTERS, ReadOptions, Row, too_deep, too_large

_SPACE = re.compile(r"\s*")
_DECODER = json.JSONDecoder(strict=False)


def json_rows(source: str, lines: Iterator[str], options: ReadOptions) -> Iterator[Row]:
    head = []
    for line in lines:
        head.append(line)
        if line.strip():
            break
    first = head[-1].strip() if head else ""
    lines = chain(head, lines)
    if first.startswith("["):
        return _array_rows(source, lines)
    is_lines = source.lower().removesuffix(".gz").endswith((".jsonl", ".ndjson")) and first != "{"
    if is_lines:
        return _line_rows(source, lines)
    return _object_rows(source, lines, options)


def _line_rows(source: str, lines: Iterator[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_ROW_CHARACTERS:
            raise too_large(f"{source}, line {number}")
        line = line.strip()
        if line:
            fields, end = _decode(source, line, 0, number)
            if line[end:] not in ("", ","):
                raise UserError(
                    f"{source}, line {number}: not valid JSON: there is more text after the row. Put each row on its "
                    "own line."
                )
            yield Row(source, "line", number, fields)


def _array_rows(source: str, lines: Iterator[str]) -> Iterator[Row]:
    cursor = _Cursor(source, lines)
    cursor.take("[")
    while not cursor.take("]"):
        yield cursor.row()
        if not cursor.take(",") and not cursor.at("]"):
            raise UserError(f"{source}, line {cursor.line}: not valid JSON: expected ',' or ']' after a row.")
    if not cursor.done:
        raise UserError(f"{source}, line {cursor.line}: not valid JSON: there is more text after the closing ']'.")


def _object_rows(source: str, lines: Iterator[str], options: ReadOptions) -> Iterator[Row]:
    """Objects one after another, or one object that wraps the rows."""
    cursor = _Cursor(source, lines)
    if cursor.done:
        return
    first = cursor.row(may_wrap_rows=True)
    inner = _unwrapped(first.fields, options) if cursor.done and isinstance(first.fields, dict) else None
    if inner is None:
        yield first
    else:
        yield from (Row(source, "row", number, fields) for number, fields in enumerate(inner, 1))
    while not cursor.done:
        yield cursor.row()


def _unwrapped(document: dict[str, Any], options: ReadOptions) -> list[Any] | None:
    values = list(document.values())
    if names_a_problem(document, options):
        # pandas saves a table as {column: {row number: value}}.
        if all(isinstance(value, dict) and value.keys() == values[0].keys() for value in values):
            return [{name: column[row] for name, column in document.items()} for row in values[0]]
        return None
    lists = {key: value for key, value in document.items() if isinstance(value, list) and value}
    lists = {key: value for key, value in lists.items() if isinstance(value[0], dict)}
    if options.split in lists or len(lists) == 1:
        return lists.get(options.split or "") or next(iter(lists.values()))
    if values and all(isinstance(value, dict) for value in values):
        return values
    return None


class _Cursor:
    """Walks through a document value by value. It holds little more text than the largest row that is allowed."""

    def __init__(self, source: str, lines: Iterator[str]) -> None:
        self.source = source
        self.text = ""
        self.position = 0
        self.line = 1
        self._lines = lines
        self._has_all = False
        self._move(0)

    @property
    def done(self) -> bool:
        return self.position == len(self.text)

    def at(self, token: str) -> bool:
        return self.text.startswith(token, self.position)

    def take(self, token: str) -> bool:
        found = self.at(token)
        if found:
            self._move(self.position + 1)
        return found

    def row(self, may_wrap_rows: bool = False) -> Row:
        try:
            fields, end = _decode(self.source, self.text, self.position, self.line, self._has_all)
        except _GoesOn:
            place = f"{self.source}, line {self.line}"
            if not may_wrap_rows:
                raise too_large(place) from None
            self._read_ahead(MAX_DOCUMENT_CHARACTERS)
            if not self._has_all:
                raise UserError(
                    f"{place}: the object is larger than the limit of {MAX_ROW_CHARACTERS:,} characters for a row, and "
                    f"of {MAX_DOCUMENT_CHARACTERS:,} for an object that holds the rows. Save those as JSON Lines."
                ) from None
            fields, end = _decode(self.source, self.text, self.position, self.line)
        row = Row(self.source, "line", self.line, fields)
        self._move(end)
        return row

    def _move(self, position: int) -> None:
        """Goes to the first character from there on that is no white space."""
        while True:
            space = _SPACE.match(self.text, position)
            assert space
            self.line += self.text.count("\n", self.position, space.end())
            self.position = space.end()
            if self._has_all or len(self.text) - self.position > MAX_ROW_CHARACTERS:
                return
            self._read_ahead(MAX_ROW_CHARACTERS + MAX_ROW_CHARACTERS // 4)
            position = self.position

    def _read_ahead(self, wanted: int) -> None:
        """Drops the text behind the position, and reads until more than so many characters lie ahead."""
        parts = [self.text[self.position :]]
        size = len(parts[0])
        for line in self._lines:
            parts.append(line)
            size += len(line)
            if size > wanted:
                break
        else:
            self._has_all = True
        self.text = "".join(parts)
        self.position = 0


class _GoesOn(Exception):
    """A value does not end within the text that has been read."""


def _decode(source: str, text: str, start: int, line: int, has_all: bool = True) -> tuple[Any, int]:
    try:
        return _DECODER.raw_decode(text, start)
    except json.JSONDecodeError as error:
        is_cut_short = error.pos - start >= MAX_ROW_CHARACTERS or error.msg.startswith("Unterminated string")
        if is_cut_short and not has_all:
            raise _GoesOn from None
        line += text.count("\n", start, error.pos)
        raise UserError(f"{source}, line {line}: not valid JSON: {error.msg} (column {error.colno}).") from None
    except RecursionError:
        raise too_deep(f"{source}, line {line}") from None
    except ValueError:
        raise UserError(f"{source}, line {line}: a number is too long; put it in quotes.") from None
