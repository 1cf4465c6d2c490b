"""Keeps an evaluation set whole and unseen: every prompt must fit, and no problem may be trained on."""

import contextlib
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from lmrl.env_api.factory import problem_set
from lmrl.env_api.text_env import TextEnv
from lmrl.errors import UserError, counted, excerpt
from lmrl.errors.messages import logger
from lmrl.files.jsonl import Record
from lmrl.files.pictures import naming_place
from lmrl.models.codec import Codec
from lmrl.models.dialogue import DialogueEncoder
from lmrl.rewards.failures import Place, guarding
from lmrl.rewards.runner import Preview, RewardRunner
from lmrl.types import Problem, digest_values, problem_digests

_DRAWS = 200
"""Of generated training problems, so many are looked at."""


def check_prompts_fit(name: str, previews: Sequence[Preview], codec: Codec, max_prompt_tokens: int) -> None:
    """Raises if a prompt is too long. Skipping it would leave a figure that is not of the whole set."""
    encoder = DialogueEncoder(codec)
    lengths = {}
    for each in previews:
        if each.prompt is not None and not each.is_for_agent:
            with naming_place(each.place):
                ids, _, _ = encoder.opening_with_pictures(each.prompt, each.tools, each.images)
            lengths[len(ids)] = each.prompt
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
    """Tells which problems of the evaluation sets the training environment can pose.

    A problem is recognised by its `Problem.key`. Where one prompt has several answers, as in a game, by its answer too.
    """

    def __init__(self, training: RewardRunner, sets: Mapping[str, Sequence[Preview]]) -> None:
        listed: list[Problem] = []
        drawn: list[Problem] = []
        for leaf in training.leaves:
            problems = problem_set(leaf.env)
            if problems is not None:
                listed += (problem for problem in problems if isinstance(problem, Problem))
            elif isinstance(leaf.env.unwrapped, TextEnv):
                drawn += _draw(leaf.env.unwrapped, training.timeout_s)
        evaluated = {each.key for previews in sets.values() for each in previews}
        candidates = [problem for problem in listed if problem.key in evaluated]
        answers = defaultdict(set)
        for problem in candidates + drawn:
            answers[problem.key].add(digest_values([problem.answer]))

        def identify(key: str, answer: object) -> str:
            by_prompt, by_both = problem_digests(key, answer)
            return by_both if len(answers[key]) > 1 else by_prompt

        self._has_others = len(candidates) < len(listed) or bool(drawn)
        self._listed = {identify(problem.key, problem.answer) for problem in candidates}
        self._drawn = [identify(problem.key, problem.answer) for problem in drawn]
        self._sets = {
            name: {identify(each.key, each.answer) for each in previews if each.key is not None}
            for name, previews in sets.items()
        }

    def choose_held_out(self) -> frozenset[str]:
        """Returns the digests of the problems that training must leave out. A set of training data gives none."""
        held_out: set[str] = set()
        for name, problems in self._sets.items():
            if self._holds_all(problems):
                continue
            shared = problems & self._listed
            if shared:
                logger.warning(
                    f"Training leaves out {counted(len(shared), 'problem')} that the evaluation set {name!r} has too."
                )
            held_out |= shared
            if self._drawn:  # A generator may come to any of them.
                held_out |= problems
        if self._listed and self._listed <= held_out and not self._has_others:
            raise UserError(
                "Every training problem is also in an evaluation set, so none is left to train on. Give the "
                "evaluation other problems."
            )
        return frozenset(held_out)

    def describe_overlap(self, name: str, held_out: Collection[str]) -> Record:
        """Returns the part of a set's origin that says what training has seen of it."""
        shared = self._sets[name] & {*self._listed, *self._drawn}
        trained_on = len(shared.difference(held_out))
        return {
            "is_training_data": bool(trained_on) and self._holds_all(self._sets[name]),
            "trained_on": trained_on,
            "left_out_of_training": len(shared) - trained_on,
        }

    def _holds_all(self, problems: set[str]) -> bool:
        """A generator that mostly draws these problems has too few others to train on."""
        return problems <= self._listed or 2 * sum(each in problems for each in self._drawn) > len(self._drawn)


def _draw(env: TextEnv, timeout_s: float | None) -> list[Problem]:
    """Returns some generated problems. An environment that poses them in its own `reset` gives none."""
    problems = []
    with contextlib.suppress(UserError), guarding(Place(0, ()), timeout_s):
        for seed in range(_DRAWS):
            problems.append(env.draw(np.random.default_rng(seed)))
    return [problem for problem in problems if isinstance(problem, Problem)]
