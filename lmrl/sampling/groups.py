"""The vocabulary of sampling."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class Request(NamedTuple):
    """Asks for one group. The problem and the sampling seed depend on this alone, never on who samples it."""

    task: str
    position: int


@dataclass
class Episode:
    """One response and what it earned."""

    response_ids: np.ndarray
    """As sampled: with the end token, unless the response was cut off."""
    logprobs: np.ndarray
    """Of each token, in the distribution that the sampler drew it from."""
    truncated: bool
    weights_version: int
    """The number of updates behind the weights that sampled it."""
    response: str = ""
    reward: float = 0.0
    info: dict[str, Any] = field(default_factory=dict)


@dataclass
class Group:
    request: Request
    prompt: str
    prompt_ids: np.ndarray
    episodes: list[Episode]
    short_of_room: bool = False
    """The model's context ended before the response limit."""
    answer: Any = None
    """The gold, where the environment has it as text; kept with evaluations so that they can be scored again."""


@dataclass
class Skipped:
    """A request that gave no group."""

    request: Request
    counter: str
    """`prompts_too_long` or `env_errors`."""
    message: str
