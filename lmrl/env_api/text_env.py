"""The short way to write an environment: `problems` (or `draw`) and `reward`."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from functools import cached_property, lru_cache
from typing import Any, Self

import gymnasium
import numpy as np

from lmrl.concurrency import background
from lmrl.concurrency.calls import RewardCaller
from lmrl.env_api.held_models import HeldModel
from lmrl.env_api.info import CORRECT, IMAGES, LEFT_OUT, RETRIED
from lmrl.env_api.reward_values import is_missing, one_for_each, reward_and_info
from lmrl.env_api.spaces import UnicodeText
from lmrl.errors import UserError, excerpt, messages
from lmrl.files.pictures import check_pictures
from lmrl.types import Problem, Response, Reward

STREAM_LENGTH = 2**32
"""Seed `s * STREAM_LENGTH + n` is the n-th problem in the s-th way of shuffling the epochs."""
_MOST_SUBSTITUTES = 100


class TextEnv(gymnasium.Env[str, str]):
    """A single-step text environment: a prompt, one response, and a reward.

    Define `problems` for a finite set or `draw` for generated problems, and define `reward`.

    Args:
        config: The `env_config`, which is then in `self.config`.
        **settings: Further entries of it, as `gymnasium.make` passes them.

    Example:
        class Reverse(lmrl.TextEnv):
            def problems(self):
                return [lmrl.Problem(f"Spell {word} backwards.", word[::-1]) for word in ("cat", "tree")]

            def reward(self, problem, response):
                return float(problem.answer in response)
    """

    reward_runs_in: str | None = None
    """Where a blocking reward runs: "threads" or "processes". The `env_config` may set this too."""
    reward_concurrency: int | None = None
    """The most reward calls at once. The `env_config` may set this too."""
    reward_retries: int = 3
    """How often a reward that raises, or returns None or NaN, is tried again. The `env_config` may set this too."""
    reward_is_optional = False
    """lmrl sets this, before it calls `problems`, if the algorithm learns from no reward."""
    _is_sibling = False

    def __init__(self, config: Mapping[str, Any] | None = None, **settings: object) -> None:
        self.config: dict[str, Any] = {**(config or {}), **settings}
        self.observation_space = UnicodeText()
        self.action_space = UnicodeText()
        self.remarks: list[str] = []
        """What the user should know about the data. Commands show each of these once."""
        self._next_seed: int | None = None
        self._problem: Problem | None = None
        self._callers: dict[Hashable, RewardCaller] = {}
        self._reward_timeout_s: float | None = None

    # What an environment defines

    def problems(self) -> Sequence[Problem] | None:
        """Returns a finite set of problems, which training visits in shuffled epochs. Define this or `draw`."""
        return None

    def draw(self, rng: np.random.Generator) -> Problem:
        """Returns a generated problem, which must depend on `rng` alone. Define this or `problems`."""
        raise UserError(f"{type(self).__name__} must define `problems` or `draw`.")

    def reward(self, problem: Problem, response: Response) -> Reward:
        """Scores one response. It may be `async`, and calls then run concurrently.

        Args:
            problem: The problem that was posed.
            response: The model's text. It is a `str` that also knows, for example, whether it was `truncated`.

        Returns:
            A number, or a number and an `info` dict. Each number in `info` becomes the metric `env/<key>`.
        """
        if self.reward_is_optional:
            return 0.0, {CORRECT: None}
        raise UserError(f"{type(self).__name__} must define `reward` or `reward_group`.")

    def reward_group(self, problem: Problem, responses: list[Response]) -> Sequence[Reward]:
        """Scores all responses to one problem. Define this in place of `reward` to compare them. It may be `async`.

        Returns:
            For each response, what `reward` would return.
        """
        return [background.wait_if_async(self.reward(problem, response)) for response in responses]

    def why_left_out(self, problem: Problem) -> str | None:
        """Says why a problem must not be posed, for a check that is too slow to make on all problems at the start.

        lmrl counts such a problem, and takes another. It asks at every `reset`, so keep the answers.
        """
        return None

    def lazy_responses(self, problem: Problem) -> Mapping[str, str]:
        """By name, further responses that do none of the work. `lmrl audit` tries them."""
        return {}

    # What an environment can read

    @cached_property
    def problem_set(self) -> Sequence[Problem] | None:
        """The result of `problems`, which is called only once."""
        with messages.intercepted(self.remarks.append):
            problems = self.problems()
            if problems is None:
                return None
            if not isinstance(problems, Sequence):
                problems = list(problems)
        if not problems:
            raise UserError(f"{type(self).__name__} has no problems: its `problems` method must return at least one.")
        for number, problem in enumerate(problems if isinstance(problems, list | tuple) else ()):
            if isinstance(problem, Problem) and problem.images:
                check_pictures(problem.prompt, problem.images, problem.place or f"Problem {number}")
        return problems

    @property
    def current_problem(self) -> Problem:
        """The problem that the last `reset` posed."""
        if self._problem is None:
            raise gymnasium.error.ResetNeeded("Call reset() before step().")
        return self._problem

    def setting(self, name: str) -> Any:
        """The `env_config`'s entry of this name, or else the attribute."""
        return self.config.get(name, getattr(self, name))

    # For environments that hold workers or large data of their own

    def start_reward(self, problem: Problem, response: Response) -> Future[Reward] | None:
        """Begins `reward` in the background, so that it overlaps sampling. With None, `reward` is called at once."""
        caller = self._method_caller("reward")
        if caller.is_inline:
            return None
        return caller.start(problem, response)

    def start_group(self, problem: Problem, responses: list[Response]) -> Future[list[Reward]]:
        """Begins `reward_group` in the background."""
        started = self._method_caller("reward_group").start(problem, responses)
        return background.combined([started], lambda done: one_for_each(done[0], len(responses), "`reward_group`"))

    def caller_of(self, function: Callable[..., Any], key: Hashable, may_abstain: bool = False) -> RewardCaller:
        """Runs `function` as this environment's rewards are run: in the same place, with the same limits.

        If it `may_abstain`, a None or NaN in its list of rewards is no cause to call it again.
        """
        if key not in self._callers:
            runs_in = self.setting("reward_runs_in")
            concurrency = self.setting("reward_concurrency")
            is_repeated = (lambda result: result is None) if may_abstain else is_missing
            self._callers[key] = RewardCaller(
                function, runs_in, concurrency, self._reward_timeout_s, self.setting("reward_retries"), is_repeated
            )
        return self._callers[key]

    def share_with(self, sibling: Self) -> None:
        """Gives a further instance what is costly and never changes. With several turns, each episode has one."""
        sibling._is_sibling = True
        sibling.problem_set = self.problem_set
        sibling._reward_timeout_s = self._reward_timeout_s
        if self.setting("reward_runs_in") == "processes":
            sibling._callers = self._callers

    def identity(self) -> Iterator[Any]:
        """Plain values that say what the problems are. A run refuses to resume once these have changed."""
        return ((problem.prompt, problem.answer) for problem in self.problem_set or () if isinstance(problem, Problem))

    def held_models(self) -> Sequence[HeldModel]:
        """Returns the models that the reward keeps in memory, so that an engine leaves room for them."""
        return ()

    def reward_functions(self) -> Sequence[Callable[..., Any]]:
        """Returns the functions outside its class that decide the reward, so that a change in their code is noticed."""
        return [value for value in self.config.values() if callable(value)]

    def check_without_models(self, problem: Problem, responses: list[Response]) -> None:
        """Raises what scoring the responses would, as far as that shows without loading the `held_models`."""

    def may_be_costly(self) -> bool:
        """Says whether a reward may cost money or much time, as any code of the user's may."""
        return not type(self).__module__.startswith("lmrl.")

    def needs_whole_groups(self) -> bool:
        """Says whether a response's reward may depend on the other responses of its group."""
        return self.defines_reward_group

    # How lmrl scores responses

    @property
    def defines_reward_group(self) -> bool:
        """Whether a group's responses are scored together."""
        if type(self).start_group is not TextEnv.start_group and self._overrides("reward", "start_group"):
            return self._overrides("reward_group", "start_group")
        return type(self).reward_group is not TextEnv.reward_group

    def refuse_reward_group(self, feature: str) -> None:
        """Raises if the class defines `reward_group`, which this feature of the environment rules out."""
        if self.defines_reward_group:
            raise UserError(
                f"{type(self).__name__}: `reward_group` works only for episodes of a single step, so an environment "
                f"with {feature} cannot use it. Define `reward` instead."
            )

    def limit_reward_time(self, timeout_s: float | None) -> None:
        """Sets the time limit of the reward calls that run in the background."""
        self._reward_timeout_s = timeout_s

    def start_scoring(self, problem: Problem, responses: list[Response]) -> Future[list[Reward]]:
        """Begins to score: with `start_reward` for each response, or `start_group` for all.

        By default, those call `reward` and `reward_group`. lmrl's environments replace them, but a subclass's own
        `reward` or `reward_group` prevails over what it inherits.
        """
        self._problem = problem  # A reward may read `current_problem`.
        if self.defines_reward_group:
            if self._overrides("reward_group", "start_group"):
                return TextEnv.start_group(self, problem, responses)
            return self.start_group(problem, responses)
        has_own_reward = self._overrides("reward", "start_reward")
        started = []
        for response in responses:
            future = None if has_own_reward else self.start_reward(problem, response)
            if future is None:
                future = self._method_caller("reward").start(problem, response)
            started.append(future)
        return background.combined(started, list)

    def as_last_step(self, result: Reward) -> tuple[str, float, bool, bool, dict[str, Any]]:
        """Turns what a reward has returned into what `step` returns."""
        reward, info = reward_and_info(result)
        for key, caller in list(self._callers.items()):
            retried = caller.retried  # These may have been for other responses, but the mean is right.
            if retried:
                info[f"{RETRIED}{key}"] = retried
                caller.retried -= retried
        return "", reward, True, False, info

    # Gymnasium's interface

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
        """Poses the problem that the seed stands for, and returns its prompt and an `info` with any chat `messages`.

        `options={"index": i}` picks a problem of the finite set. If the problem is left out, another is posed, and
        `info["left_out"]` says why.
        """
        super().reset(seed=seed)
        options = options or {}
        seed = self._take_seed(seed)
        problem = self._pick(seed, options.get("index"))
        if not isinstance(problem, Problem):
            raise UserError(f"{type(self).__name__} must give lmrl.Problem objects, not {excerpt(problem)}.")
        info: dict[str, Any] = {}
        reason = self.why_left_out(problem)
        if reason:
            info[LEFT_OUT] = f"The problem {excerpt(problem.statement or problem.text)} is left out, since {reason}"
            problem = self._substitute(seed)
        self._problem = problem
        if not isinstance(problem.prompt, str):
            info["messages"] = [dict(message) for message in problem.prompt]
        if problem.images:
            info[IMAGES] = list(problem.images)
        return problem.text, info

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        """Rewards the response, and ends the episode."""
        response = action if isinstance(action, Response) else Response(action)
        (result,) = self.start_scoring(self.current_problem, [response]).result()
        return self.as_last_step(result)

    def close(self) -> None:
        """Frees what the environment holds. With several turns, each episode's instance is closed when it ends."""
        if self._is_sibling and self.setting("reward_runs_in") == "processes":
            return  # The workers belong to the first instance.
        for caller in self._callers.values():
            caller.close()

    def _overrides(self, method: str, inherited: str) -> bool:
        """Says whether `method` is defined in a subclass of the class that defines `inherited`."""
        for base in type(self).__mro__:
            if inherited in vars(base):
                return False
            if method in vars(base):
                return True
        return False

    def _method_caller(self, name: str) -> RewardCaller:
        if self.setting("reward_runs_in") == "processes":
            return self.caller_of(_MethodInWorker(type(self), self.config, name), name)
        return self.caller_of(getattr(self, name), name)

    def _take_seed(self, seed: int | None) -> int:
        if seed is None:
            seed = self._next_seed
        if seed is None:
            seed = int(self.np_random.integers(2**30)) * STREAM_LENGTH
        self._next_seed = seed + 1
        return seed

    def _substitute(self, seed: int) -> Problem:
        """Another problem than the seed's, which depends on the seed alone."""
        for other_seed in np.random.default_rng(seed).integers(STREAM_LENGTH, size=_MOST_SUBSTITUTES):
            problem = self._pick(int(other_seed), None)
            if not self.why_left_out(problem):
                return problem
        raise UserError(
            f"{_MOST_SUBSTITUTES} problems in a row were left out, the last since {self.why_left_out(problem)}"
        )

    def _pick(self, seed: int, index: int | None) -> Problem:
        problems = self.problem_set
        if problems is None:
            return self.draw(np.random.default_rng(seed))
        if index is None:
            stream, position = divmod(seed, STREAM_LENGTH)
            epoch, offset = divmod(position, len(problems))
            index = int(epoch_order(len(problems), stream, epoch)[offset])
        return problems[index]


class _MethodInWorker:
    """An environment's method in a worker process, which makes an instance of its own."""

    def __init__(self, env_class: type, config: dict[str, Any], method: str) -> None:
        self._class = env_class
        self._config = config
        self._method = method

    @cached_property
    def _env(self) -> TextEnv:
        if self._config:
            return self._class(self._config)
        return self._class()

    def __call__(self, *arguments: object) -> Any:
        return getattr(self._env, self._method)(*arguments)


@lru_cache(maxsize=4)
def epoch_order(size: int, stream: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([stream, epoch]).permutation(size)
