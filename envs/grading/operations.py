"""Names the operations that are still standing in a formula, so that an answer's can be compared with its gold's."""

import math

from .forms import (
    LIST,
    MINUS,
    MIXED,
    OVER,
    POWER,
    PRODUCT,
    RELATIONS,
    SUM,
    Form,
    factors,
    is_name,
    is_number,
    operands,
    operator,
    unsigned,
)

_FAMILIES = dict.fromkeys(["\\ln", "\\lg", "\\log"], "logarithm") | {"\\exp": "e"}
_FAMILIES |= dict.fromkeys(["\\sin", "\\cos", "\\tan", "\\cot", "\\sec", "\\csc"], "trigonometry")
"""Within a family, one function can be written with another."""
_NOTATION = {"\\pm", "\\mp", "\\infty", "\\overline"}


def operations_in(form: Form) -> set[str]:
    """Every function, constant, variable and root, and each kind of arithmetic that could still be carried out."""
    if is_literal(form):
        return set()
    if isinstance(form, str):
        return {form} - _NOTATION
    kind = form[0]
    parts = operands(form)
    if kind in RELATIONS:  # The variable of `x > 3` only says what the interval is about.
        parts = tuple(part for part in parts if not is_name(part))
    inner = {name for part in parts for name in operations_in(part)}
    if kind == SUM:
        like_terms = len({_without_coefficient(term) for term in parts}) < len(parts)
        return inner | ({"sum"} if like_terms else set())
    if kind == PRODUCT:
        coefficient = [part for part in parts if _is_rational(part)]
        is_worked_out = len(coefficient) < 2 or is_literal((PRODUCT, *coefficient))
        return inner | (set() if is_worked_out else {"product"})
    if kind == POWER:
        return inner | _operations_of_power(*parts)
    if kind in (MINUS, OVER, LIST, *RELATIONS):
        return inner
    return inner | {_FAMILIES.get(kind, kind)}


def _operations_of_power(base: Form, exponent: Form) -> set[str]:
    _, degrees = factors(exponent)
    if len(degrees) == 1 and _is_rational(exponent):
        if _has_exact_root(base, degrees[0]):
            return {"root", "exact root"}
        return {"root"}
    is_constant = _is_rational(base) or operations_in(base) <= {"i", "root"}
    if is_constant and _is_rational(exponent):
        return {"power"}
    return set()


def _has_exact_root(base: Form, degree: Form) -> bool:
    if not str(base).isdecimal() or not str(degree).isdecimal() or len(base) > 300 or degree == "0":
        return False
    return round(float(str(base)) ** (1 / int(str(degree)))) ** int(str(degree)) == int(str(base))


def is_literal(form: Form) -> bool:
    """A number, a fraction that is not a division in disguise, a mixed number, or scientific notation."""
    if operator(unsigned(form)) == MIXED:
        return True
    above, below = factors(form)
    if not below:
        plain = [factor for factor in above if not _is_power_of_ten(factor)]
        return len(plain) <= 1 and len(above) - len(plain) <= 1 and all(map(is_number, plain))
    if len(above) > 1 or len(below) > 1 or not all(str(number).isdecimal() for number in above + below):
        return False
    top = str(above[0]) if above else "1"
    bottom = str(below[0])
    return len(top + bottom) > 1000 or bottom == "0" or int(top) % int(bottom) != 0


def _is_power_of_ten(form: Form) -> bool:
    return operator(form) == POWER and form[1] == "10" and is_number(unsigned(form[2]))


def _is_rational(form: Form) -> bool:
    """Made of numbers, + − × ÷ and whole powers alone."""
    if operator(form) == POWER:
        return _is_rational(form[1]) and is_number(unsigned(form[2]))
    is_arithmetic = operator(form) in (SUM, PRODUCT, OVER, MINUS, MIXED)
    return is_number(form) or (is_arithmetic and all(map(_is_rational, operands(form))))


def _without_coefficient(term: Form) -> tuple:
    term = unsigned(term)
    return tuple(part for part in (operands(term) if operator(term) == PRODUCT else [term]) if not _is_rational(part))


def closed_form_digits(form: Form) -> float:
    """The digits in a formula of whole numbers, + − × ÷, powers, factorials and binomials; infinite for any other."""
    if isinstance(form, str):
        if form.isdecimal():
            return len(form)
        return math.inf
    if operator(form) == POWER and form[2] in ("2", "3"):  # A square or a cube is a product that is written shortly.
        return int(form[2]) * closed_form_digits(form[1])
    is_root = operator(form) == POWER and factors(form[2])[1]
    if is_root or operator(form) not in (SUM, PRODUCT, OVER, MINUS, POWER, "!", "\\binom"):
        return math.inf
    return sum(map(closed_form_digits, operands(form)))
