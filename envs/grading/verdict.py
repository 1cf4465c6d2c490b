"""The verdict on one response. Runs only in a worker process, which has the deadline."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import Any

import math_verify
import sympy
from sympy import Basic

from ..text.boxes import last_box
from ..text.choices import choice_values
from .answer_form import leaves_work_undone
from .closeness import differ_below_rounding, same_number
from .final_answer import FinalAnswer, final_answer
from .intervals import same_set
from .literals import letters_of_gold, literal_verdict, names_a_choice, plain
from .notation import readings, without_scale_word

_SHOWN_CHARACTERS = 200
_MOST_PARTS = 40
_ASKS_FOR_PERCENT = re.compile(
    r"\b(?:what|which|many|as an?|in|the|nearest(?: \w+)?) (?:per ?cent|\\?%)", re.IGNORECASE
)
_LATEX = math_verify.LatexExtractionConfig()
# Math-Verify would take the variable of `7m` for a unit. `readings` has already removed the real units.
_KEEPING_UNITS = [replace(_LATEX, normalization_config=replace(_LATEX.normalization_config, units=False))]


def judge(
    golds: list[str], text: str, require_boxed: bool, unmodified_verdict: bool, problem: str = ""
) -> dict[str, Any]:
    """Whether `text` gives one of the golds, as `correct`, with the answer that was found in it."""
    if unmodified_verdict:
        return _math_verifys_own(golds, text, require_boxed)
    answer = final_answer(text, require_boxed, problem)
    verdicts = [_against(_as_answered(gold, answer, problem), answer, problem) for gold in golds]
    best = max(verdicts, key=lambda verdict: verdict["correct"], default={"correct": False, "grader_error": 1})
    return _describe_answer(answer, problem) | best


def _as_answered(gold: str, answer: FinalAnswer, problem: str) -> str:
    """The right choice of a multiple-choice problem, as its letter if the answer names one, and else as its value."""
    choices = choice_values(problem)
    if not choices:
        return gold
    letters = letters_of_gold(gold, problem)
    if not names_a_choice(answer, problem):
        return choices.get("".join(letters)) or gold
    if letters:
        return gold
    with_its_value = [letter for letter, value in choices.items() if _could_equal(gold, value, problem)]
    return with_its_value[0] if len(with_its_value) == 1 else gold


def _against(gold: str, answer: FinalAnswer, problem: str) -> dict[str, Any]:
    if (literal := literal_verdict(gold, answer, problem)) is not None:
        shown = plain(answer.words)[:_SHOWN_CHARACTERS] or None
        return {"correct": literal, "answer": shown, "answer_key": plain(gold) if literal else shown}
    if not answer.parts or len(answer.parts) > _MOST_PARTS:
        return {"correct": False}
    # Several parts are right together, as the roots of an equation are, or each on its own, as 1/2 and 0.5 are.
    ways = [[", ".join(answer.parts)], answer.parts] if len(answer.parts) > 1 else [answer.parts]
    if unscaled := without_scale_word(answer.words, problem):
        ways.append([unscaled])
    try:
        equal = next((way for way in ways if all(_has_value_of(gold, part, problem) for part in way)), None)
    except Exception:
        return {"correct": False, "grader_error": 1}
    if equal is None:
        return {"correct": False}
    undone = all(_is_undone(gold, part, problem) for part in equal)
    return {"correct": not undone, "work_undone": int(undone)}


def _is_undone(gold: str, answer: str, problem: str) -> bool:
    def equals_gold(formula: str) -> bool:
        return formula == answer or _could_equal(gold, formula, problem)

    pairs = product(readings(answer, problem), readings(gold, problem))
    return all(leaves_work_undone(reading, of_gold, problem, equals_gold) for reading, of_gold in pairs)


def _could_equal(gold: str, formula: str, problem: str) -> bool:
    """For a formula from the problem, much of whose notation is beyond the parser."""
    try:
        return _has_value_of(gold, formula, problem)
    except Exception:
        return False


@lru_cache(maxsize=16384)
def _has_value_of(gold: str, answer: str, problem: str) -> bool:
    """Raises if no reading is equal and one of them could not be compared."""
    failure: Exception | None = None
    for gold_text, answer_text in _texts_to_compare(gold, answer, problem):
        if not _parse_formula(gold_text):
            failure = ValueError(f"The gold {gold!r} cannot be read.")
        for ours, theirs in product(_parse_formula(gold_text), _parse_formula(answer_text)):
            try:
                if _equal(ours, theirs) or same_set(ours, theirs, gold_text, answer_text):
                    return True
            except Exception as error:
                failure = error
    if failure:
        raise failure
    return False


def _texts_to_compare(gold: str, answer: str, problem: str) -> Iterator[tuple[str, str]]:
    """A percent sign is a unit. On one side alone it may also mean hundredths, unless the gold counts percent."""
    for gold_text, answer_text in product(readings(gold, problem), readings(answer, problem)):
        yield gold_text.replace("\\%", ""), answer_text.replace("\\%", "")
        if "%" in gold_text:
            means_hundredths = "%" not in answer_text
        else:
            means_hundredths = "%" in answer_text and not _ASKS_FOR_PERCENT.search(problem)
        if means_hundredths:
            yield gold_text, answer_text


def _equal(gold: Basic, answer: Basic) -> bool:
    accepted = _verify(gold, answer)
    if isinstance(gold, str) or isinstance(answer, str):
        return accepted
    return not differ_below_rounding(gold, answer) if accepted else same_number(gold, answer)


def _math_verifys_own(golds: list[str], text: str, require_boxed: bool) -> dict[str, Any]:
    if require_boxed:
        if not (box := last_box(text)):
            return {"correct": False}
        text = f"\\boxed{{{box}}}"
    answers, parsed_golds = _parse(text), [parsed for gold in golds for parsed in _parse(f"\\boxed{{{gold}}}")]
    failed = not parsed_golds
    for gold, answer in product(parsed_golds, answers):
        try:
            if _verify(gold, answer):
                return {"correct": True, **_describe(answers)}
        except Exception:
            failed = True
    return {"correct": False, "grader_error": int(failed), **_describe(answers)}


def _verify(gold: Basic, answer: Basic) -> bool:
    return math_verify.verify(gold, answer, timeout_seconds=None, raise_on_error=True)


def _parse(text: str, **options: object) -> list[Any]:
    return math_verify.parse(text, parsing_timeout=None, raise_on_error=True, **options)


@lru_cache(maxsize=16384)
def _parse_formula(formula: str) -> list[Any]:
    # Math-Verify misreads bare LaTeX; in a box it reads the whole of it.
    return _parse(f"\\boxed{{{formula}}}", extraction_config=_KEEPING_UNITS)


def _describe_answer(answer: FinalAnswer, problem: str) -> dict[str, str]:
    if not answer.parts or len(answer.parts) > _MOST_PARTS:
        return {}
    return _describe(_parse_formula(readings(", ".join(answer.parts), problem)[0]))


def _describe(parsed: list[Any]) -> dict[str, str]:
    """The answer as written, and a form that is the same for 0.5 and 1/2, for the majority vote."""
    if not parsed:
        return {}
    value = parsed[0]
    try:
        key = str(sympy.Rational(str(value)) if isinstance(value, sympy.Float) else value)
    except (ValueError, TypeError):  # Python refuses to print integers of thousands of digits.
        key = parsed[-1]
    return {"answer": str(parsed[-1])[:_SHOWN_CHARACTERS], "answer_key": key[:_SHOWN_CHARACTERS]}
