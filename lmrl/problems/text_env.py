"""The short way to write an environment: `problems` (or `draw`) and `reward`."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from functools import cached_property, lru_cache
from typing import Any

import gymnasium
import numpy as np

from lmrl.errors import UserError, excerpt
from lmrl.problems.spaces import UnicodeText
from lmrl.vocabulary import Problem, Response, Reward

STREAM_LENGTH = 2**32
"""Seed `s * STREAM_LENGTH + n` is the n-th problem in the s-th way of shuffling the epochs."""


class TextEnv(gymnasium.Env[str, str]):
    """A single-step text environment. Its `env_config` is in `self.config`."""

    def __init__(self, config: Mapping[str, Any] | None = None, **settings: Any) -> None:
        self.config = {**(config or {}), **settings}
        self.observation_space = UnicodeText()
        self.action_space = UnicodeText()
        self.remarks: list[str] = []
        """What the user should know about the data; commands show these once."""
        self._next_seed: int | None = None
        self._problem: Problem | None = None
        self._ahead: Future[Reward] | None = None

    def problems(self) -> Sequence[Problem] | None:
        """A finite set, visited in shuffled epochs. Define this or `draw`."""
        return None

    def draw(self, rng: np.random.Generator) -> Problem:
        """A generated problem, which must depend on `rng` alone."""
        raise UserError(f"{type(self).__name__} must define `problems` or `draw`.")

    def reward(self, problem: Problem, response: Response) -> Reward:
        raise UserError(f"{type(self).__name__} must define `reward`.")

    def start_reward(self, problem: Problem, response: Response) -> Future[Reward] | None:
        """Optional: begin computing `reward` in the background, so that it overlaps generation."""
        return None

    def identity(self) -> Iterator[Any]:
        """Plain values that say what the problems are. A run does not resume unasked once these have changed."""
        return ((problem.prompt, problem.answer) for problem in self.problem_set or () if isinstance(problem, Problem))

    @cached_property
    def problem_set(self) -> Sequence[Problem] | None:
        problems = self.problems()
        if problems is None:
            return None
        problems = problems if isinstance(problems, Sequence) else list(problems)
        if not problems:
            raise UserError(f"{type(self).__name__} has no problems.")
        return problems

    @property
    def current_problem(self) -> Problem:
        if self._problem is None:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        return self._problem

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
        """Options: `index` picks from the finite set; `reward` is the future that `start_reward` gave."""
        super().reset(seed=seed)
        options = options or {}
        if seed is None:
            seed = self._next_seed
        if seed is None:
            seed = int(self.np_random.integers(2**30)) * STREAM_LENGTH
        self._next_seed = seed + 1
        self._ahead = options.get("reward")
        problem = self._pick(seed, options.get("index"))
        if not isinstance(problem, Problem):
            raise UserError(f"{type(self).__name__} must give lmrl.Problem objects, not {excerpt(problem)}.")
        self._problem = problem
        return problem.text, {} if isinstance(problem.prompt, str) else {"messages": [dict(m) for m in problem.prompt]}

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        response = action if isinstance(action, Response) else Response(action)
        ahead, self._ahead = self._ahead, None
        result = ahead.result() if ahead else self.reward(self.current_problem, response)
        reward, info = result if isinstance(result, tuple) else (result, {})
        return "", float(reward) if isinstance(reward, bool | np.bool_) else reward, True, False, dict(info)

    def _pick(self, seed: int, index: int | None) -> Problem:
        problems = self.problem_set
        if problems is None:
            return self.draw(np.random.default_rng(seed))
        if index is None:
            stream, position = divmod(seed, STREAM_LENGTH)
            epoch, offset = divmod(position, len(problems))
            index = int(_epoch_order(len(problems), stream, epoch)[offset])
        return problems[index]


@lru_cache(maxsize=4)
def _epoch_order(size: int, stream: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([stream, epoch]).permutation(size)
