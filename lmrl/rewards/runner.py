"""Calls one task's environment for prompts and rewards, under a time limit, and checks what it returns.

A single-step response is rewarded like this:

1. `opening` resets the environment to get the prompt.
2. As each response ends, `start_reward` begins `TextEnv.reward` in the background, if it is async or has workers.
   For `TextEnv.reward_group`, `start_group` does so once the group is whole.
3. `single_step` resets the environment to the same problem and calls `step`, which returns that result, or else
   calls `TextEnv.reward` there and then.

In both cases the call itself is made by `RewardCaller.start` in `concurrency/calls.py`. One environment serves many
problems in turn, so it is reset before every call. "Posed" refers to the problem of the last reset.

`episodes.py` makes these calls for one group, and `sampling/sampler.py` drives that.
"""

import contextlib
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

import gymnasium

from lmrl.concurrency import background
from lmrl.concurrency.deadline import DeadlineExceeded, deadline
from lmrl.concurrency.own_thread import OwnThread
from lmrl.config.tasks import TRAIN, Task
from lmrl.env_api.factory import is_wrapped, make_env, problem_set
from lmrl.env_api.text_env import STREAM_LENGTH, TextEnv
from lmrl.errors import InvalidReward, RunError, UserError, excerpt, first_line
from lmrl.errors.user_frames import failed_response, with_frames_of
from lmrl.rewards.adapters import HeldModel, adapter_of
from lmrl.rewards.contract import EnvFailure, ProblemLeftOut, ResetResult, StepResult, read_opening, read_step
from lmrl.types import ChosenPosition, Messages, Response

_SHOWN_CHARACTERS = 4000
_MOST_LEFT_OUT = 100


class Instance(NamedTuple):
    """An environment that serves one episode at a time, and the thread in which it is created, used and closed."""

    env: gymnasium.Env
    thread: OwnThread

    def run(self, function: Callable[[], Any]) -> Any:
        return self.thread.submit(function).result()

    def close(self) -> None:
        with contextlib.closing(self.thread):
            self.run(self.env.close)


class RewardRunner:
    """Owns one task's environment. A problem is named by its `position` in the task's stream of problems."""

    def __init__(self, task: Task, timeout_s: float | None = None) -> None:
        self.task, self.timeout_s = task, timeout_s
        self.env = make_env(task.env, task.env_config, needs_reward=task.needs_reward)
        self._adapter = adapter_of(self.env)
        self._adapter.limit_rewards(timeout_s)
        self._spare: list[Instance] = []
        self._dropped: list[Instance] = []
        self._in_use: dict[OwnThread, tuple[Instance, int]] = {}
        """Each with the position of its problem."""

    def close(self) -> None:
        for instance in [*self._spare, *self._dropped, *(each for each, _ in self._in_use.values())]:
            instance.close()
        self.env.close()

    @property
    def reward_models(self) -> list[HeldModel]:
        return self._adapter.reward_models

    @property
    def may_be_costly(self) -> bool:
        return self._adapter.may_be_costly

    @property
    def leaves_problems_out(self) -> bool:
        return self._adapter.leaves_problems_out

    @property
    def smallest_group(self) -> int:
        """How many copies of a response must be rewarded to learn its reward."""
        return self.task.samples if self._adapter.needs_whole_groups else 1

    def count(self) -> int:
        """The number of problems in an evaluation set."""
        problems = problem_set(self.env)
        if problems is not None:
            return min(len(problems), self.task.problems or len(problems))
        if self.task.problems is None:
            raise UserError(
                f"The environment of {self.task.name!r} has no finite set of problems. Say how many to draw, with the "
                "evaluation set's `problems` setting or with --limit."
            )
        return self.task.problems

    # Problems

    def opening(self, position: int) -> ResetResult:
        """Poses a problem, and returns its prompt, chat messages and tools."""
        with self._as_env_call(position):
            opening = self._reset(self.env, position)
        if opening.tools and self.task.max_turns == 1:
            raise UserError("The environment has tools, which need env_runners.max_turns (--max-turns) above 1.")
        return opening

    def first_opening(self) -> tuple[int, ResetResult]:
        """The position and the opening of the first problem that is not left out."""
        for position in range(_MOST_LEFT_OUT):
            with contextlib.suppress(ProblemLeftOut):
                return position, self.opening(position)
        return _MOST_LEFT_OUT, self.opening(_MOST_LEFT_OUT)

    def pose(self, position: int) -> tuple[str, Messages | None]:
        """As `opening`, without the tools."""
        return self.opening(position)[:2]

    def posed_answer(self) -> str | list[str] | None:
        """The answer of the problem that was last posed, if it is text or a list of texts."""
        answer = self._adapter.posed_answer
        is_text = all(isinstance(item, str) for item in (answer if isinstance(answer, list) else [answer]))
        return answer if is_text else None

    def posed_lazy_responses(self) -> Mapping[str, str]:
        return self._adapter.posed_lazy_responses

    def posed_gold(self) -> str | None:
        """One right answer as a response would give it, where the environment has it as text or a number."""
        answer = self._adapter.posed_answer
        answer = answer[0] if isinstance(answer, list) and answer and isinstance(answer[0], str) else answer
        return str(answer) if isinstance(answer, str | numbers.Real) else None

    @property
    def posed_a_dialogue(self) -> bool:
        """Whether each episode needs an instance of its own. One instance serves all single steps."""
        if self._adapter.has_one_step and not is_wrapped(self.env):
            return False
        return self.task.max_turns > 1 or background.is_async(self.env.unwrapped.step)

    # Single steps

    @property
    def rewards_groups(self) -> bool:
        return self._adapter.rewards_groups

    def start_reward(self, position: int, response: Response) -> Future | None:
        """A future of the reward, if the environment can compute it in the background."""
        # A wrapper may change the response before the environment sees it.
        if not self._adapter.starts_rewards or is_wrapped(self.env):
            return None
        with self._as_env_call(position):
            prompt = self._reset(self.env, position).prompt
        with self._as_env_call(position, prompt, [response]):
            return self._adapter.start_posed_reward(response)

    def start_group(self, position: int, responses: Sequence[Response]) -> Future | None:
        """A future of all their rewards, where the environment rewards a group as a whole."""
        if not self.rewards_groups:
            return None
        with self._as_env_call(position):
            prompt = self._reset(self.env, position).prompt
        with self._as_env_call(position, prompt, responses):
            return self._adapter.start_posed_group(list(responses))

    def single_step(self, position: int, prompt: str, response: Response, started: Future | None) -> StepResult:
        """Rewards one response. `started` is what `start_reward` returned for it."""
        with self._as_env_call(position, prompt, [response]):
            self._reset(self.env, position, started=started, prompt=prompt)
            step = read_step(background.settled(self.env.step(response)), prompt)
            if not step.ends:
                raise UserError(_NOT_ENDED)
        return step

    def result_of(self, position: int, prompt: str, future: Future, responses: Sequence[str] = ()) -> Any:
        """Waits for a reward that was started, and reports its failure as the environment's."""
        with self._as_env_call(position, prompt, responses):
            return future.result()

    # Episodes of several turns

    def take_instance(self, position: int, prompt: str) -> Instance:
        """An environment for one episode alone, reset to this problem. Return it with `give_back` or `discard`."""
        instance = self._spare.pop() if self._spare else self._new_instance()
        self._in_use[instance.thread] = instance, position
        try:
            with self._as_env_call(position, prompt):
                instance.run(partial(self._reset, instance.env, position, prompt=prompt))
        except BaseException:
            self.discard(instance)
            raise
        return instance

    def _new_instance(self) -> Instance:
        task, thread = self.task, OwnThread()
        try:
            env = thread.submit(partial(make_env, task.env, task.env_config, self.env, task.needs_reward)).result()
        except BaseException:
            thread.close()
            raise
        return Instance(env, thread)

    def give_back(self, instance: Instance) -> None:
        """After an episode has ended. A `TextEnv` is closed, since its `reset` knows nothing of what its tools keep."""
        _, position = self._in_use.pop(instance.thread)
        if _is_for_one_episode(instance.env):
            with self._as_env_call(position):
                instance.close()
        else:
            self._spare.append(instance)

    def discard(self, instance: Instance) -> None:
        """Closes the environment of a dropped episode. If that fails too, only the first failure is reported."""
        _, position = self._in_use.pop(instance.thread)
        if _shares_in_its_own_way(instance.env):
            instance.thread.close()
            self._dropped.append(instance)
            return
        with contextlib.suppress(UserError), self._as_env_call(position):
            instance.close()

    def start_step(self, instance: Instance, response: Response) -> Future:
        """Begins `env.step` in the background. `finish_step` reads the result."""
        env, thread = instance
        blocks = not background.is_async(env.unwrapped.step)
        step = partial(env.step, response)
        return background.start(background.call(step, self.timeout_s, blocks, None if thread.is_lent else thread))

    def finish_step(self, position: int, prompt: str, started: Future, response: str | None = None) -> StepResult:
        """Waits for a step that `start_step` began. `response` is for the message, should the step have failed."""
        with self._as_env_call(position, prompt, [] if response is None else [response]):
            step = read_step(started.result(), prompt)
            if not step.ends and self.task.max_turns == 1:
                raise UserError(_NOT_ENDED)
        return step

    # Responses that no engine sampled

    def reward(self, position: int, prompt: str, response: Response, started: Future | None) -> tuple[float, dict]:
        """As `single_step`, but returns only the reward and its `info`."""
        step = self.single_step(position, prompt, response, started)
        return step.reward, step.info

    def replay(self, position: int, prompt: str, responses: Iterable[Response]) -> list[StepResult]:
        """One episode, with a step for each response. It ends by itself, or is cut off when the responses do."""
        instance, steps = self.take_instance(position, prompt), []

        def step_with(response: Response) -> StepResult:
            return self.finish_step(position, prompt, self.start_step(instance, response), response)

        try:
            for response in responses:
                steps.append(step_with(response))
                if steps[-1].ends:
                    break
            if steps and steps[-1].rewards_cut_off:
                last, closing = steps[-1], step_with(Response("", truncated=True))
                steps[-1] = last._replace(reward=last.reward + closing.reward, info=last.info | closing.info)
        except BaseException:
            self.discard(instance)
            raise
        self.give_back(instance)
        return steps

    def rewards_of(self, position: int, prompt: str, responses: Sequence[Response]) -> list[tuple[float, dict]]:
        """The reward and `info` of each response in one group of single steps."""
        group = self.start_group(position, responses)
        if group:
            rewards = self.result_of(position, prompt, group, responses)
            started: list[Any] = [background.finished(each) for each in rewards]
        else:
            started = [self.start_reward(position, response) for response in responses]
        return [self.reward(position, prompt, *pair) for pair in zip(responses, started, strict=True)]

    def try_rewards(self, position: int, prompt: str, response: Response) -> None:
        """Raises what rewarding this response would, as far as that shows without loading a reward model."""
        responses = [response] * self.smallest_group
        with self._as_env_call(position, prompt, responses):
            self._reset(self.env, position)
            if check := self._adapter.start_posed_check(responses):
                check.result()
                return
        self.rewards_of(position, prompt, responses)

    def _reset_arguments(self, position: int) -> dict[str, Any]:
        if isinstance(position, ChosenPosition):
            return {"seed": self.task.seeds(position)[0], "options": {"index": position.index}}
        if self._adapter.counts_positions and self.task.name == TRAIN:
            return {"seed": self.task.seed * STREAM_LENGTH + position}
        index = {} if problem_set(self.env) is None else {"options": {"index": position}}
        return {"seed": self.task.seeds(position)[0], **index}

    def _reset(
        self, env: gymnasium.Env, position: int, started: Future | None = None, prompt: str | None = None
    ) -> ResetResult:
        """`started` is a reward under way, which the next `step` returns. The environment must give `prompt` again."""
        arguments = self._reset_arguments(position)
        if started:
            arguments["options"] = arguments.get("options", {}) | {"reward": started}
        opening = read_opening(background.settled(env.reset(**arguments)))
        if prompt is not None and opening.prompt != prompt:
            raise UserError(
                "The environment must give the same prompt for the same seed. Use `self.np_random` for all of its "
                "random choices."
            )
        return opening

    def timed_out(self, position: int, prompt: str | None) -> EnvFailure:
        failure = self._failure(position, prompt, f"timed out after {self.timeout_s:g} s")
        failure.is_timeout = True
        return failure

    def _failure(self, position: int, prompt: str | None, what: str, cause: str = "") -> EnvFailure:
        problem = f"problem {position}" + (f" ({excerpt(prompt)})" if prompt is not None else "")
        return EnvFailure(f"{self._part(position)}The environment {what} on {problem}{cause or '.'}")

    def _part(self, position: int) -> str:
        name = self._adapter.part_name(**self._reset_arguments(position))
        return f"In the part {name!r}: " if name else ""

    @contextlib.contextmanager
    def _as_env_call(self, position: int, prompt: str | None = None, responses: Sequence[str] = ()) -> Iterator[None]:
        """Applies the time limit, and turns an exception of the environment into an `EnvFailure`."""
        try:
            with deadline(self.timeout_s):
                yield
        except DeadlineExceeded as error:
            raise _with_details(self.timed_out(position, prompt), error, prompt, responses) from None
        except (RunError, ProblemLeftOut):
            raise
        except InvalidReward as error:
            failure = self._failure(position, prompt, "failed", f": {error}")
            raise _with_details(failure, error, prompt, responses) from error
        except UserError as error:
            if part := self._part(position):
                raise UserError(f"{part}{error}") from None
            raise
        except (Exception, SystemExit) as error:
            failure = self._failure(position, prompt, "failed", f": {type(error).__name__}: {first_line(error)}")
            failure.is_timeout = isinstance(error, TimeoutError)
            raise _with_details(failure, error, prompt, responses) from error


def _with_details(
    failure: EnvFailure, cause: BaseException, prompt: str | None, responses: Sequence[str]
) -> EnvFailure:
    """Adds what the user needs to reproduce it, as notes: their own frames, the problem and the response."""
    with_frames_of(cause, failure)
    if prompt is not None:
        failure.add_note(f"Problem: {excerpt(prompt, _SHOWN_CHARACTERS)}")
    culprit = failed_response(cause)
    responses = responses if culprit is None else [culprit]
    for number, response in enumerate(responses, 1):
        title = "Response" if len(responses) == 1 else f"Response {number} of {len(responses)}"
        failure.add_note(f"{title}: {excerpt(str(response), _SHOWN_CHARACTERS // len(responses))}")
    return failure


def _is_for_one_episode(env: gymnasium.Env) -> bool:
    """A plain Gymnasium environment is used again, since there `reset` must begin anew and creating may be slow."""
    return isinstance(env.unwrapped, TextEnv) and not _shares_in_its_own_way(env)


def _shares_in_its_own_way(env: gymnasium.Env) -> bool:
    """With a `share_with` of the user's, closing one instance might close what the others still use."""
    share_with = getattr(type(env.unwrapped), "share_with", None)
    return share_with is not None and not share_with.__module__.startswith("lmrl.")


_NOT_ENDED = (
    "The environment did not end after one step: `step` must return terminated=True. "
    "For episodes of several turns, set env_runners.max_turns (--max-turns)."
)
