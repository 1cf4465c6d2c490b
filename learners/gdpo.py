"""GDPO: GRPO for several rewards, each of which is standardised before they are added (arXiv 2601.05242)."""

import torch
from torch import Tensor

from lmrl import Batch, LMAlgorithm

from .grpo import GRPOConfig, GRPOLearner


class GDPOLearner(GRPOLearner):
    """Standardises each reward function's scores within the group, and their weighted sum over the batch.

    A function's score is `reward/<name>` in the reward's `info`, and its weight `weight/<name>` or else 1, as
    `lmrl/Dataset-v0` reports them. What they leave of the reward, such as a length penalty, is one more part.
    """

    needs_only_the_group = False
    compares_each_reward = True

    def batch_advantages(self, batch: Batch) -> Tensor:
        total = torch.zeros_like(batch.rewards)
        rest = batch.rewards
        for key in (key for key in batch.info_keys if key.startswith("reward/")):
            scores = batch.info(key)
            weights = batch.info(key.replace("reward/", "weight/", 1)).nan_to_num(1.0)
            total = total + weights * _standardised(scores)
            rest = rest - weights * scores.nan_to_num()
        total = total + _standardised(rest.round(decimals=9))
        is_scored = batch.info("unscored") != 1
        return _standardised(total.where(is_scored, torch.nan).view(1, -1)).view_as(total)


def _standardised(scores: Tensor) -> Tensor:
    """Within each row. A NaN, where a function does not apply, is left out and becomes 0."""
    centred = (scores - scores.nanmean(1, keepdim=True)).nan_to_num().round(decimals=12)
    degrees = (scores.isfinite().sum(1, keepdim=True) - 1).clamp(min=1)
    return centred / ((centred.square().sum(1, keepdim=True) / degrees).sqrt() + 1e-4)


class GDPOConfig(GRPOConfig):
    """The config of GDPO, which has GRPO's settings. The weights are the environment's `reward_weights`."""

    default_learner = GDPOLearner


class GDPO(LMAlgorithm):
    """The algorithm to give to Tune for GDPO."""

    config_class = GDPOConfig
