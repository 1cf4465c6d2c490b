"""Works out which columns hold the problem, the gold and the responses."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

from lmrl import UserError
from lmrl.errors import excerpt

from .golds import golds_in_answer, marked_gold
from .options import ReadOptions, Row

# Within a tier no name is better than another, so two that disagree make the file ambiguous.
_PROBLEM_TIERS = [["problem", "question"], ["prompt", "input", "query", "instruction"], ["messages", "conversations"]]
_ANSWER_TIERS = [
    ["finalanswer", "finalanswers"],
    ["rewardmodel.groundtruth"],
    ["answer", "answers", "target", "groundtruth", "gold", "goldanswer", "expectedanswer", "correctanswer"],
    ["gt", "label"],
]
_SOLUTIONS = ["solution", "output"]
_RESPONSES = [["responses", "response"], ["completions", "completion", "generations", "output"]]
_DEMONSTRATIONS = [*_RESPONSES, ["solution"], ["answer"]]
_PAIRS = [("body", "question"), ("context", "question"), ("instruction", "input")]
_SHORT_ANSWER = 40


@lru_cache(maxsize=4096)
def _plain(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(name)).casefold()


def field(fields: Any, column: str) -> Any:
    """A column's value, whatever the name's case, spaces and underscores; None if it is absent."""
    if not isinstance(fields, dict):
        return None
    if column in fields:
        return fields[column]
    wanted = _plain(column)
    for name, value in fields.items():
        if _plain(name) == wanted:
            return value
    outer, dot, inner = column.partition(".")
    return field(field(fields, outer), inner) if dot else None


def names_a_problem(names: Iterable[Any], options: ReadOptions) -> bool:
    wanted = [options.problem_column] if options.problem_column else [n for tier in _PROBLEM_TIERS for n in tier]
    return not {_plain(name) for name in names}.isdisjoint(map(_plain, wanted))


class Layout:
    """The columns of one table, judged by its first rows."""

    def __init__(self, sample: Sequence[Row], options: ReadOptions) -> None:
        self._sample, self._options = sample, options
        self._names = list(dict.fromkeys(name for row in sample for name in row.fields))

    def problem_columns(self) -> Sequence[str]:
        """One column, or two whose texts are joined."""
        if self._options.problem_column:
            return [self._named(self._options.problem_column)]
        for pair in _PAIRS:
            if all(map(self._has, pair)) and not self._has("problem") and not self._contains(pair[1], pair[0]):
                return pair
        found = [name for tier in _PROBLEM_TIERS[:2] for name in tier if self._has(name)] or [
            name for name in _PROBLEM_TIERS[2] if self._has(name)
        ]
        if not found:
            raise self._unclear("no column holds the problem", "problem_column")
        for other in found[1:]:
            # A `prompt` is often the problem inside a template, and an `instruction` the same in every row.
            if not self._contains(other, found[0]) and not self._is_constant(other):
                raise self._unclear(f"both {found[0]!r} and {other!r} could be the problem", "problem_column")
        return found[:1]

    def gold_column(self) -> tuple[str, bool]:
        """The column, and whether it holds worked solutions that the gold must be marked in."""
        if self._options.answer_column:
            column = self._named(self._options.answer_column)
        else:
            column = self._best(_ANSWER_TIERS, "gold answer", "answer_column") or next(
                filter(self._has, _SOLUTIONS), ""
            )
        if not column:
            raise self._unclear("no column holds the gold answer", "answer_column")
        texts = [value for value in self._values(column) if isinstance(value, str) and value.strip()]
        marked = sum(marked_gold(text) is not None and len(text) > _SHORT_ANSWER for text in texts)
        if _plain(column) in _SOLUTIONS:
            return column, any(marked_gold(text) is not None or len(text) > _SHORT_ANSWER for text in texts)
        return column, marked > len(texts) / 2

    def response_column(self, for_training: bool) -> str | None:
        """None where the responses are the last turns of whole conversations."""
        if self._options.response_column:
            return self._named(self._options.response_column)
        if for_training and self.problem_columns()[0] in _PROBLEM_TIERS[2]:
            return None
        column = self._best(_DEMONSTRATIONS if for_training else _RESPONSES, "response", "response_column")
        if not column and not (for_training and any(map(self._has, _PROBLEM_TIERS[2]))):
            raise self._unclear("no column holds `responses` or a `response`", "response_column")
        return column

    def _best(self, tiers: list[list[str]], what: str, option: str) -> str | None:
        for tier in tiers:
            found = list(filter(self._has, tier))
            for other in found[1:]:
                pairs = zip(self._values(found[0]), self._values(other), strict=True)
                if any(a is not None and b is not None and golds_in_answer(a) != golds_in_answer(b) for a, b in pairs):
                    raise self._unclear(f"both {found[0]!r} and {other!r} could be the {what}", option)
            if found:
                return found[0]
        return None

    def _values(self, column: str) -> list[Any]:
        return [field(row.fields, column) for row in self._sample]

    def _has(self, column: str) -> bool:
        return any(value is not None and (not isinstance(value, str) or value) for value in self._values(column))

    def _contains(self, outer: str, inner: str) -> bool:
        pairs = zip(self._values(outer), self._values(inner), strict=True)
        agreeing = sum(a is None or b is None or _words(b) in _words(a) for a, b in pairs)
        return agreeing >= 0.8 * len(self._sample)

    def _is_constant(self, column: str) -> bool:
        return len(self._sample) > 2 and len({str(value) for value in self._values(column)}) == 1

    def _named(self, column: str) -> str:
        if not self._has(column):
            raise UserError(f"{self._sample[0].source} has no column {column!r}. {self._listing()}")
        return column

    def _unclear(self, cause: str, option: str) -> UserError:
        return UserError(f"{self._sample[0].source}: {cause}. {self._listing()} Name the right one with `{option}`.")

    def _listing(self) -> str:
        return f"Its columns are {', '.join(excerpt(name, 40) for name in self._names[:50])}."


def _words(value: Any) -> str:
    if isinstance(value, list):
        value = "".join(str(field(message, "content")) for message in value)
    return "".join(str(value).split())
