"""The verdict on one response. It runs only in a worker process, which has the deadline.

There are four stages, and the verdict names the rule that decided it:

1. Extract the final answer (`final_answer.py`): `truncated`, `no_answer`, `denied`, `too_many_parts`.
2. Normalise the gold and the answer (`notation.py`, `units.py`). This refuses nothing.
3. Compare them as text (`literals.py`: `brackets`, `choice_letter`, `words`, `clock_time`, `number_base`,
   `number_list`), or else by `value` (`values.py`) and `unit` (`units.py`).
4. Check that the answer is finished (`answer_form.py`): `unsolved`, `further_operations`, `not_rewritten`,
   `contradiction`.

`grader_error` means that a comparison raised, and `math_verify` that its own verdict was asked for. `grader.py` has the
rules that need no worker: `unfinished_thinking`, `truncated` and `grader_timeout`.
"""

import re
from itertools import combinations, product
from typing import Any

import sympy

from ..text.boxes import last_box
from ..text.choices import choice_values
from .answer_form import why_unfinished
from .final_answer import DeniedAnswer, FinalAnswer, final_answer, has_marked_answer
from .literals import letters_of_gold, literal_comparison, names_a_choice, plain
from .notation import readings, split_off_parameter, without_colours, without_scale_word
from .units import units_conflict
from .values import clearly_differ, could_equal, has_value_of, parse, parse_formula, verify

_SHOWN_CHARACTERS = 200
_MOST_PARTS = 40
_ARITHMETIC = re.compile(r"(?:[\d\s.+*/^(){}!-]|\\(?:[dt]?frac|times|cdot|div|sqrt|left|right))+")
_ASKS_FOR_ALL = re.compile(
    r"\b(?:(?:find|give|list|determine|state|enter|name|are) (?:all|both|every)|solve"
    r"|(?:all|both|the|its)(?: \w+)? (?:roots|solutions|zero(?:e)?s|values of|intercepts|eigenvalues))\b",
    re.IGNORECASE,
)
_ASKS_FOR_ONE = re.compile(
    r"\b(?:one of|any one|either|an example|(?:a|any|one)(?: \w+)? (?:root|solution|zero|value)"
    r"|(?:sum|product|larger|smaller|largest|smallest) of)\b",
    re.IGNORECASE,
)
_FAILED = {"correct": False, "rule": "grader_error", "grader_error": 1}


def judge(
    golds: list[str],
    text: str,
    require_boxed: bool,
    unmodified_verdict: bool,
    problem: str = "",
    is_cut_off: bool = False,
    are_alternatives: bool = False,
) -> dict[str, Any]:
    """Whether `text` gives one of the golds, as `correct`, with the `rule` that decided and the `answer` in it."""
    if unmodified_verdict:
        return {"rule": "math_verify"} | _math_verifys_own(golds, text, require_boxed)
    text = without_colours(text)
    golds = [without_colours(gold) for gold in golds]
    if is_cut_off and not has_marked_answer(text):  # Its last number is only where the work was interrupted.
        return {"correct": False, "rule": "truncated"}
    if not are_alternatives and _are_parts_of_one_answer(golds, problem):
        golds = [", ".join(golds)]
    answer = final_answer(text, require_boxed, problem)
    verdicts = [_against(gold, answer, problem) for gold in golds]
    best = max(verdicts, key=lambda verdict: verdict["correct"], default=_FAILED)
    if _why_unusable(answer):
        return dict(best)
    return _describe(parse_formula(readings(", ".join(answer.parts), problem)[0])) | best


def _are_parts_of_one_answer(golds: list[str], problem: str) -> bool:
    """Whether the problem asks for all solutions, and the golds are different ones, not ways to write one."""
    if len(golds) < 2 or not _ASKS_FOR_ALL.search(problem) or _ASKS_FOR_ONE.search(problem):
        return False
    values = [readings(gold, problem)[0].rpartition("=")[2] for gold in golds]
    try:
        return all(clearly_differ(*pair) and not could_equal(*pair, problem) for pair in combinations(values, 2))
    except Exception:
        return False


def _against(gold: str, answer: FinalAnswer, problem: str) -> dict[str, Any]:
    unusable = _why_unusable(answer)
    gold, answer = _without_parameter(_as_answered(gold, answer, problem), answer)

    # Words and letters are compared even where the response has no formula.
    literal = literal_comparison(gold, answer, problem)
    if literal:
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
    if all(units_conflict(gold, part, problem) for part in equal):
        return {"correct": False, "rule": "unit"}

    reasons = [_why_unfinished(gold, part, problem) for part in equal]
    if all(reasons):
        return {"correct": False, "rule": reasons[0], "work_undone": 1}
    return {"correct": True, "rule": "value", "work_undone": 0}


def _why_unusable(answer: FinalAnswer) -> str | None:
    if isinstance(answer, DeniedAnswer):
        return "denied"
    if not answer.parts:
        return "no_answer"
    if len(answer.parts) > _MOST_PARTS:
        return "too_many_parts"
    return None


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
    if len(with_its_value) == 1:
        return with_its_value[0]
    return gold


def _without_parameter(gold: str, answer: FinalAnswer) -> tuple[str, FinalAnswer]:
    """An answer need not repeat the gold's "for any constant c", but it may not give another range."""
    formula, wanted = split_off_parameter(gold)
    if not wanted:
        return gold, answer
    split = [split_off_parameter(part) for part in answer.parts]
    if any({given, wanted} == {"integer", "real"} for _, given in split):
        return formula, answer._replace(parts=[])
    return formula, answer._replace(parts=[bare for bare, _ in split])


def _equal_parts(gold: str, answer: FinalAnswer, problem: str) -> list[str]:
    """Several parts are right together, as the roots of an equation are, or each on its own, as 1/2 and 0.5 are."""
    if len(answer.parts) > 1:
        ways = [[", ".join(answer.parts)], answer.parts]
    else:
        ways = [answer.parts]
    unscaled = without_scale_word(answer.words, problem)
    if unscaled:
        ways.append([unscaled])
    return next((way for way in ways if all(has_value_of(gold, part, problem) for part in way)), [])


def _why_unfinished(gold: str, answer: str, problem: str) -> str | None:
    """An answer is finished if it is so in any reading."""

    def equals_gold(formula: str) -> bool:
        return formula == answer or could_equal(gold, formula, problem)

    sides = [side.strip() for side in answer.split("=")]
    numbers = [side for side in sides if _ARITHMETIC.fullmatch(side)]
    if any(clearly_differ(side, numbers[-1]) for side in numbers[:-1]):
        return "contradiction"  # `x = 2 + 2 = 9` would have the value of its last side.
    reason = None
    for reading, of_gold in product(readings(answer, problem), readings(gold, problem)):
        reason = why_unfinished(reading, of_gold, problem, equals_gold)
        if not reason:
            break
    return reason


def _math_verifys_own(golds: list[str], text: str, require_boxed: bool) -> dict[str, Any]:
    if require_boxed:
        box = last_box(text)
        if not box:
            return {"correct": False}
        text = f"\\boxed{{{box}}}"
    answers = parse(text)
    parsed_golds = [parsed for gold in golds for parsed in parse(f"\\boxed{{{gold}}}")]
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
