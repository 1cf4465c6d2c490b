"""Works out which columns hold the problem, the gold and the responses."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import product, takewhile
from statistics import fmean
from string import ascii_uppercase
from typing import Any, TypeGuard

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
_CHOICE_GOLDS = [["answerkey", "correctoption", "correctchoice", "correct", "key"], ["answerindex", "answeridx"]]
_CHOICES = ["choices", "options", "answerchoices", "answeroptions"]
_CHOICE_PREFIXES = ["", "option", "choice", "answer", "op", "ending"]
_SOLUTIONS = ["solution", "output"]
_RESPONSES = [["responses", "response"], ["completions", "completion", "generations", "output"]]
_DEMONSTRATIONS = [*_RESPONSES, ["solution"], ["answer"]]
_WORKED_RESPONSES = ["response", "completion"]
_PASSAGES = ["body", "context", "passage", "article", "paragraph", "story", "document", "background", "scenario"]
_PAIRS = [*product(_PASSAGES, ["problem", "question", "query"]), ("instruction", "input")]
_RIGHT_CHOICES = ["correctanswer", "rightanswer", "correctoption", "correctchoice", "correct", "answer"]
_WRONG_CHOICE = re.compile(r"(?:(?:incorrect|wrong)(?:answer|option|choice)?|distractor)s?(?:\d+|[a-e])?")
SYSTEM_COLUMNS = ["system", "systemprompt", "systemmessage"]
_SHORT_ANSWER = 40
_LONG_TEXT = 60


@lru_cache(maxsize=4096)
def _plain(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name)).casefold()


@lru_cache(maxsize=64)
def _by_plain_name(names: tuple[Any, ...]) -> dict[str, Any]:
    """A file's rows have the same names, and a wide one would otherwise be searched for every cell."""
    return {_plain(name): name for name in reversed(names)}


def field(fields: object, column: str) -> Any:
    """A column's value, whatever the name's case, spaces and underscores; None if it is absent."""
    if not isinstance(fields, dict):
        return None
    if column in fields:
        return fields[column]
    names = _by_plain_name(tuple(fields))
    if _plain(column) in names:
        return fields[names[_plain(column)]]
    outer, dot, inner = column.partition(".")
    if dot:
        return field(field(fields, outer), inner)
    return None


def has_column(fields: dict[Any, Any], columns: Iterable[str]) -> bool:
    """Whether the row has one of these columns, even an empty one."""
    return not _by_plain_name(tuple(fields)).keys().isdisjoint(map(_plain, columns))


def names_a_problem(names: Iterable[Any], options: ReadOptions) -> bool:
    named = options.problem_column
    if named:
        wanted = [named, *_listed(named)]
    else:
        wanted = [name for tier in _PROBLEM_TIERS for name in tier]
    return not {_plain(name) for name in names}.isdisjoint(_plain(str(name)) for name in wanted)


def holds_wrong_choices(column: object) -> bool:
    """Whether this is a column such as `Incorrect Answer 1` or `distractor2`."""
    return _WRONG_CHOICE.fullmatch(_plain(column)) is not None


def _listed(columns: str | list[str]) -> list[str]:
    return [str(name).strip() for name in (columns if isinstance(columns, list | tuple) else str(columns).split("+"))]


class Layout:
    """The columns of one table, judged by its first rows."""

    def __init__(self, sample: Sequence[Row], options: ReadOptions) -> None:
        self._sample = sample
        self._options = options
        self._names = list(dict.fromkeys(name for row in sample for name in row.fields))

    def problem_columns(self, prefers_prompt: bool = False) -> Sequence[str]:
        """One column, or several whose texts are joined."""
        named = self._options.problem_column
        if named:
            return list(map(self.require, self._meant_by(named)))
        if prefers_prompt and self._has("prompt"):  # As TRL and verl do.
            return ["prompt"]
        for pair in _PAIRS:
            is_outranked = self._has("problem") and pair[1] != "problem"
            if all(map(self._has, pair)) and not is_outranked and self._adds_text(*pair):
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

    def present(self, named: str | list[str] | None) -> Sequence[str]:
        """The columns that a value of `problem_column` names, or none if the table lacks one of them."""
        columns = self._meant_by(named) if named else []
        if all(map(self._has, columns)):
            return columns
        return []

    def _meant_by(self, named: str | list[str]) -> list[str]:
        if isinstance(named, str) and self._has(named):
            return [named]
        return _listed(named)

    def _adds_text(self, passage: str, question: str) -> bool:
        is_text = all(isinstance(value, str) for value in self._values(passage) if value is not None and value == value)
        return is_text and not self._contains(question, passage)

    def choice_columns(self) -> Sequence[str]:
        """One column with all choices, a column for each, the right answer's and then the wrong ones', or none."""
        named = self._options.choices_column
        if named:
            return [self.require(str(named))]
        if named is False:
            return []
        whole = [name for name in _CHOICES if self._has(name)]
        if whole:
            return whole[:1]
        wrong = [name for name in self._names if holds_wrong_choices(name) and self._has(name)]
        if wrong and (right := self._options.answer_column or next(filter(self._has, _RIGHT_CHOICES), None)):
            return [right, *wrong]
        for prefix, suffixes in product(_CHOICE_PREFIXES, (ascii_uppercase, "0123456789", "123456789")):
            columns = list(takewhile(self._has, (prefix + suffix for suffix in suffixes)))
            # Columns a, b and c are as likely to be a problem's parameters, and answer1 and answer2 its golds.
            is_clear = prefix in ("option", "choice") or (len(columns) > 2 and (prefix or "A" in self._names))
            if len(columns) > 1 and (is_clear or self._golds_are_letters()):
                return columns
        return []

    def _golds_are_letters(self) -> bool:
        columns = [name for tier in _ANSWER_TIERS + _CHOICE_GOLDS for name in tier if self._has(name)]
        values = [value for column in columns[:1] for value in self._values(column) if value]
        return bool(values) and all(re.fullmatch(r"\(?[A-Pa-p][).]?", str(value)) for value in values)

    def gold_column(self) -> tuple[str, bool]:
        """The column, and whether it holds worked solutions that the gold must be marked in."""
        if self._options.answer_column:
            column = self.require(self._options.answer_column)
        else:
            if self.choice_columns():
                tiers = [*_ANSWER_TIERS, *_CHOICE_GOLDS, ["rightanswer"]]
            else:
                tiers = _ANSWER_TIERS
            column = self._best(tiers, "gold answer", "answer_column") or next(filter(self._has, self._worked), "")
        if not column:
            raise self._unclear("no column holds the gold answer", "answer_column")
        if _plain(column) in _PROBLEM_TIERS[2] + _WORKED_RESPONSES and any(map(_is_list, self._values(column))):
            return column, True
        texts = [value for value in self._values(column) if isinstance(value, str) and value.strip()]
        marked = sum(marked_gold(text) is not None and len(text) > _SHORT_ANSWER for text in texts)
        if _plain(column) in self._worked:
            return column, any(marked_gold(text) is not None or len(text) > _SHORT_ANSWER for text in texts)
        return column, marked > len(texts) / 2

    @property
    def _worked(self) -> list[str]:
        """Columns that may hold a worked solution. Responses that are to be scored cannot be their own golds."""
        if self._options.with_responses:
            return _SOLUTIONS
        return _SOLUTIONS + _WORKED_RESPONSES + _PROBLEM_TIERS[2]

    def unused_text(self, prompt_columns: Sequence[str], others: Sequence[str | None]) -> list[str]:
        """Columns of long text that neither the prompt nor `others` use, and that are not known as solutions."""
        known = {name for tier in [*_ANSWER_TIERS, *_DEMONSTRATIONS, SYSTEM_COLUMNS, ["tools"]] for name in tier}
        used = known | {_plain(name) for name in [*prompt_columns, *others] if name}
        unused = []
        for name in self._names:
            texts = [text for text in map(_text_in, (row.fields.get(name) for row in self._sample)) if text]
            if _plain(name) in used or not texts or fmean(map(_prose_length, texts)) < _LONG_TEXT:
                continue
            column = str(name)
            if not any(self._contains(own, column) or self._contains(column, own) for own in prompt_columns[-1:]):
                unused.append(column)
        return unused

    def response_column(self, for_training: bool) -> str | None:
        """None where the responses are the last turns of whole conversations."""
        if self._options.response_column:
            return self.require(self._options.response_column)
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
        agreeing = [_words(b) in _words(a) for a, b in pairs if a is not None and b is not None and b != ""]
        return sum(agreeing) >= 0.8 * len(agreeing)

    def _is_constant(self, column: str) -> bool:
        return len(self._sample) > 2 and len({str(value) for value in self._values(column)}) == 1

    def require(self, column: str) -> str:
        """Returns the name of a column that the user has named, or raises if the table lacks it."""
        if not self._has(column):
            raise UserError(f"{self._sample[0].source} has no column {column!r}. {self._listing()}")
        return column

    def _unclear(self, cause: str, option: str) -> UserError:
        return UserError(f"{self._sample[0].source}: {cause}. {self._listing()} Name the right one with `{option}`.")

    def _listing(self) -> str:
        return f"Its columns are {', '.join(excerpt(name, 40) for name in self._names[:50])}."


def _is_list(value: object) -> TypeGuard[list]:
    return isinstance(value, list | tuple)


def _text_in(value: object) -> str:
    """A cell's text, also where that is a list of paragraphs."""
    paragraphs = value if _is_list(value) else [value]
    return " ".join(item for item in paragraphs if isinstance(item, str)).strip()


def _prose_length(text: str) -> int:
    """In bytes, so that Chinese counts for more than its few characters. An address or a hash is no prose."""
    if text.isascii() and " " not in text:
        return 0
    return len(text.encode(errors="replace"))


def _words(value: object) -> str:
    if isinstance(value, list):
        value = "".join(str(field(message, "content")) for message in value)
    return "".join(str(value).split())
