"""The base of an environment that only passes each problem on to one of its parts, as `lmrl/Mix-v0` does."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import gymnasium

from lmrl.env_api.factory import EnvSpec
from lmrl.env_api.text_env import TextEnv


class Router(TextEnv):
    """An environment that is made of others. lmrl poses and scores each problem in the part that `route` names."""

    part_specs: dict[str, tuple[EnvSpec, dict[str, Any]]]
    """By name, each part's `env` and `env_config`."""
    weights: dict[str, float]

    def part(self, name: str) -> gymnasium.Env:
        """Returns the part of this name."""
        raise NotImplementedError

    def route(self, seed: int, options: dict[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
        """Returns the name of the part that gets this `reset`, and the arguments of that part's `reset`."""
        raise NotImplementedError

    def label_info(self, name: str, reward: float, info: dict[str, Any]) -> dict[str, Any]:
        """Adds to a part's `info` what tells the parts apart in the metrics."""
        raise NotImplementedError


class Leaf(NamedTuple):
    """An environment that has no parts."""

    names: tuple[str, ...]
    """The parts that lead to it, from the outermost environment on."""
    share: float
    """Its share of the training problems."""
    env: gymnasium.Env


def find_leaves(env: gymnasium.Env) -> Iterator[Leaf]:
    """Yields the environments that pose this one's problems. Unless it is a router, that is only itself."""
    router = env.unwrapped
    if not isinstance(router, Router):
        yield Leaf((), 1.0, env)
        return
    total = sum(router.weights.values())
    for name, weight in router.weights.items():
        for leaf in find_leaves(router.part(name)):
            yield Leaf((name, *leaf.names), leaf.share * weight / total, leaf.env)


def take_turns(weights: Sequence[float], position: int) -> tuple[int, int]:
    """Returns whose turn it is at this position, and how many turns it has had.

    Part j's k-th turn comes at the time (k + ½) / wⱼ.
    """
    time = max(0, position - len(weights)) / sum(weights)
    counts = [math.floor(time * weight + 0.5) for weight in weights]
    while True:
        part = min(range(len(weights)), key=lambda j: (counts[j] + 0.5) / weights[j])
        if sum(counts) == position:
            return part, counts[part]
        counts[part] += 1


def counts_positions(env: gymnasium.Env) -> bool:
    """Says whether training must reset the environment with consecutive seeds, as whole epochs and turns need."""
    inner = env.unwrapped
    return isinstance(inner, Router) or (isinstance(inner, TextEnv) and inner.problem_set is not None)
