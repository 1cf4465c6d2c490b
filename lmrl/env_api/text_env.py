"""The short way to write an environment: `problems` (or `draw`) and `reward`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from functools import cached_property, lru_cache
from typing import Any

import gymnasium
import numpy as np

from lmrl.concurrency import background
from lmrl.concurrency.calls import RewardCaller, one_for_each, reward_and_info
from lmrl.env_api.spaces import UnicodeText
from lmrl.errors import UserError, excerpt
from lmrl.types import Problem, Response, Reward

STREAM_LENGTH = 2**32
"""Seed `s * STREAM_LENGTH + n` is the n-th problem in the s-th way of shuffling the epochs."""


class TextEnv(gymnasium.Env[str, str]):
    """A single-step text environment. Its `env_config` is in `self.config`."""

    reward_runs_in: str | None = None
    """For a blocking reward: "threads" or "processes". The `env_config` may set this too, and the next."""
    reward_concurrency: int | None = None
    """The most calls at once."""

    def __init__(self, config: Mapping[str, Any] | None = None, **settings: Any) -> None:
        self.config = {**(config or {}), **settings}
        self.observation_space = UnicodeText()
        self.action_space = UnicodeText()
        self.remarks: list[str] = []
        """What the user should know about the data; commands show these once."""
        self._next_seed: int | None = None
        self._problem: Problem | None = None
        self._ahead: Future[Reward] | None = None
        self._callers: dict[Any, RewardCaller] = {}
        self._reward_timeout_s: float | None = None

    def problems(self) -> Sequence[Problem] | None:
        """A finite set, visited in shuffled epochs. Define this or `draw`."""
        return None

    def draw(self, rng: np.random.Generator) -> Problem:
        """A generated problem, which must depend on `rng` alone."""
        raise UserError(f"{type(self).__name__} must define `problems` or `draw`.")

    def reward(self, problem: Problem, response: Response) -> Reward:
        """May be `async`."""
        raise UserError(f"{type(self).__name__} must define `reward` or `reward_group`.")

    def reward_group(self, problem: Problem, responses: list[Response]) -> Sequence[Reward]:
        """In place of `reward`, for rewards that compare a group's responses. May be `async`."""
        return [background.settled(self.reward(problem, response)) for response in responses]

    def start_reward(self, problem: Problem, response: Response) -> Future[Reward] | None:
        """Optional: begin computing `reward` in the background, so that it overlaps generation."""
        caller = self._method_caller("reward")
        return None if caller.is_inline else caller.start(problem, response)

    def start_group(self, problem: Problem, responses: list[Response]) -> Future[list[Reward]]:
        started = self._method_caller("reward_group").start(problem, responses)
        return background.combined([started], lambda done: one_for_each(done[0], len(responses), "`reward_group`"))

    def setting(self, name: str) -> Any:
        return self.config.get(name, getattr(self, name))

    def caller_of(self, function: Callable[..., Any], key: Any) -> RewardCaller:
        """Runs `function` as this environment's rewards are run: in the same place, with the same limits."""
        if key not in self._callers:
            limits = self.setting("reward_runs_in"), self.setting("reward_concurrency"), self._reward_timeout_s
            self._callers[key] = RewardCaller(function, *limits)
        return self._callers[key]

    def _method_caller(self, name: str) -> RewardCaller:
        in_processes = self.setting("reward_runs_in") == "processes"
        return self.caller_of(_Rebuilt(type(self), self.config, name) if in_processes else getattr(self, name), name)

    def close(self) -> None:
        for caller in self._callers.values():
            caller.close()

    # What a runner asks and tells. An environment that is made of others passes these on.

    def limit_rewards(self, timeout_s: float | None) -> None:
        self._reward_timeout_s = timeout_s

    def share_with(self, sibling: Any) -> None:
        """Gives another instance what is costly and never changes, when each episode has one of its own."""
        sibling.problem_set = self.problem_set
        sibling.limit_rewards(self._reward_timeout_s)
        if self.setting("reward_runs_in") == "processes":
            sibling._callers = self._callers

    def part_name(self, *, seed: int, options: dict[str, Any] | None = None) -> str | None:
        return None

    @property
    def counts_positions(self) -> bool:
        """Whether training's seeds must be consecutive."""
        return self.problem_set is not None

    @property
    def has_one_step(self) -> bool:
        return type(self).step is TextEnv.step

    @property
    def rewards_groups(self) -> bool:
        return type(self).reward_group is not TextEnv.reward_group

    @property
    def starts_rewards(self) -> bool:
        is_own = type(self).start_reward is not TextEnv.start_reward
        return not self.rewards_groups and (is_own or not self._method_caller("reward").is_inline)

    @property
    def posed_answer(self) -> Any:
        return self.current_problem.answer

    def start_posed_reward(self, response: Response) -> Future[Reward] | None:
        return self.start_reward(self.current_problem, response)

    def start_posed_group(self, responses: list[Response]) -> Future[list[Reward]] | None:
        return self.start_group(self.current_problem, responses)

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
        seed = self._take_seed(seed)
        self._ahead = options.get("reward")
        problem = self._pick(seed, options.get("index"))
        if not isinstance(problem, Problem):
            raise UserError(f"{type(self).__name__} must give lmrl.Problem objects, not {excerpt(problem)}.")
        self._problem = problem
        return problem.text, {} if isinstance(problem.prompt, str) else {"messages": [dict(m) for m in problem.prompt]}

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        response = action if isinstance(action, Response) else Response(action)
        ahead, self._ahead = self._ahead, None
        reward, info = reward_and_info(ahead.result() if ahead else self._reward_now(response))
        return "", reward, True, False, info

    def _reward_now(self, response: Response) -> Reward:
        if self.rewards_groups:
            return self.start_group(self.current_problem, [response]).result()[0]
        return self._method_caller("reward").start(self.current_problem, response).result()

    def _take_seed(self, seed: int | None) -> int:
        if seed is None:
            seed = self._next_seed
        if seed is None:
            seed = int(self.np_random.integers(2**30)) * STREAM_LENGTH
        self._next_seed = seed + 1
        return seed

    def _pick(self, seed: int, index: int | None) -> Problem:
        problems = self.problem_set
        if problems is None:
            return self.draw(np.random.default_rng(seed))
        if index is None:
            stream, position = divmod(seed, STREAM_LENGTH)
            epoch, offset = divmod(position, len(problems))
            index = int(_epoch_order(len(problems), stream, epoch)[offset])
        return problems[index]


class _Rebuilt:
    """An environment's method in a worker process, which makes an instance of its own."""

    def __init__(self, env_class: type, config: dict[str, Any], method: str) -> None:
        self._class, self._config, self._method = env_class, config, method

    @cached_property
    def _env(self) -> Any:
        return self._class(self._config) if self._config else self._class()

    def __call__(self, *arguments: Any) -> Any:
        return getattr(self._env, self._method)(*arguments)


@lru_cache(maxsize=4)
def _epoch_order(size: int, stream: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([stream, epoch]).permutation(size)
