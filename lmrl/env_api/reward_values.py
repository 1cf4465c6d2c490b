"""Reads the forms in which a reward function may return its result."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, cast

from lmrl.errors import InvalidReward, UserError, excerpt


def plain_number(value: object) -> object:
    """The Python number in a NumPy scalar, or in an array or tensor of one element. Any other value stays as it is."""
    shape = getattr(value, "shape", None)
    if isinstance(shape, tuple) and math.prod(shape) == 1 and hasattr(value, "item"):
        return value.item()
    return value


def finite_reward(value: object, what: str) -> float:
    """The reward as a float. `what` names it in the error."""
    number = plain_number(value)
    if isinstance(number, numbers.Real) and math.isfinite(number):
        return float(number)
    message = f"{what} must be a finite number, but is {excerpt(number)}."
    if number is None or isinstance(number, numbers.Real):
        raise InvalidReward(message)
    raise UserError(message)


def reward_and_info(result: object, what: str = "A reward") -> tuple[Any, dict[str, Any]]:
    """The reward and its `info`, from a number, a number and a dict, or a dict with `reward` or `score`."""
    if isinstance(result, Mapping):
        key = next((key for key in ("reward", "score") if key in result), None)
        if key is None:
            raise UserError(f"{what} is a dict, and so needs the key 'reward' or 'score'. Got {excerpt(result)}.")
        result = result[key], {name: value for name, value in result.items() if name != key}
    reward, info = result if isinstance(result, tuple) and len(result) == 2 else (result, {})
    if not isinstance(info, Mapping):
        raise UserError(
            f"{what} returns {excerpt(result)}. In a pair, the second must be a dict, such as {{'why': …}}."
        )
    reward = plain_number(reward)
    return float(reward) if isinstance(reward, bool) else reward, dict(info)


def is_missing(result: object) -> bool:
    """Whether a reward is None or NaN, in any of its forms, or one of a group's rewards is."""
    is_pair = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)
    if (isinstance(result, list | tuple) and not is_pair) or getattr(result, "ndim", 0) > 0:
        return any(map(is_missing, cast(Iterable, result)))
    if isinstance(result, Mapping) and result.keys().isdisjoint(["reward", "score"]):
        return False
    reward, _ = reward_and_info(result)
    return reward is None or (isinstance(reward, float) and math.isnan(reward))


def one_for_each(results: object, count: int, name: str) -> list[Any]:
    """The list of `count` rewards that the function `name` returned for a group."""
    if getattr(results, "ndim", 0):  # An array or a tensor, also of the shape [count, 1].
        results = [plain_number(row) for row in cast(Iterable, results)]
    elif count == 1 and hasattr(results, "item"):
        results = [plain_number(results)]
    if not isinstance(results, list | tuple) or len(results) != count:
        raise UserError(
            f"{name} must return a list with a reward for each of {count} responses. Got {excerpt(results)}."
        )
    return list(results)
