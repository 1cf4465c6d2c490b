"""`lmrl/Calculator-v0`: `lmrl/Math-v0` with a calculator tool."""

import math
import operator
from collections.abc import Callable
from fractions import Fraction

from lmrl import ToolEnv

from .math_env import MathEnv, MathSettings
from .text.formula_tree import evaluate

_MAX_BITS = 10_000
_Number = Fraction | float


def calculator(expression: str) -> str:
    """Evaluates + - * / // % ^, brackets, pi, e, sqrt, log, exp, sin, cos, tan, factorial, comb and gcd.

    Args:
        expression: such as (2 + 3) * 4 / 7
    """
    value = evaluate(expression.replace("^", "**"), _number, _name, _FUNCTIONS, _power, _bounded)
    if isinstance(value, float):
        return f"{value:.12g}"
    if value.denominator == 1:
        return str(value)
    return f"{value} = {float(value):.12g}"


def _number(value: int | float) -> Fraction:
    return Fraction(str(value))


def _name(name: str) -> float:
    if name not in ("pi", "e"):
        raise ValueError(f"{name} is not known")
    return getattr(math, name)


def _bounded(value: _Number | complex) -> _Number:
    if isinstance(value, complex):
        raise ValueError("the result is not real")
    if not isinstance(value, float) and max(value.numerator.bit_length(), value.denominator.bit_length()) > _MAX_BITS:
        raise OverflowError("the number is too large")
    return value


def _power(base: _Number, exponent: _Number) -> _Number | complex:
    bits = max(Fraction(base).numerator.bit_length(), Fraction(base).denominator.bit_length())
    if max(exponent, -exponent) * bits > 100 * _MAX_BITS:
        raise OverflowError("the number is too large")
    return operator.pow(base, exponent)


def _on_whole_numbers(function: Callable[..., int], limit: float) -> Callable[..., int]:
    def checked(*values: _Number) -> int:
        if any(value != int(value) or not -limit <= value <= limit for value in values):
            raise ValueError(f"{function.__name__} takes whole numbers up to {limit}")
        return function(*map(int, values))

    return checked


_FUNCTIONS = {name: getattr(math, name) for name in ("sqrt", "log", "exp", "sin", "cos", "tan", "floor", "ceil")}
_FUNCTIONS |= {name: _on_whole_numbers(getattr(math, name), 5000) for name in ("factorial", "comb")}
_FUNCTIONS |= {"abs": abs, "gcd": _on_whole_numbers(math.gcd, math.inf)}


class CalculatorSettings(MathSettings):
    """The `env_config` of `CalculatorEnv`."""

    tool_timeout_s: float = ToolEnv.tool_timeout_s
    max_tool_output: int = ToolEnv.max_tool_output


class CalculatorEnv(ToolEnv, MathEnv):
    """`MathEnv` with a calculator that the model may call before it answers."""

    tools = [calculator]
    settings_class = CalculatorSettings
