"""Compares numbers by their size. Math-Verify rounds to fixed decimals, which fails for tiny and huge ones."""

from typing import Any

import sympy
from sympy import Basic

_DIGITS = 120
_ROUNDING = 1e-6
"""The largest absolute difference that Math-Verify's rounding hides."""
_DECIMAL_TOLERANCE = 1e-4
"""How far, relatively, a decimal may be from the value that it stands for."""
_EXACT_TOLERANCE = 1e-100


def differ_below_rounding(gold: Basic, answer: Basic) -> bool:
    """True if an accepted answer has a part that is only absolutely close to the gold's, like 2^-98 to 2^-99."""
    golds, answers = _parts(gold), _parts(answer)
    if len(golds) != len(answers):
        return False
    for ours, theirs in zip(golds, answers, strict=True):
        a, b = _value(ours), _value(theirs)
        if a is not None and b is not None:
            tolerance = _DECIMAL_TOLERANCE if ours.has(sympy.Float) or theirs.has(sympy.Float) else _EXACT_TOLERANCE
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
    a, b = _exact(gold).doit(), _exact(answer).doit()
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
        return value if value.is_number and value.is_finite and abs(value).is_comparable else None
    except (ArithmeticError, AttributeError, TypeError, ValueError):
        return None
