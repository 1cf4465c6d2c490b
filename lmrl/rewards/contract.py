"""Reads what an environment's `reset` and `step` return, and says so where that breaks the contract."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from lmrl.env_api.info import LEFT_OUT, REWARDS_CUT_OFF
from lmrl.env_api.reward_values import finite_reward, plain_number
from lmrl.errors import UserError, excerpt
from lmrl.types import Messages


class EnvFailure(UserError):
    """The environment raised or hung on one problem. Unlike a broken contract, this can be skipped."""

    is_timeout = False


class ProblemLeftOut(EnvFailure):
    """The environment has found that a problem cannot be graded. It is always skipped, and counted."""


class ResetResult(NamedTuple):
    """What `reset` returned, once it has been checked."""

    prompt: str
    messages: Messages | None
    tools: Sequence[dict[str, Any]]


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


def read_opening(result: object) -> ResetResult:
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[0], str)):
        raise UserError(f"`reset` must return the prompt as a string and an info dict, not {excerpt(result)}.")
    info = result[1] or {}
    if info.get(LEFT_OUT):
        raise ProblemLeftOut(info[LEFT_OUT])
    return ResetResult(result[0], info.get("messages"), info.get("tools") or ())


def read_step(result: object, prompt: str) -> StepResult:
    if not isinstance(result, tuple) or len(result) != 5:
        raise UserError(
            f"`step` must return (observation, reward, terminated, truncated, info), not {excerpt(result)}."
        )
    observation, reward, terminated, truncated, info = result
    reward = finite_reward(reward, f"The reward for {excerpt(prompt)}")
    ends = bool(terminated or truncated)
    messages = [] if ends else _as_messages((info or {}).get("messages") or observation)
    plain = {str(key): plain_number(value) for key, value in (info or {}).items()}
    kept = {key: value for key, value in plain.items() if isinstance(value, int | float | str | None)}
    rewards_cut_off = bool(kept.pop(REWARDS_CUT_OFF, False)) and not ends
    return StepResult(messages, reward, ends, bool(truncated and not terminated), kept, rewards_cut_off)


def _as_messages(observation: object) -> Messages:
    if isinstance(observation, str):
        return [{"role": "user", "content": observation}]
    messages = [observation] if isinstance(observation, dict) else observation
    if not isinstance(messages, list | tuple) or not messages or not all(map(_is_message, messages)):
        raise UserError(
            f"An observation must be text, or messages with `role` and `content`. Got {excerpt(observation)}."
        )
    return [dict(each) for each in messages]


def _is_message(value: object) -> bool:
    return isinstance(value, dict) and isinstance(value.get("role"), str) and isinstance(value.get("content"), str)
