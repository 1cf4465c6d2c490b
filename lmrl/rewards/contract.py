"""Reads what an environment's `reset` and `step` return, and says so where that breaks the contract."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium

from lmrl.concurrency import background
from lmrl.env_api.info import CONTEXT, IMAGES, LEFT_OUT, REWARDS_CUT_OFF, RUN_AGENT
from lmrl.env_api.reward_values import finite_reward, plain_number
from lmrl.env_api.router import Router
from lmrl.env_api.text_env import TextEnv
from lmrl.errors import UserError, excerpt
from lmrl.files.pictures import check_pictures
from lmrl.rewards.failures import Place, ProblemLeftOut
from lmrl.types import Messages, Problem
from lmrl.types.pictures import Image, digest_images


class Opening(NamedTuple):
    """What `reset` returned, once it has been checked."""

    prompt: str
    messages: Messages | None
    tools: Sequence[dict[str, Any]]
    run_agent: Callable[..., Any] | None
    """If it is given, the model is prompted by that agent, and not with `prompt`."""
    images: Sequence[Image]

    @property
    def asked(self) -> str | Messages:
        """The messages if there are any, and otherwise the prompt."""
        return self.messages or self.prompt

    @property
    def pictures_digest(self) -> str | None:
        """What tells problems with the same text apart, if they have pictures."""
        return digest_images(self.images) if self.images else None


@dataclass(frozen=True)
class Posed:
    """A problem that has been posed, with all that is needed to score responses to it."""

    place: Place
    opening: Opening
    problem: Problem | None
    """None for a plain Gymnasium environment."""
    reset_arguments: dict[str, Any]
    """They pose this problem in the task's environment."""
    routers: Sequence[Router]
    """The mixes that it has passed through, from the outermost on."""
    env: gymnasium.Env
    """The environment that has posed it, which in a mix is a part."""
    env_arguments: dict[str, Any]
    """They pose this problem in `env`."""
    scorer: TextEnv | None
    """That environment, if its responses can be scored without calling `step`."""
    is_dialogue: bool
    """Whether each episode needs an instance of the environment to itself."""

    @property
    def source_row(self) -> str | None:
        """Where the problem comes from, if it says so."""
        return self.problem.place if self.problem else None

    @property
    def scores_groups(self) -> bool:
        """Whether the responses of a group are scored in one call."""
        return self.scorer is not None and self.scorer.defines_reward_group

    @property
    def answer(self) -> str | list[str] | None:
        """The problem's answer, if it is text or a list of texts."""
        answer = self.problem.answer if self.problem else None
        items = answer if isinstance(answer, list) else [answer]
        if all(isinstance(item, str) for item in items):
            return answer
        return None

    @property
    def gold(self) -> str | None:
        """One right answer as a response would give it, where the environment has it as text or a number."""
        answer = self.problem.answer if self.problem else None
        if isinstance(answer, list) and answer and isinstance(answer[0], str):
            return answer[0]
        if isinstance(answer, str | numbers.Real):
            return str(answer)
        return None


class StepResult(NamedTuple):
    """What `step` returned, once it has been checked."""

    observation: Messages
    reward: float
    ends: bool
    truncated: bool
    """The environment itself cut the episode off."""
    info: dict[str, Any]
    rewards_cut_off: bool = False
    """Should lmrl cut the episode off here, the environment wants one more step to reward it."""
    context: Messages | None = None
    """Messages that replace the dialogue so far. There is then no observation."""


def reset(env: gymnasium.Env, arguments: dict[str, Any], expected_prompt: str | None = None) -> Opening:
    """Resets an environment, and checks what it returns."""
    result = background.wait_if_async(env.reset(**arguments))
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[0], str)):
        raise UserError(f"`reset` must return the prompt as a string and an info dict, not {excerpt(result)}.")
    prompt = result[0]
    info = result[1] or {}
    if info.get(LEFT_OUT):
        raise ProblemLeftOut(info[LEFT_OUT])
    if expected_prompt is not None and prompt != expected_prompt:
        raise UserError(
            "The environment must give the same prompt for the same seed. Use `self.np_random` for all of its "
            "random choices."
        )
    posed = Problem(info.get("messages") or prompt, images=info.get(IMAGES, ()))  # This turns parts into marks.
    messages = None if isinstance(posed.prompt, str) else posed.prompt
    if posed.images:
        check_pictures(posed.prompt, posed.images, None)
    return Opening(prompt, messages, info.get("tools") or (), info.get(RUN_AGENT), posed.images)


def read_step(result: object, prompt: str, must_end: bool) -> StepResult:
    """Checks what `step` returned. With `must_end`, the episode may have no further turn."""
    if not isinstance(result, tuple) or len(result) != 5:
        raise UserError(
            f"`step` must return (observation, reward, terminated, truncated, info), not {excerpt(result)}."
        )
    observation, reward, terminated, truncated, info = result
    reward = finite_reward(reward, f"The reward for {excerpt(prompt)}")
    ends = bool(terminated or truncated)
    if must_end and not ends:
        raise UserError(
            "The environment did not end after one step: `step` must return terminated=True. "
            "For episodes of several turns, set env_runners.max_turns (--max-turns)."
        )
    info = info or {}
    if not ends and isinstance(info.get(IMAGES), list | tuple) and info[IMAGES]:
        raise UserError("A step has returned pictures. lmrl shows a model only those that `reset` returns.")
    context = None if ends else _as_context(info.get(CONTEXT))
    messages = [] if ends or context else _as_messages(info.get("messages") or observation)
    plain = {str(key): plain_number(value) for key, value in info.items()}
    kept = {key: value for key, value in plain.items() if isinstance(value, int | float | str | None)}
    rewards_cut_off = bool(kept.pop(REWARDS_CUT_OFF, False)) and not ends
    return StepResult(messages, reward, ends, bool(truncated and not terminated), kept, rewards_cut_off, context)


def _as_context(value: object) -> Messages | None:
    if not isinstance(value, list | tuple):
        return None  # A text or a number under this common name is ordinary `info`.
    if not value or not all(map(_is_message, value)):
        raise UserError(f'`info["{CONTEXT}"]` must be messages with `role` and `content`. Got {excerpt(value)}.')
    return [dict(each) for each in value]


def _as_messages(observation: object) -> Messages:
    if isinstance(observation, str):
        return [{"role": "user", "content": observation}]
    messages = [observation] if isinstance(observation, dict) else observation
    if not isinstance(messages, list | tuple) or not messages or not all(map(_is_message, messages)):
        raise UserError(
            f"An observation must be text, or messages with a `role` and text as `content`. Got {excerpt(observation)}."
        )
    return [dict(each) for each in messages]


def _is_message(value: object) -> bool:
    return isinstance(value, dict) and isinstance(value.get("role"), str) and isinstance(value.get("content"), str)
