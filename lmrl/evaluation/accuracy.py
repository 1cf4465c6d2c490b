"""Which responses are right, pass@k, the majority vote, and their intervals."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lmrl.env_api.info import CORRECT, RIGHT
from lmrl.errors import UserError

WHY_NO_ACCURACY = (
    "There is no pass@k, because the reward does not say which responses are right. Put `correct` in "
    "a reward's info, or in lmrl/Dataset-v0 name the function that decides with env_config.correct_by."
)
_Z = 1.959964


def right_responses(rewards: Sequence[float], infos: Sequence[Mapping[str, Any]]) -> list[bool] | None:
    """Which of one problem's responses are right. None if the reward cannot tell, which it says by `correct: None`."""
    if not any(CORRECT in info for info in infos):
        return [reward >= RIGHT for reward in rewards]
    verdicts = [info.get(CORRECT, False) for info in infos]
    if not all(isinstance(verdict, int | float) for verdict in verdicts):
        return None
    return [verdict >= RIGHT for verdict in verdicts]


def pass_at_k(samples: int, right: int, k: int) -> float:
    """The chance that k of these samples, drawn without replacement, include a right one. It is unbiased."""
    if not 1 <= k <= samples:
        raise UserError(f"pass@{k} needs at least {k} samples of each problem, and there are {samples}.")
    return 1 - math.comb(samples - right, k) / math.comb(samples, k)


def majority_vote(answers: Sequence[str | None], right: Sequence[bool]) -> float:
    """The chance that the most frequent answer is right, ties being drawn at random. No answer is no vote."""
    votes = Counter(answer for answer in answers if answer is not None)
    most = max(votes.values(), default=0)
    winning = [ok for answer, ok in zip(answers, right, strict=True) if answer is not None and votes[answer] == most]
    if winning:
        return sum(winning) / len(winning)
    return 0.0


def interval(scores: Sequence[float]) -> list[float]:
    """95% for the mean of per-problem scores in [0, 1], with problems as the sample.

    This is Wilson's interval at the number of coin flips that would have the observed variance, so it stays within
    [0, 1] and does not collapse when no problem is solved.
    """
    mean = float(np.mean(scores))
    variance = float(np.var(scores))
    unseen = 0.25 / len(scores)  # A variance too small to show in so few problems.
    flips = len(scores) * (mean * (1 - mean) + unseen) / (variance + unseen)
    centre = (mean + _Z**2 / (2 * flips)) / (1 + _Z**2 / flips)
    half = _Z * math.sqrt(mean * (1 - mean) / flips + _Z**2 / (4 * flips**2)) / (1 + _Z**2 / flips)
    return [max(0.0, min(mean, centre - half)), min(1.0, max(mean, centre + half))]
