"""The fourth stage of grading: whether an answer that has the gold's value is finished.

The gold shows what a finished answer looks like. An answer is finished if it leaves no operation standing that the
gold does not, so an operator that this module has never heard of is refused too.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from lmrl.env_api.formulas import formulas_in

from . import forms
from .forms import LIST, POWER, PRODUCT, RELATIONS, SUM, Form, form_of, is_number, nodes, operands, operator, unsigned
from .notation import as_latex
from .operations import closed_form_digits, is_literal, operations_in

_LARGE = 100
"""From this value on, a number may be given in a closed form."""
_ROUNDED = re.compile(r"\d*\.\d{5,}")
_IN_EXACT_VALUES = {"root", "\\pi", "e", "logarithm"}
_ASKS_TO_PICK = re.compile(
    r"(?<!of )(?<!for )(?<!in )(?<!, )\bwhich (?:is|of|one|number|fraction|expression|value|has)\b"
    r"|\b(?:larger|greater|smaller|lesser|bigger|(?:larg|great|small|bigg)est|least) (?:of|among)\b",
    re.IGNORECASE,
)
_ASKS_TO_REWRITE = re.compile(
    r"\b(?:convert|reduce|simplify|(?:re)?write|express|as an? (?:\w+ )?(?:decimal|fraction|percent|number)"
    r"|lowest terms|(?:simplest|standard|decimal) form|scientific notation)",
    re.IGNORECASE,
)
_SPELLS_A_CLOSED_FORM = re.compile(r"\b(?:to the (?:\w+ )?power|raised to|factorial|\d choose \d)", re.IGNORECASE)


@dataclass
class Attempt:
    """An answer beside its gold and its problem. Of an equation, each holds the side that gives the result."""

    answer: Form
    gold: Form
    problem: str
    equals_gold: Callable[[str], bool]

    @cached_property
    def posed(self) -> list[Form]:
        """The problem's formulas that have the gold's value but not its form: the work is to rewrite them."""
        formulas = _formulas(self.problem)
        others = [(form, text) for form, text in formulas if form != self.gold and not is_number(unsigned(form))]
        return [form for form, text in others if operator(form) not in RELATIONS and self.equals_gold(text)]


def why_unfinished(answer: str, gold: str, problem: str, equals_gold: Callable[[str], bool]) -> str | None:
    """The name of the rule that refuses an answer which has the gold's value, or None."""
    whole = form_of(answer)
    wanted = form_of(gold)
    if forms.unordered(whole) == forms.unordered(wanted):
        return None
    if _ASKS_TO_PICK.search(problem) and any(whole == form for form, _ in _formulas(problem)):
        return None
    if _is_unsolved(whole, wanted, problem):
        return "unsolved"
    attempt = Attempt(_result(whole, wanted), _result(wanted, whole), problem, equals_gold)
    if attempt.answer == attempt.gold:
        return None
    return next((rule.__name__.lstrip("_") for rule in RULES if rule(attempt)), None)


def _further_operations(attempt: Attempt) -> bool:
    """`15 + 3`, `\\sqrt{324}` and `\\gcd(36, 54)` for 18."""
    allowed = operations_in(attempt.gold) | forms.variables(attempt.gold)
    if _ROUNDED.fullmatch(str(unsigned(attempt.gold))):
        allowed |= _IN_EXACT_VALUES
    return not operations_in(attempt.answer) <= allowed and not _is_closed_form(attempt)


def _is_closed_form(attempt: Attempt) -> bool:
    """`6!` for 720 and `2^{30} - 1` for 1073741823: fewer digits than the gold, unless the task is to compute them."""
    numbers = [node for node in nodes(attempt.gold) if is_number(node)]
    if max((float(str(number)) for number in numbers), default=0) < _LARGE:
        return False
    is_shorter = closed_form_digits(attempt.answer) < sum(map(len, numbers))
    return is_shorter and not _SPELLS_A_CLOSED_FORM.search(attempt.problem) and not attempt.posed


def _not_rewritten(attempt: Attempt) -> bool:
    """Where the problem gives the value and asks for another form, the answer must be nearer to the gold's."""
    answer = attempt.answer
    gold = attempt.gold
    problem = attempt.problem
    if is_literal(answer) and not _is_reducible(answer):
        # A finished number may stand in the problem by chance, unless the task is to write it in another way.
        return any(form == answer for form, _ in _formulas(problem)) and bool(_ASKS_TO_REWRITE.search(problem))
    for posed in attempt.posed:
        is_copied = forms.contains(answer, posed) and not forms.contains(gold, posed)
        is_unreduced = _is_reducible(answer) and _is_reducible(posed) and not _is_reducible(gold)
        if is_copied or is_unreduced or _size(answer) >= max(2 * _size(gold), _size(posed)):
            return True
    if re.search(r"\bfactor", problem, re.IGNORECASE):
        return _factor_count(answer) < _factor_count(gold) and bool(attempt.posed)
    if re.search(r"\b(?:expand|multiply out|distribute)", problem, re.IGNORECASE):
        return _term_count(answer) < _term_count(gold) and bool(attempt.posed)
    return False


RULES = [_further_operations, _not_rewritten]


def _is_unsolved(answer: Form, gold: Form, problem: str) -> bool:
    """`3t = 18` for `t = 6`, `2x > 6` for `x > 3` or its interval, and the problem's own equation."""
    if operator(answer) == LIST:
        return any(_is_unsolved(item, gold, problem) for item in operands(answer))
    if operator(answer) not in RELATIONS or (_is_solved(answer) and any(map(is_literal, operands(answer)))):
        return False
    if any(forms.unordered(answer) == forms.unordered(form) for form, _ in _formulas(problem)):
        return True
    if _is_solved(answer) or len(forms.variables(answer)) != 1:
        return False
    if operator(gold) in RELATIONS:
        return _is_solved(gold)
    return operator(answer) != "="


def _is_solved(relation: Form) -> bool:
    return any(map(forms.is_name, operands(relation)))


def _result(form: Form, other: Form) -> Form:
    """The side of an equation that gives the answer."""
    if operator(form) == LIST:
        return (LIST, *(_result(item, other) for item in operands(form)))
    keeps_both_sides = operator(other) == "=" and not (_is_solved(form) and _is_solved(other))
    if operator(form) == "=" and not keeps_both_sides:
        return form[-1]
    return form


@lru_cache(maxsize=1024)
def _formulas(problem: str) -> list[tuple[Form, str]]:
    """Each formula of the problem, and each side of its equations."""
    texts = [formula.text for formula in formulas_in(as_latex(problem[-20_000:], in_prose=True))]
    texts += [side for text in texts if "=" in text for side in text.split("=")]
    return [(form_of(text), text) for text in dict.fromkeys(text.strip(" .,?") for text in texts) if text]


def _is_reducible(form: Form) -> bool:
    above, below = forms.factors(form)
    whole = [int(n) for n in above + below if isinstance(n, str) and n.isdecimal() and len(n) < 1000]
    return len(above) == len(below) == 1 and len(whole) == 2 and math.gcd(*whole) > 1


def _size(form: Form) -> int:
    if is_literal(form) or isinstance(form, str):
        return 1
    return sum(map(_size, operands(form))) + (len(form) == 2 and operator(form) not in (forms.MINUS, forms.OVER))


def _factor_count(form: Form) -> int:
    """A square counts as two factors."""
    form = unsigned(form)
    if operator(form) == POWER and str(form[2]).isdecimal():
        return int(form[2]) * _factor_count(form[1])
    if operator(form) == PRODUCT:
        return sum(map(_factor_count, forms.factors(form)[0]))
    return 1


def _term_count(form: Form) -> int:
    """A common denominator does not hide the terms above it."""
    above, _ = forms.factors(form)
    if len(above) == 1 and operator(above[0]) == SUM:
        return sum(map(_term_count, operands(above[0])))
    return 1
