"""The verdict on one response. Runs only in a worker process, which has the deadline."""

from functools import lru_cache
from itertools import product
from typing import Any

import math_verify
import sympy

from ..boxes import last_box
from .closeness import differ_below_rounding, same_number
from .final_answer import FinalAnswer, final_answer
from .intervals import same_set
from .literals import literal_verdict, plain
from .notation import gold_readings, response_readings, without_scale_word
from .undone import leaves_work_undone

_SHOWN_CHARACTERS = 200
_MOST_PARTS = 40


def judge(
    golds: list[str], text: str, require_boxed: bool, unmodified_verdict: bool, problem: str = ""
) -> dict[str, Any]:
    if unmodified_verdict:
        return _math_verifys_own(golds, text, require_boxed)
    answer = final_answer(text, only_boxes=require_boxed)
    verdicts = [_against(gold, answer, problem) for gold in golds]
    best = max(verdicts, key=lambda verdict: verdict["correct"], default={"correct": False, "grader_error": 1})
    return _describe_answer(answer) | best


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
        equal = next((way for way in ways if all(_has_value_of(gold, part) for part in way)), None)
    except Exception:
        return {"correct": False, "grader_error": 1}
    if equal is None:
        return {"correct": False}
    undone = all(_is_undone(gold, part, problem) for part in equal)
    return {"correct": not undone, "work_undone": int(undone)}


def _is_undone(gold: str, answer: str, problem: str) -> bool:
    def equals_gold(formula: str) -> bool:
        try:
            return _has_value_of(gold, formula)
        except Exception:  # Much of a problem's notation is beyond the parser, and is then not what was answered.
            return formula == answer

    pairs = product(response_readings(answer), gold_readings(gold))
    return all(leaves_work_undone(reading, of_gold, problem, equals_gold) for reading, of_gold in pairs)


@lru_cache(maxsize=16384)
def _has_value_of(gold: str, answer: str) -> bool:
    """Raises if no reading is equal and one of them could not be compared."""
    golds = [parsed for reading in gold_readings(gold) for parsed in _parse_formula(reading)]
    answers = [parsed for reading in response_readings(answer) for parsed in _parse_formula(reading)]
    failure = None if golds else ValueError(f"The gold {gold!r} cannot be read.")
    for ours, theirs in product(golds, answers):
        try:
            if _equal(ours, theirs) or same_set(ours, theirs, gold, answer):
                return True
        except Exception as error:
            failure = error  # type: ignore[assignment]
    if failure:
        raise failure
    return False


def _equal(gold: Any, answer: Any) -> bool:
    accepted = _verify(gold, answer)
    if isinstance(gold, str) or isinstance(answer, str):
        return accepted
    return not differ_below_rounding(gold, answer) if accepted else same_number(gold, answer)


def _math_verifys_own(golds: list[str], text: str, require_boxed: bool) -> dict[str, Any]:
    if require_boxed:
        if not (box := last_box(text)):
            return {"correct": False}
        text = f"\\boxed{{{box}}}"
    answers, parsed_golds = _parse(text), [parsed for gold in golds for parsed in _parse_formula(gold)]
    failed = not parsed_golds
    for gold, answer in product(parsed_golds, answers):
        try:
            if _verify(gold, answer):
                return {"correct": True, **_describe(answers)}
        except Exception:
            failed = True
    return {"correct": False, "grader_error": int(failed), **_describe(answers)}


def _verify(gold: Any, answer: Any) -> bool:
    return math_verify.verify(gold, answer, timeout_seconds=None, raise_on_error=True)


def _parse(text: str) -> list[Any]:
    return math_verify.parse(text, parsing_timeout=None, raise_on_error=True)


@lru_cache(maxsize=16384)
def _parse_formula(formula: str) -> list[Any]:
    # Math-Verify misreads bare LaTeX; in a box it reads the whole of it.
    return _parse(f"\\boxed{{{formula}}}")


def _describe_answer(answer: FinalAnswer) -> dict[str, str]:
    if not answer.parts or len(answer.parts) > _MOST_PARTS:
        return {}
    return _describe(_parse_formula(response_readings(", ".join(answer.parts))[0]))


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
