"""Keeps an evaluation set whole and unseen: every prompt must fit, and no problem may be trained on."""

import contextlib
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from lmrl.env_api.factory import problem_set
from lmrl.env_api.text_env import TextEnv
from lmrl.errors import UserError, counted, excerpt
from lmrl.errors.messages import logger
from lmrl.files.jsonl import Record
from lmrl.models.codec import Codec
from lmrl.models.dialogue import DialogueEncoder
from lmrl.rewards.failures import Place, guarding
from lmrl.rewards.runner import Preview, RewardRunner
from lmrl.types import Problem, digest_values

_DRAWS = 200
"""Of generated training problems, so many are looked at."""


def check_prompts_fit(name: str, previews: Sequence[Preview], codec: Codec, max_prompt_tokens: int) -> None:
    """Raises if a prompt is too long. Skipping it would leave a figure that is not of the whole set."""
    encoder = DialogueEncoder(codec)
    lengths = {
        len(encoder.opening(each.prompt, each.tools)[0]): each.prompt for each in previews if each.prompt is not None
    }
    longest = max(lengths, default=0)
    if longest >= codec.context_length:
        remedy = f"The model's context holds only {codec.context_length}, so take that problem out of the set."
    elif longest > max_prompt_tokens:
        remedy = (
            f"That is more than max_prompt_tokens, which is {max_prompt_tokens}. Set env_runners.max_prompt_tokens, "
            f"or --max-prompt-tokens in `lmrl eval`, to {longest} or more."
        )
    else:
        return
    raise UserError(
        f"In the evaluation set {name!r}, the prompt {excerpt(lengths[longest])} has {longest} tokens. {remedy}"
    )


class TrainingData:
    """Tells which problems the training environment can pose. They are recognised by `Problem.key`."""

    def __init__(self, training: RewardRunner) -> None:
        self._keys: set[str] = set()
        self._drawn: list[str] = []
        for leaf in training.leaves:
            problems = problem_set(leaf.env)
            if problems is not None:
                self._keys.update(problem.key for problem in problems if isinstance(problem, Problem))
            elif isinstance(leaf.env.unwrapped, TextEnv):
                self._drawn += _draw_keys(leaf.env.unwrapped, training.timeout_s)

    def choose_held_out(self, sets: Mapping[str, Sequence[Preview]]) -> frozenset[str]:
        """Returns the digests of the problems that training must leave out. A set of training data gives none."""
        held_out: set[str] = set()
        for name, previews in sets.items():
            keys = _keys_of(previews)
            if self._holds_all(keys):
                continue
            shared = keys & self._keys
            if shared:
                logger.warning(
                    f"Training leaves out {counted(len(shared), 'problem')} that the evaluation set {name!r} has too."
                )
            held_out |= shared
            if self._drawn:  # A generator may come to any of them.
                held_out |= keys
        if self._keys and self._keys <= held_out and not self._drawn:
            raise UserError(
                "Every training problem is also in an evaluation set, so none is left to train on. Give the "
                "evaluation other problems."
            )
        return frozenset(digest_values([key]) for key in held_out)

    def describe_overlap(self, previews: Sequence[Preview], held_out: Collection[str]) -> Record:
        """Returns the part of a set's origin that says what training has seen of it."""
        keys = _keys_of(previews)
        shared = keys & {*self._keys, *self._drawn}
        trained_on = sum(digest_values([key]) not in held_out for key in shared)
        return {
            "is_training_data": bool(trained_on) and self._holds_all(keys),
            "trained_on": trained_on,
            "left_out_of_training": len(shared) - trained_on,
        }

    def _holds_all(self, keys: set[str]) -> bool:
        """A generator that mostly draws these problems has too few others to train on."""
        return keys <= self._keys or 2 * sum(key in keys for key in self._drawn) > len(self._drawn)


def _keys_of(previews: Sequence[Preview]) -> set[str]:
    return {each.key for each in previews if each.key is not None}


def _draw_keys(env: TextEnv, timeout_s: float | None) -> list[str]:
    """An environment that poses its problems in its own `reset` gives none."""
    keys = []
    with contextlib.suppress(UserError), guarding(Place(0, ()), timeout_s):
        for seed in range(_DRAWS):
            keys.append(env.draw(np.random.default_rng(seed)).key)
    return keys
