"""Compares inequalities with intervals, as the sets of numbers that they describe."""

from typing import Any

import sympy
from sympy import Basic


def same_set(gold: Basic, answer: Basic, gold_text: str, answer_text: str) -> bool:
    if not any(isinstance(side, sympy.Basic) and side.has(sympy.core.relational.Relational) for side in (gold, answer)):
        return False
    first, second = _as_set(gold, gold_text), _as_set(answer, answer_text)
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
