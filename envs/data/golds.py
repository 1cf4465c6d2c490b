"""Turns a cell into its gold answers, as text. The grader interprets the notation."""

import ast
import json
import math
import re
from decimal import Decimal
from fractions import Fraction
from typing import Any

from ..text.boxes import last_box, marks_in

_QUOTED = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
# Only quoted items, or a single number, make a list: `[-9, 9]` is an interval.
_ENCODED_LIST = re.compile(rf"\[\s*+(?:{_QUOTED}\s*+,?\s*+)*+\]", re.DOTALL)
_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,99}(?:\.[0-9]{1,99}|/[1-9][0-9]{0,99})?")
_ONE_NUMBER = re.compile(r"\[\s*(-?\d+\.?\d*)\s*\]")
_DELIMITED = re.compile(r"\$\$([^$]+)\$\$\.?|\$((?:[^$\\]|\\.)+)\$\.?|\\\((.+)\\\)|\\\[(.+)\\\]", re.DOTALL)
_ENCODED_MAPPING = re.compile(r"""\{\s*["'][\w ]+["']\s*:""")
_ANSWER_KEYS = ["finalanswer", "answer", "answers", "groundtruth", "target", "gold", "value", "result", "label"]
_MISSING = {"", "nan", "null", "n/a", "#n/a"}
_PLACEHOLDER = re.compile(
    r"proof|proved?|(?:answer ?)?not ?(?:found|available|provided|given)|no ?answer|see (?:the )?(?:solution|proof)"
    r"|missing|tbd|todo|n ?a|",
    re.IGNORECASE,
)
_STATING = re.compile(
    r"(?:\b(?:the|final|correct) answer is\b[ *]*:?|^[ *]*(?:final )?answer[ *]*:)[\s*]*+", re.IGNORECASE | re.MULTILINE
)
_STATED = re.compile(f"{_STATING.pattern}(.+)", _STATING.flags)
_END_OF_STATEMENT = re.compile(r"(?<![ap]\.m)\.(?:\s|\**$)|(?<=\.\$)\s|,? (?:because|since|which)\b")


def golds_in_answer(value: object) -> list[str]:
    """The alternatives that a cell holds; none if it is empty or not an answer."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return list(dict.fromkeys(gold for item in value for gold in golds_in_answer(item)))
    if isinstance(value, dict):
        return _golds_in_mapping(value)
    if isinstance(value, float):
        if not math.isfinite(value):
            return []
        return [str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(value).replace("e+", "e")]
    if isinstance(value, int | Decimal):
        return [str(value)]
    if not isinstance(value, str):
        return []
    text = value.strip()
    if text.startswith("["):
        if _ENCODED_LIST.fullmatch(text):
            return golds_in_answer([_unquoted(item) for item in re.findall(_QUOTED, text, re.DOTALL)])
        number = _ONE_NUMBER.fullmatch(text)
        if number:
            return [number[1]]
    if _ENCODED_MAPPING.match(text) and (mapping := _decoded(text)) is not None:
        return _golds_in_mapping(mapping)
    marked = marked_gold(text)
    return _bare(text if marked is None else marked)


def as_one_list(items: list[Any]) -> str:
    """A gold that is itself a list."""
    texts = (as_one_list(item) if isinstance(item, list) else "".join(golds_in_answer(item)) for item in items)
    return f"[{', '.join(texts)}]"


def golds_in_solution(value: object) -> list[str]:
    if isinstance(value, str):
        return _bare(marked_gold(value) or "")
    return golds_in_answer(value)


def holds_an_object(value: object) -> bool:
    """Whether a cell is a mapping, a list of them, or a mapping as text."""
    if isinstance(value, str):
        return _ENCODED_MAPPING.match(value.strip()) is not None
    return isinstance(value, dict) or (isinstance(value, list) and any(isinstance(item, dict) for item in value))


def same_golds(first: list[str], second: list[str]) -> bool:
    """Whether two rows share a gold, apart from spacing and the way in which a plain number is written."""

    def plain(gold: str) -> object:
        text = re.sub(r"\s|\\left|\\right|(?<=\\)[dt](?=frac)", "", gold)
        text = re.sub(r"\\frac\{(\d+)\}\{(\d+)\}", r"\1/\2", text)
        if _PLAIN_NUMBER.fullmatch(text):
            return Fraction(text)
        return text

    return not set(map(plain, first)).isdisjoint(map(plain, second))


def is_placeholder(gold: str) -> bool:
    """Whether the cell only says that there is no answer to check, as `proof`, `notfound` and `?` do."""
    words = re.sub(r"\\text|[\s{}()\[\]_.?–—-]+", " ", gold).strip()
    return _PLACEHOLDER.fullmatch(words) is not None and not re.fullmatch(r"Na|[\s(){}\[\]]+", gold)


def marked_gold(text: str) -> str | None:
    """What the last `<answer>` tags hold; or else the last `####`, the last box, or the last "the answer is"."""
    if "</answer>" in text and (marks := marks_in(text[: text.rindex("</answer>")] + "</answer>")):
        return marks[-1].content
    if "####" in text:
        line, _, rest = text.rpartition("####")[2].strip().partition("\n")
        # `#### Step 3` with more below it is a Markdown heading.
        if "\\boxed" not in line + rest:
            return line.strip()
    if "box" in text and (box := last_box(text)) is not None:
        return box
    if "nswer" in text:
        return _stated(text)
    return None


def _stated(text: str) -> str | None:
    statements = _STATED.findall(text)
    if not statements:
        return None
    statement = _END_OF_STATEMENT.split(statements[-1])[0]
    return next((rest for part in reversed(_STATING.split(statement)) if (rest := part.strip("* \r"))), "")


def _golds_in_mapping(mapping: dict[Any, Any]) -> list[str]:
    by_key = {re.sub(r"[\W_]", "", str(key)).lower(): value for key, value in mapping.items()}
    found = (golds_in_answer(by_key[key]) for key in _ANSWER_KEYS if key in by_key)
    return next(filter(None, found), None) or golds_in_solution(by_key.get("solution"))


def _decoded(text: str) -> dict[Any, Any] | None:
    for decode in (json.loads, ast.literal_eval):
        try:
            return dict(decode(text))
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            continue
    return None


def _bare(text: str) -> list[str]:
    delimited = _DELIMITED.fullmatch(text)
    if delimited:
        text = next(inner for inner in delimited.groups() if inner).strip()
    elif text.count("$") - text.count("\\$") > 1:
        text = re.sub(r"(?<!\\)\$", "", text)
    if text.lower() in _MISSING:
        return []
    return [text]


def _unquoted(item: str) -> str:
    # In "\frac" the backslash was not escaped; decoding it would give a form feed.
    if re.search(r"(?<!\\)(?:\\\\)*\\(?!u[0-9a-fA-F]{4}|n[^a-z]|[\\\"'/])", item):
        return item[1:-1]
    try:
        if item.startswith('"'):
            return json.loads(item, strict=False)
        return ast.literal_eval(item)
    except (ValueError, SyntaxError):
        return item[1:-1]
