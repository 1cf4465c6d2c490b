"""The third stage of grading: whether an answer has the gold's value. Begin at `has_value_of`.

Math-Verify decides, with two corrections. It rounds to fixed decimals, which fails for tiny and huge numbers, and it
does not see that an inequality and an interval can describe the same set.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import Any

import math_verify
import sympy
from sympy import Basic

from .notation import readings

_DIGITS = 120
_ROUNDING = 1e-6
"""The largest absolute difference that Math-Verify's rounding hides."""
_DECIMAL_TOLERANCE = 1e-4
"""How far, relatively, a decimal may be from the value that it stands for."""
_EXACT_TOLERANCE = 1e-100

_ASKS_FOR_PERCENT = re.compile(
    r"\b(?:what|which|many|as an?|in|the|nearest(?: \w+)?) (?:per ?cent|\\?%)", re.IGNORECASE
)
_LATEX = math_verify.LatexExtractionConfig()
# Math-Verify would take the variable of `7m` for a unit. `readings` has already removed the real units.
_KEEPING_UNITS = [replace(_LATEX, normalization_config=replace(_LATEX.normalization_config, units=False))]


@lru_cache(maxsize=16384)
def has_value_of(gold: str, answer: str, problem: str) -> bool:
    """Raises if no reading is equal and one of them could not be compared."""
    failure: Exception | None = None
    for gold_text, answer_text in _texts_to_compare(gold, answer, problem):
        if not parse_formula(gold_text):
            failure = ValueError(f"The gold {gold!r} cannot be read.")
        for ours, theirs in product(parse_formula(gold_text), parse_formula(answer_text)):
            try:
                if _equal(ours, theirs) or same_set(ours, theirs, gold_text, answer_text):
                    return True
            except Exception as error:
                failure = error
    if failure:
        raise failure
    return False


def could_equal(gold: str, formula: str, problem: str) -> bool:
    """For a formula from the problem, much of whose notation is beyond the parser."""
    try:
        return has_value_of(gold, formula, problem)
    except Exception:
        return False


def clearly_differ(first: str, second: str) -> bool:
    """Whether two formulas are numbers, and neither is the other one rounded."""
    parsed = [parse_formula(text)[:1] for text in (first, second)]
    values: list[Any] = [
        _value(each[0]) if each and not getattr(each[0], "free_symbols", True) else None for each in parsed
    ]
    if None in values:
        return False
    decimals = [len(digits) for digits in re.findall(r"\.(\d+)", f"{first} {second}")]
    tolerance = 10.0 ** -min(decimals) if decimals else _EXACT_TOLERANCE
    return bool(abs(values[0] - values[1]) >= tolerance * max(1, abs(values[0]) * _ROUNDING))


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
    accepted = verify(gold, answer)
    if isinstance(gold, str) or isinstance(answer, str):
        return accepted
    if accepted:
        return not differ_below_rounding(gold, answer)
    return same_number(gold, answer)


def verify(gold: Basic, answer: Basic) -> bool:
    return math_verify.verify(gold, answer, timeout_seconds=None, raise_on_error=True)


def parse(text: str, **options: object) -> list[Any]:
    return math_verify.parse(text, parsing_timeout=None, raise_on_error=True, **options)


@lru_cache(maxsize=16384)
def parse_formula(formula: str) -> list[Any]:
    # Math-Verify misreads bare LaTeX; in a box it reads the whole of it.
    return parse(f"\\boxed{{{formula}}}", extraction_config=_KEEPING_UNITS)


def differ_below_rounding(gold: Basic, answer: Basic) -> bool:
    """True if an accepted answer has a part that is only absolutely close to the gold's, like 2^-98 to 2^-99."""
    golds = _parts(gold)
    answers = _parts(answer)
    if len(golds) != len(answers):
        return False
    for ours, theirs in zip(golds, answers, strict=True):
        a = _value(ours)
        b = _value(theirs)
        if a is not None and b is not None:
            if ours.has(sympy.Float) or theirs.has(sympy.Float):
                tolerance = _DECIMAL_TOLERANCE
            else:
                tolerance = _EXACT_TOLERANCE
            # A sum that cancels exactly evaluates to noise, not to 0.
            cancels = 0 in (a, b) and not (ours - theirs).evalf(15, maxn=_DIGITS * 4).is_comparable
            if not cancels and tolerance * max(abs(a), abs(b)) < abs(a - b) <= _ROUNDING:
                return True
    return False


def same_number(gold: Basic, answer: Basic) -> bool:
    """True for one rational number written in two ways, like 4.5·10^33 and 45·10^32."""
    if not all(isinstance(side, sympy.Expr) and side.is_number for side in (gold, answer)):
        return False
    if not gold.has(sympy.Float) and not answer.has(sympy.Float):
        return False
    a = _exact(gold).doit()
    b = _exact(answer).doit()
    return bool(a.is_Rational and a == b)


def _parts(value: Basic) -> list[Any]:
    if isinstance(value, sympy.MatrixBase):
        return list(value)
    if isinstance(value, sympy.Eq):
        return _parts(value.rhs)
    if isinstance(value, sympy.Interval):
        return [value.start, value.end]
    if isinstance(value, sympy.Tuple | sympy.Union | sympy.And | sympy.Rel):
        return [part for item in value.args for part in _parts(item)]
    if isinstance(value, sympy.FiniteSet):
        parts = [part for item in value.args for part in _parts(item)]
        return sorted(parts, key=lambda part: sympy.re(_value(part) or 0))
    return [value]


def _exact(expression: Basic) -> Any:
    return expression.xreplace({number: sympy.Rational(str(number)) for number in expression.atoms(sympy.Float)})


def _value(part: Basic) -> Any:
    """The part as a finite number, with its variables set to arbitrary values; None if it has none."""
    if not isinstance(part, sympy.Expr):
        return None
    try:
        variables = sorted(part.free_symbols, key=str)
        point = {variable: sympy.Rational(17 + 6 * place, 13) for place, variable in enumerate(variables)}
        value = _exact(part).xreplace(point).doit().evalf(_DIGITS)
        if value.is_number and value.is_finite and abs(value).is_comparable:
            return value
        return None
    except (ArithmeticError, AttributeError, TypeError, ValueError):
        return None


def same_set(gold: Basic, answer: Basic, gold_text: str, answer_text: str) -> bool:
    if not any(isinstance(side, sympy.Basic) and side.has(sympy.core.relational.Relational) for side in (gold, answer)):
        return False
    first = _as_set(gold, gold_text)
    second = _as_set(answer, answer_text)
    return first is not None and second is not None and first.symmetric_difference(second) == sympy.EmptySet


def _as_set(value: Basic, text: str) -> Any:
    if isinstance(value, sympy.Eq):  # How `x \in (1, 2)` is parsed.
        value = value.rhs
    if isinstance(value, sympy.Interval | sympy.Union):
        return value
    if isinstance(value, sympy.FiniteSet) and all(map(_is_inequality, value.args)):
        # The parser turns both "and" and "or" into a comma.
        value = (sympy.And if "and" in text else sympy.Or)(*value.args)
    elif not _is_inequality(value):
        return None
    if len(value.free_symbols) != 1:
        return None
    plain = value.replace(lambda node: isinstance(node, sympy.Rel), lambda node: node.func(*node.args))
    return plain.as_set()


def _is_inequality(value: Basic) -> bool:
    if isinstance(value, sympy.And):
        return all(map(_is_inequality, value.args))
    return isinstance(value, sympy.Rel) and not isinstance(value, sympy.Eq)
