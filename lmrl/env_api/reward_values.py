"""Reads the forms in which a reward function may return its result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lmrl.errors import UserError, excerpt


def reward_and_info(result: object) -> tuple[Any, dict[str, Any]]:
    """The reward and its `info`, from a number, a number and a dict, or a dict with `reward` or `score`."""
    if isinstance(result, Mapping):
        key = next((key for key in ("reward", "score") if key in result), None)
        if key is None:
            raise UserError(f"A reward that is a dict needs the key 'reward' or 'score', unlike {excerpt(result)}.")
        result = result[key], {name: value for name, value in result.items() if name != key}
    reward, info = result if isinstance(result, tuple) and len(result) == 2 else (result, {})
    return float(reward) if isinstance(reward, bool | np.bool_) else reward, dict(info)


def one_for_each(results: object, count: int, name: str) -> list[Any]:
    """The list of `count` rewards that the function `name` returned for a group."""
    results = results.tolist() if hasattr(results, "tolist") else results
    if not isinstance(results, list | tuple) or len(results) != count:
        raise UserError(f"{name} must return a list with a reward for each of {count} responses: {excerpt(results)}.")
    return list(results)
