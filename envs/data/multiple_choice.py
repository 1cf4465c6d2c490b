"""Reads a row's choices, and works out for a whole file whether its golds are letters, indices or the choices' text."""

import ast
import hashlib
import re
from collections.abc import Callable, Sequence
from string import ascii_uppercase as LETTERS
from typing import Any, NamedTuple

from lmrl import UserError
from lmrl.errors import excerpt
from lmrl.errors.messages import logger

from ..text.choices import shown_choices
from .golds import golds_in_answer
from .layouts import field, holds_wrong_choices
from .options import Row


class Choices(NamedTuple):
    """The choices of one multiple-choice problem, as its file gives them."""

    texts: list[str]
    labels: list[str]
    """What the file calls them, where it does: often A, B, …, sometimes 1, 2, …."""
    right: str | None = None
    """The right letter, where the file keeps the right answer apart from the wrong ones."""


def choices_in(row: Row, columns: Sequence[str], problem_columns: Sequence[str] = ()) -> Choices | None:
    """None for a row without choices."""
    if not columns:
        return None
    if len(columns) > 1 and holds_wrong_choices(columns[-1]):
        return _shuffled(row, columns, problem_columns)
    if len(columns) > 1:
        texts = [_text(field(row.fields, column)) for column in columns]
        while texts and not texts[-1]:
            texts.pop()
        if texts:
            return Choices(_unmarked(texts), [])
        return None
    value = _decoded(field(row.fields, columns[0]))
    if not value or value != value:  # A missing cell may be NaN.
        return None
    choices = _from_cell(value)
    if not 2 <= len(choices.texts) <= len(LETTERS):
        raise UserError(
            f"{row.place}: {columns[0]!r} must hold 2 to 26 choices, as a list, a mapping or text marked A), (A) or "
            f"A., not {excerpt(value)}. If it holds no choices, set `choices_column` to false."
        )
    return choices


def _shuffled(row: Row, columns: Sequence[str], problem_columns: Sequence[str]) -> Choices | None:
    """The right answer among the wrong ones, in an order that the row's text decides and that gives nothing away."""
    right = _text(field(row.fields, columns[0]))
    wrong = []
    for column in columns[1:]:
        value = _decoded(field(row.fields, column))
        if isinstance(value, str) and str(column).strip().lower().endswith("s"):
            value = re.split(r"[;|\n]", value)
        wrong += [_text(item) for item in (value if isinstance(value, list | tuple) else [value])]
    texts = {right, *wrong} - {""}
    if not right or not 2 <= len(texts) <= len(LETTERS):
        return None
    problem = [_text(field(row.fields, column)) for column in problem_columns]

    def place(text: str) -> bytes:
        return hashlib.sha256(" ".join(" ".join([*problem, text]).split()).encode(errors="replace")).digest()

    ordered = sorted(texts, key=lambda text: (place(text), text))
    return Choices(ordered, [], LETTERS[ordered.index(right)])


def _decoded(value: object) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, str) and value.lstrip().startswith(("[", "{")):
        # A table that was saved as CSV holds its lists as JSON or as Python's repr, and NumPy's has no commas.
        text = value.strip().replace("array(", "(").replace(", dtype=object)", ")")
        try:
            return ast.literal_eval(re.sub(r"""(?<=[^\s\\\[,]['"])\s+(?=['"])""", ", ", text))
        except (ValueError, SyntaxError, RecursionError, MemoryError):
            return value
    if isinstance(value, str):
        return value.strip()
    return value


def _from_cell(value: object) -> Choices:
    if isinstance(value, str):
        lines = [line.strip() for line in re.split(r"\n|\|", value) if line.strip()]
        return Choices(list(shown_choices(value).values()) or lines, [])
    if isinstance(value, dict) and (texts := _decoded(field(value, "text"))) is not None:
        labels = _decoded(field(value, "label")) or []
        return Choices([_text(text) for text in texts], [_text(label) for label in labels])
    if isinstance(value, dict):
        filled = sorted(
            (item for item in value.items() if _text(item[1])), key=lambda item: (len(str(item[0])), str(item[0]))
        )
        return Choices([_text(text) for _, text in filled], [_text(label) for label, _ in filled])
    if isinstance(value, list | tuple) and all(isinstance(item, dict) for item in value):
        texts = [_text(field(item, "text") or field(item, "value") or field(item, "content")) for item in value]
        if not all(texts):
            texts = []
        return Choices(texts, [_text(field(item, "label") or field(item, "key")) for item in value])
    return Choices(_unmarked([_text(item) for item in value]) if isinstance(value, list | tuple) else [], [])


def _text(value: object) -> str:
    if isinstance(value, float):
        return next(iter(golds_in_answer(value)), "")
    if value is None:
        return ""
    return str(value).strip()


def _unmarked(texts: list[str]) -> list[str]:
    """Without their own letters, if every one has the right letter."""
    marks = [re.match(rf"\(?{letter} ?[).:]\s*", text, re.I) for letter, text in zip(LETTERS, texts, strict=False)]
    if all(marks):
        return [text[mark.end() :] for mark, text in zip(marks, texts, strict=False) if mark]
    return texts


def _by_letter(gold: str, choices: Choices) -> int | None:
    labels = [label.casefold() for label in choices.labels]
    if gold.casefold() in labels:
        return labels.index(gold.casefold())
    mark = re.fullmatch(r"(?:(?:option|choice|answer)[ _:]*)?\(?([A-Z])(?:[).:]\s*(.*))?", gold, re.I | re.S)
    if not mark or (place := LETTERS.index(mark[1].upper())) >= len(choices.texts):
        return None
    if not mark[2] or mark[2] == choices.texts[place]:
        return place
    return None


def _by_text(gold: str, choices: Choices) -> int | None:
    if gold in choices.texts:
        return choices.texts.index(gold)
    texts = ["".join(golds_in_answer(text)).casefold() for text in choices.texts]
    if gold.casefold() in texts:
        return texts.index(gold.casefold())
    return None


def _by_index(first: int) -> Callable[[str, Choices], int | None]:
    def place(gold: str, choices: Choices) -> int | None:
        number = re.fullmatch(r"(\d{1,2})(?:\.0)?", gold)
        if number and 0 <= int(number[1]) - first < len(choices.texts):
            return int(number[1]) - first
        return None

    return place


READINGS = {
    "letter": (_by_letter, "the choices' letters or labels"),
    "text": (_by_text, "the choices' own text"),
    "index0": (_by_index(0), "indices counted from 0"),
    "index1": (_by_index(1), "indices counted from 1"),
}


def gold_letters(source: str, rows: Sequence[tuple[list[str], Choices]], chosen: str | None) -> list[list[str]]:
    """The right letters of each row, by the one reading that fits the most; none where it does not fit."""
    letters = {
        name: [
            [LETTERS[place] for gold in golds if (place := read(gold, choices)) is not None] for golds, choices in rows
        ]
        for name, (read, _) in READINGS.items()
        if chosen in (None, name)
    }
    fitting = {name: sum(map(bool, of_rows)) for name, of_rows in letters.items()}
    best, *tied = (name for name in fitting if fitting[name] == max(fitting.values()))
    if 2 * fitting[best] < len(rows):
        raise UserError(
            f"{source}: most golds, such as {excerpt(rows[letters[best].index([])][0][0])}, are not "
            f"{READINGS[best][1] if chosen else 'the letter, index or text of a choice'}. Name the gold's column with "
            "`answer_column`, or set `choices_column` to false to leave the choices out."
        )
    rivals = [name for name in tied if letters[name] != letters[best] and not _has_labels(best, rows)]
    if rivals:
        raise UserError(
            f"{source}: the gold answers could be {' or '.join(READINGS[name][1] for name in [best, *rivals])}. Set "
            f"`choice_golds` to {' or '.join([best, *rivals])}."
        )
    logger.warning(f"{source} is multiple choice, and its golds were read as {READINGS[best][1]}.")
    return letters[best]


def _has_labels(reading: str, rows: Sequence[tuple[list[str], Choices]]) -> bool:
    """A file that names its choices says itself what its golds mean."""
    return reading == "letter" and all(choices.labels for _, choices in rows)
