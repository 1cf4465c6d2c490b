"""Math-Verify's verdict on one response. Runs only in a worker process, which has the deadline."""

from functools import lru_cache
from itertools import product
from typing import Any

import math_verify
import sympy

from ..boxes import last_box
from .closeness import differ_below_rounding, same_number
from .notation import gold_readings, response_readings

_SHOWN_CHARACTERS = 200


def judge(golds: list[str], text: str, require_boxed: bool, unmodified_verdict: bool) -> dict[str, Any]:
    if require_boxed:
        box = last_box(text)
        if not box:
            return {"correct": False}
        text = f"\\boxed{{{box}}}"
    readings = [_parse(reading) for reading in ([text] if unmodified_verdict else response_readings(text))]
    answers = [answer for reading in readings for answer in reading]
    parsed_golds = [parsed for gold in golds for parsed in _parse_gold(gold, unmodified_verdict)]
    correct, failed = False, not parsed_golds
    for gold, answer in product(parsed_golds, answers):
        try:
            correct = _equal(gold, answer, unmodified_verdict)
        except Exception:
            failed = True
        if correct:
            break
    return {"correct": correct, "grader_error": int(failed and not correct), **_describe(readings[0])}


def _equal(gold: Any, answer: Any, unmodified: bool) -> bool:
    accepted = math_verify.verify(gold, answer, timeout_seconds=None, raise_on_error=True)
    if unmodified or isinstance(gold, str) or isinstance(answer, str):
        return accepted
    return not differ_below_rounding(gold, answer) if accepted else same_number(gold, answer)


def _parse(text: str) -> list[Any]:
    return math_verify.parse(text, parsing_timeout=None, raise_on_error=True)


@lru_cache(maxsize=16384)
def _parse_gold(gold: str, unmodified: bool) -> list[Any]:
    # Math-Verify misreads bare LaTeX; in a box it reads the whole of it.
    readings = [gold] if unmodified else gold_readings(gold)
    return [parsed for reading in readings for parsed in _parse(f"\\boxed{{{reading}}}")]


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
