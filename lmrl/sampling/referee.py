"""Talks to one task's environment: poses its problems, collects its rewards, and holds it to the contract."""

import contextlib
import math
import numbers
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from typing import Any

import numpy as np

from lmrl.config.tasks import TRAIN, Task
from lmrl.errors import RunError, UserError, excerpt, first_line
from lmrl.problems.factory import make_env, problem_set
from lmrl.problems.text_env import STREAM_LENGTH, TextEnv
from lmrl.sampling.deadline import Overdue, deadline
from lmrl.vocabulary import Messages, Response


class EnvFailure(UserError):
    """The environment raised or hung on one problem. Unlike a broken contract, this can be skipped."""


class Referee:
    def __init__(self, task: Task, timeout_s: float | None = None) -> None:
        self.task, self._timeout_s = task, timeout_s
        self.env = make_env(task.env, task.env_config)

    def count(self) -> int:
        """The number of problems in an evaluation set."""
        problems = problem_set(self.env)
        if problems is not None:
            return min(len(problems), self.task.problems or len(problems))
        if self.task.problems is None:
            raise UserError(
                f"The environment of {self.task.name!r} has no finite set; say how many `problems` to draw."
            )
        return self.task.problems

    def pose(self, position: int) -> tuple[str, Messages | None]:
        with self._guarded(position):
            return self._reset(position)

    def posed_answer(self) -> str | list[str] | None:
        env = self.env.unwrapped
        answer = env.current_problem.answer if isinstance(env, TextEnv) else None
        is_text = all(isinstance(item, str) for item in (answer if isinstance(answer, list) else [answer]))
        return answer if is_text else None

    def posed_gold(self) -> str | None:
        """One right answer as a response would give it, where the environment has it as text or a number."""
        env = self.env.unwrapped
        answer = env.current_problem.answer if isinstance(env, TextEnv) else None
        answer = answer[0] if isinstance(answer, list) and answer and isinstance(answer[0], str) else answer
        return str(answer) if isinstance(answer, str | numbers.Real) else None

    def rewards_of(self, attempts: Sequence[tuple[int, str, Response]]) -> list[tuple[float, dict] | EnvFailure]:
        """For responses that no engine sampled, each with its problem's position and prompt."""
        outcomes: list[Any] = []
        for position, prompt, response in attempts:
            try:
                outcomes.append(self.reward(position, prompt, response, self.start_reward(position, response)))
            except EnvFailure as failure:
                outcomes.append(failure)
        return outcomes

    def start_reward(self, position: int, response: Response) -> Future | None:
        env = self.env.unwrapped
        # A wrapper may change the response before the environment sees it.
        if not isinstance(env, TextEnv) or type(env).start_reward is TextEnv.start_reward or self._is_wrapped():
            return None
        with self._guarded(position):
            self._reset(position)
            return env.start_reward(env.current_problem, response)

    def reward(self, position: int, prompt: str, response: Response, started: Future | None) -> tuple[float, dict]:
        with self._guarded(position, prompt):
            if self._reset(position, started)[0] != prompt:
                raise UserError("The environment must give the same prompt for the same seed; use `self.np_random`.")
            result: Any = self.env.step(response)
        if not isinstance(result, tuple) or len(result) != 5:
            raise UserError(
                f"`step` must return (observation, reward, terminated, truncated, info): {excerpt(result)}."
            )
        _, reward, terminated, truncated, info = result
        if not (terminated or truncated):
            raise UserError("The environment did not end after one step: `step` must return terminated=True.")
        if getattr(reward, "shape", None) == ():
            reward = reward.item()
        if not isinstance(reward, numbers.Real) or not math.isfinite(reward):
            raise UserError(f"The reward must be a finite number, but is {excerpt(reward)} for {excerpt(prompt)}.")
        plain = {
            str(key): value.item() if isinstance(value, np.generic) else value for key, value in (info or {}).items()
        }
        return float(reward), {key: value for key, value in plain.items() if isinstance(value, int | float | str)}

    def _is_wrapped(self) -> bool:
        env = self.env
        while type(env).__name__ in ("OrderEnforcing", "PassiveEnvChecker"):
            env = env.env  # type: ignore[attr-defined]
        return env is not env.unwrapped

    def _reset(self, position: int, started: Future | None = None) -> tuple[str, Messages | None]:
        arguments: dict[str, Any] = {"seed": self.task.seeds(position)[0]}
        if problem_set(self.env) is not None:
            if self.task.name == TRAIN:
                arguments["seed"] = self.task.seed * STREAM_LENGTH + position
            else:
                arguments["options"] = {"index": position}
        if started:
            arguments["options"] = arguments.get("options", {}) | {"reward": started}
        result = self.env.reset(**arguments)
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[0], str)):
            raise UserError(f"`reset` must return the prompt as a string and an info dict, not {excerpt(result)}.")
        return result[0], (result[1] or {}).get("messages")

    @contextlib.contextmanager
    def _guarded(self, position: int, prompt: str | None = None) -> Iterator[None]:
        problem = f"problem {position}" + (f" ({excerpt(prompt)})" if prompt is not None else "")
        try:
            with deadline(self._timeout_s):
                yield
        except Overdue:
            raise EnvFailure(f"The environment timed out after {self._timeout_s:g} s on {problem}.") from None
        except (UserError, RunError):
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {first_line(error)}"
            raise EnvFailure(f"The environment failed on {problem}: {cause}") from error
