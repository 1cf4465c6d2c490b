"""Recognises an answer that has the gold's value and still leaves the asked work undone."""

import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from lmrl.problems.formulas import formulas_in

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
    form_of,
    is_number,
    nodes,
    operands,
    operator,
    unsigned,
)
from .notation import as_latex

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


@dataclass
class Attempt:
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


def leaves_work_undone(answer: str, gold: str, problem: str, equals_gold: Callable[[str], bool]) -> bool:
    """For an answer that is known to have the gold's value."""
    whole, wanted = form_of(answer), form_of(gold)
    if _unordered(whole) == _unordered(wanted):
        return False
    if _ASKS_TO_PICK.search(problem) and any(whole == form for form, _ in _formulas(problem)):
        return False
    if _repeats_relation(whole, problem) or _is_unsolved(whole, wanted):
        return True
    attempt = Attempt(_result(whole, wanted), _result(wanted, whole), problem, equals_gold)
    return attempt.answer != attempt.gold and any(rule(attempt) for rule in RULES)


def _repeats_relation(answer: Form, problem: str) -> bool:
    """`3t − 4 = 14`, copied from the problem. Only a bare `t = 6` is an answer wherever it stands."""
    if operator(answer) not in RELATIONS or (_is_solved(answer) and any(map(_is_literal, operands(answer)))):
        return False
    return any(_unordered(answer) == _unordered(form) for form, _ in _formulas(problem))


def _is_unsolved(answer: Form, gold: Form) -> bool:
    """`3t = 18` for `t = 6`, and `2x > 6` for `x > 3` or its interval."""
    if operator(answer) == LIST:
        return any(_is_unsolved(item, gold) for item in operands(answer))
    if operator(answer) not in RELATIONS or len(_variables(answer)) != 1 or _is_solved(answer):
        return False
    if operator(gold) in RELATIONS:
        return _is_solved(gold)
    return operator(answer) != "="


def _unevaluated_arithmetic(attempt: Attempt) -> bool:
    """`15 + 3` or `36/2` for 18. A lone power, factorial or binomial is a closed form, and so is 4.5 × 10³³."""
    if not _has_arithmetic(attempt.answer) or _has_arithmetic(attempt.gold):
        return False
    return not _variables(attempt.gold) or bool(attempt.posed)


def _own_expression(attempt: Attempt) -> bool:
    """The problem's expression, in any order and with anything around it."""
    if _is_literal(attempt.answer) and not _is_reducible(attempt.answer):
        # A finished number may stand in the problem by chance, unless the task is to write it in another way.
        occurs = any(form == attempt.answer for form, _ in _formulas(attempt.problem))
        return occurs and _ASKS_TO_REWRITE.search(attempt.problem) is not None
    return any(_contains(attempt.answer, form) and not _contains(attempt.gold, form) for form in attempt.posed)


def _no_simpler(attempt: Attempt) -> bool:
    """`(x − 4)(x + 4)/(x + 4)` for `x − 4`, and `70/112` for `35/56` reduced."""
    if _is_reducible(attempt.answer) and not _is_reducible(attempt.gold):
        return any(map(_is_reducible, attempt.posed))
    size = _size(attempt.answer)
    return size >= 2 * _size(attempt.gold) and any(size >= _size(form) for form in attempt.posed)


def _wrong_shape(attempt: Attempt) -> bool:
    """A sum where factors were asked for, or brackets where they were to be multiplied out."""
    answer, gold = attempt.answer, attempt.gold
    if re.search(r"\bfactor", attempt.problem, re.IGNORECASE) and _has_brackets(gold):
        return operator(unsigned(answer)) == SUM != operator(unsigned(gold)) and bool(attempt.posed)
    if re.search(r"\b(?:expand|multiply out|distribute)", attempt.problem, re.IGNORECASE) and not _has_brackets(gold):
        return _has_brackets(answer) and bool(attempt.posed)
    return False


RULES = [_unevaluated_arithmetic, _own_expression, _no_simpler, _wrong_shape]


@lru_cache(maxsize=1024)
def _formulas(problem: str) -> list[tuple[Form, str]]:
    """Each formula of the problem, and each side of its equations."""
    texts = [formula.text for formula in formulas_in(as_latex(problem[-20_000:], in_prose=True))]
    texts += [side for text in texts if "=" in text for side in text.split("=")]
    return [(form_of(text), text) for text in dict.fromkeys(text.strip(" .,?") for text in texts) if text]


def _result(form: Form, other: Form) -> Form:
    """The side of an equation that gives the answer."""
    if operator(form) == LIST:
        return (LIST, *(_result(item, other) for item in operands(form)))
    return form[-1] if operator(form) == "=" and (operator(other) != "=" or _is_solved(form)) else form


def _unordered(form: Form) -> Form:
    return (form[0], *sorted(operands(form), key=str)) if operator(form) in ("=", LIST) else form


def _variables(form: Form) -> set[Form]:
    return {node for node in nodes(form) if isinstance(node, str) and node[:1].isalpha() and node not in ("e", "i")}


def _is_solved(relation: Form) -> bool:
    return any(isinstance(side, str) and not is_number(side) for side in operands(relation))


def _factors(form: Form) -> tuple[list[Form], list[Form]]:
    """Above and below the line."""
    form = unsigned(form)
    factors = operands(form) if operator(form) == PRODUCT else (form,)
    return [f for f in factors if operator(f) != OVER], [f[1] for f in factors if operator(f) == OVER]


def _is_literal(form: Form) -> bool:
    """A number, a fraction, a mixed number or scientific notation."""
    above, below = _factors(form)
    if operator(unsigned(form)) == MIXED:
        return True
    if len(above) == 2 and not below:
        return is_number(above[1]) and operator(above[0]) == POWER and above[0][1] == "10"
    return len(above) <= 1 and len(below) <= 1 and all(map(is_number, above + below))


def _is_reducible(form: Form) -> bool:
    above, below = _factors(form)
    whole = [int(n) for n in above + below if isinstance(n, str) and n.isdecimal() and len(n) < 1000]
    return len(above) == len(below) == 1 and len(whole) == 2 and math.gcd(*whole) > 1


def _is_plain(form: Form) -> bool:
    """Made of numbers, + − × ÷ and whole powers alone."""
    if operator(form) == POWER:
        return _is_plain(form[1]) and is_number(unsigned(form[2]))
    return is_number(form) or (
        operator(form) in (SUM, PRODUCT, OVER, MINUS, MIXED) and all(map(_is_plain, operands(form)))
    )


def _has_arithmetic(form: Form) -> bool:
    for node in nodes(form):
        if operator(node) == SUM and sum(map(_is_plain, operands(node))) > 1:
            return True
        if operator(node) == PRODUCT:
            above, below = ([f for f in factors if _is_plain(f)] for factors in _factors(node))
            powers_of_ten = sum(operator(factor) == POWER and factor[1] == "10" for factor in above)
            if len(above) - min(1, powers_of_ten) > 1 or len(below) > 1 or _divides(above, below):
                return True
    return False


def _divides(above: list[Form], below: list[Form]) -> bool:
    """A division to be carried out, as opposed to a fraction."""
    if len(above) != 1 or len(below) != 1 or not all(is_number(n) and len(n) < 1000 for n in above + below):
        return False
    top, bottom = str(above[0]), str(below[0])
    return "." in top + bottom or (int(bottom) > 0 and int(top) % int(bottom) == 0)


def _contains(whole: Form, part: Form) -> bool:
    part = unsigned(part)
    wanted = Counter(operands(part))
    is_open = operator(part) in (SUM, PRODUCT)
    return any(
        node == part or (is_open and operator(node) == operator(part) and wanted <= Counter(operands(node)))
        for node in nodes(whole)
    )


def _size(form: Form) -> int:
    if _is_literal(form) or isinstance(form, str):
        return 1
    return sum(map(_size, operands(form))) + (len(form) == 2 and operator(form) not in (MINUS, OVER))


def _has_brackets(form: Form) -> bool:
    """A sum that is multiplied by more than a number's inverse, or raised to a power."""
    return any(
        (operator(node) == POWER and operator(node[1]) == SUM and is_number(node[2]))
        or (operator(node) == PRODUCT and len(above := _factors(node)[0]) > 1 and SUM in map(operator, above))
        for node in nodes(form)
    )
