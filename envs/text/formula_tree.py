"""Computes a formula from its syntax tree. Nothing in the text is ever executed."""

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any

_MAX_CHARACTERS = 5000
_OPERATORS: dict[type, Any] = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_OPERATORS |= {ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod}
_OPERATORS |= {ast.USub: operator.neg, ast.UAdd: operator.pos}


def evaluate(
    text: str,
    number: Callable[[Any], Any],
    name: Callable[[str], Any],
    functions: Mapping[str, Callable[..., Any]],
    power: Callable[[Any, Any], Any] = operator.pow,
    check: Callable[[Any], Any] = lambda value: value,
) -> Any:
    """Raises `ValueError` for anything but numbers, names, arithmetic and calls of `functions`."""
    operators: dict[type, Any] = _OPERATORS | {ast.Pow: power}

    def value_of(node: ast.AST) -> Any:
        match node:
            case ast.Constant(value=int() | float() as value):
                return check(number(value))
            case ast.Name(id=identifier):
                return name(identifier)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in operators:
                return operators[type(op)](value_of(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in operators:
                return check(operators[type(op)](value_of(left), value_of(right)))
            case ast.Call(func=ast.Name(id=identifier), args=arguments, keywords=[]) if identifier in functions:
                return check(functions[identifier](*map(value_of, arguments)))
        raise ValueError(f"{ast.unparse(node)[:40]} is not arithmetic")

    if len(text) > _MAX_CHARACTERS:
        raise ValueError("the formula is too long")
    try:
        return value_of(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError("this is not a formula") from None
