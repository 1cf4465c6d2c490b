"""Finds an answer's marks: `\\boxed{…}`, `\\fbox{…}`, GLM's box, `<answer>` tags, JSON and `####`."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_BOX = re.compile(r"\\(?:boxed|fbox)(?![a-zA-Z])\s*")
_BRACE = re.compile(r"\\.|[{}]", re.DOTALL)
_UNBRACED = re.compile(r"[^\s$]*[^\s$.,]")
_TAGS = re.compile(r"<answer>((?:(?!</?answer>).)*+)</answer>", re.DOTALL | re.IGNORECASE)
_BOX_TOKENS = re.compile(r"<\|begin_of_box\|>((?:(?!<\|\w+_of_box).)*+)<\|end_of_box\|>", re.DOTALL)
_IN_JSON = re.compile(
    r"""[{,]\s*+"(?:final[_ ]?)?answer"\s*+:\s*+(?:"((?:[^"\\]|\\.)*+)"|(\[[^][]*+\]|[\w./+-]++))(?=\s*+[,}])""", re.I
)
_HASHES = re.compile(r"(?<!#)####(?!#)\s*+([^\n]*)")
_HEADING = re.compile(r"[*\s]*(?:\d+[.):]\s+[*\s]*)?[^\W\d_]{2}")
_PLACEHOLDER = re.compile(r"[\s.…{}]*|and|[<\[(]?(?:(?:your|the|final) )*answer(?: here)?[>\])]?", re.IGNORECASE)


class Mark(NamedTuple):
    """An answer that a text marks as such, in a box or between tags, and where it stands."""

    content: str
    start: int
    end: int
    is_box: bool


def last_box(text: str) -> str | None:
    """What the last box holds; None if there is none or it is never closed."""
    opened = [*_BOX.finditer(text)][-1:]
    box = _box_at(text, opened[0], _closing_braces(text, opened[0].end())) if opened else None
    return box.content if box else None


def marks_in(text: str, only_boxes: bool = False) -> list[Mark]:
    """In order. A mark that is empty or never closed is none, and of nested marks the inner one counts."""
    marks = [*_boxes(text), *(Mark(box[1].strip(), *box.span(), False) for box in _BOX_TOKENS.finditer(text))]
    if not only_boxes:
        for field in _IN_JSON.finditer(text):
            marks.append(Mark((field[1] or field[2] or "").replace("\\\\", "\\"), *field.span(), False))
        marks += [Mark(tags[1].strip(), *tags.span(), False) for tags in _TAGS.finditer(text)]
        marks += _hash_lines(text, first_mark=min((mark.start for mark in marks), default=len(text)))
    marks = sorted((mark for mark in marks if not _is_placeholder(mark.content)), key=lambda mark: mark.start)
    return [
        mark for mark, after in zip(marks, [*marks[1:], None], strict=False) if not after or after.start >= mark.end
    ]


def _is_placeholder(content: str) -> bool:
    """What an echo of the instruction holds, as in "between <answer> and </answer>"."""
    return len(content) < 40 and _PLACEHOLDER.fullmatch(content) is not None


def _boxes(text: str) -> Iterator[Mark]:
    opened = list(_BOX.finditer(text))
    closing = _closing_braces(text, opened[0].end()) if opened else {}
    return (box for start in opened if (box := _box_at(text, start, closing)))


def _box_at(text: str, opened: re.Match, closing: dict[int, int]) -> Mark | None:
    start = opened.end()
    if not text.startswith("{", start):
        unbraced = _UNBRACED.match(text, start)
        if unbraced:
            return Mark(unbraced[0], opened.start(), unbraced.end(), True)
        return None
    end = closing.get(start)
    if end is None:
        return None
    return Mark(text[start + 1 : end].strip(), opened.start(), end + 1, True)


def _closing_braces(text: str, start: int) -> dict[int, int]:
    closing = {}
    unclosed = []
    for brace in _BRACE.finditer(text, start):
        if brace[0] == "{":
            unclosed.append(brace.start())
        elif brace[0] == "}" and unclosed:
            closing[unclosed.pop()] = brace.start()
    return closing


def _hash_lines(text: str, first_mark: int) -> list[Mark]:
    """`#### Step 3` is a Markdown heading if text follows it, or if an answer was already marked."""
    end = len(text.rstrip())
    marks = []
    for line in _HASHES.finditer(text):
        is_heading = _HEADING.match(line[1]) and (line.end() < end or first_mark < line.start())
        if not is_heading:
            marks.append(Mark(line[1].strip(), *line.span(), False))
            first_mark = min(first_mark, line.start())
    return marks
