"""The verdict on one response. It runs only in a worker process, which has the deadline.

There are four stages, and the verdict names the rule that decided it:

1. Extract the final answer (`final_answer.py`): `no_answer`, `denied`, `too_many_parts`.
2. Normalise the gold and the answer (`notation.py`, `units.py`). This refuses nothing.
3. Compare them as text (`literals.py`: `brackets`, `choice_letter`, `words`, `clock_time`, `number_base`,
   `number_list`), or else by `value` (`values.py`).
4. Check that the answer is finished (`answer_form.py`): `unsolved`, `further_operations`, `not_rewritten`,
   `contradiction`.

`grader_error` means that a comparison raised, and `math_verify` that its own verdict was asked for. `grader.py` has the
rules that need no worker: `unfinished_thinking`, `truncated` and `grader_timeout`.
"""

import re
from itertools import product
from typing import Any

import sympy

from ..text.boxes import last_box
from ..text.choices import choice_values
from .answer_form import why_unfinished
from .final_answer import DeniedAnswer, FinalAnswer, final_answer
from .literals import letters_of_gold, literal_comparison, names_a_choice, plain
from .notation import readings, without_scale_word
from .values import could_equal, has_value_of, parse, parse_formula, verify

_SHOWN_CHARACTERS = 200
_MOST_PARTS = 40
_FAILED = {"correct": False, "rule": "grader_error", "grader_error": 1}


def judge(
    golds: list[str], text: str, require_boxed: bool, unmodified_verdict: bool, problem: str = ""
) -> dict[str, Any]:
    """Whether `text` gives one of the golds, as `correct`, with the `rule` that decided and the `answer` in it."""
    if unmodified_verdict:
        return {"rule": "math_verify"} | _math_verifys_own(golds, text, require_boxed)
    answer = final_answer(text, require_boxed, problem)
    verdicts = [_against(gold, answer, problem) for gold in golds]
    best = max(verdicts, key=lambda verdict: verdict["correct"], default=_FAILED)
    if _why_unusable(answer):
        return dict(best)
    return _describe(parse_formula(readings(", ".join(answer.parts), problem)[0])) | best


def _against(gold: str, answer: FinalAnswer, problem: str) -> dict[str, Any]:
    unusable = _why_unusable(answer)
    gold = _as_answered(gold, answer, problem)

    # Words and letters are compared even where the response has no formula.
    if literal := literal_comparison(gold, answer, problem):
        rule, is_right = literal
        shown = plain(answer.words)[:_SHOWN_CHARACTERS] or None
        found = {"answer": shown, "answer_key": plain(gold) if is_right else shown}
        return {"correct": is_right, "rule": rule if shown else unusable or rule} | found
    if unusable:
        return {"correct": False, "rule": unusable}
    try:
        equal = _equal_parts(gold, answer, problem)
    except Exception:
        return _FAILED
    if not equal:
        return {"correct": False, "rule": "value"}

    reasons = [_why_unfinished(gold, part, problem) for part in equal]
    if all(reasons):
        return {"correct": False, "rule": reasons[0], "work_undone": 1}
    return {"correct": True, "rule": "value", "work_undone": 0}


def _why_unusable(answer: FinalAnswer) -> str | None:
    if isinstance(answer, DeniedAnswer):
        return "denied"
    if not answer.parts:
        return "no_answer"
    return "too_many_parts" if len(answer.parts) > _MOST_PARTS else None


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
    with_its_value = [letter for letter, value in choices.items() if could_equal(gold, value, problem)]
    return with_its_value[0] if len(with_its_value) == 1 else gold


def _equal_parts(gold: str, answer: FinalAnswer, problem: str) -> list[str]:
    """Several parts are right together, as the roots of an equation are, or each on its own, as 1/2 and 0.5 are."""
    ways = [[", ".join(answer.parts)], answer.parts] if len(answer.parts) > 1 else [answer.parts]
    if unscaled := without_scale_word(answer.words, problem):
        ways.append([unscaled])
    return next((way for way in ways if all(has_value_of(gold, part, problem) for part in way)), [])


def _why_unfinished(gold: str, answer: str, problem: str) -> str | None:
    """An answer is finished if it is so in any reading."""

    def equals_gold(formula: str) -> bool:
        return formula == answer or could_equal(gold, formula, problem)

    sides = [side.strip() for side in answer.split("=")]
    if len({float(side) for side in sides if re.fullmatch(r"-?\d+(?:\.\d+)?", side)}) > 1:
        return "contradiction"  # `x = 7 = 12` would have the value of its last side.
    reason = None
    for reading, of_gold in product(readings(answer, problem), readings(gold, problem)):
        if not (reason := why_unfinished(reading, of_gold, problem, equals_gold)):
            break
    return reason


def _math_verifys_own(golds: list[str], text: str, require_boxed: bool) -> dict[str, Any]:
    if require_boxed:
        if not (box := last_box(text)):
            return {"correct": False}
        text = f"\\boxed{{{box}}}"
    answers, parsed_golds = parse(text), [parsed for gold in golds for parsed in parse(f"\\boxed{{{gold}}}")]
    failed = not parsed_golds
    for gold, answer in product(parsed_golds, answers):
        try:
            if verify(gold, answer):
                return {"correct": True, **_describe(answers)}
        except Exception:
            failed = True
    return {"correct": False, "grader_error": int(failed), **_describe(answers)}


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
