"""Reinforce++, on-policy and with no KL reward: one baseline for the whole batch."""

import torch
from torch import Tensor

from lmrl import LMAlgorithm, LMConfig, LMLearner
from lmrl.config.settings import one_of, setting


class ReinforcePPLearner(LMLearner):
    """Subtracts one baseline from all rewards of the batch, as `training.baseline` chooses."""

    def advantages(self, rewards: Tensor, lengths: Tensor) -> Tensor:
        if self.config.baseline == "whitened":
            weights = torch.ones_like(lengths)
        else:
            weights = lengths
        centred = rewards - (weights * rewards).sum() / weights.sum()
        if self.config.baseline == "length_weighted":
            return centred
        variance = (weights * centred.square()).sum() / (weights.sum() - 1).clamp(min=1)
        if rewards.max() > rewards.min():
            return centred / (variance + 1e-8).sqrt()
        return torch.zeros_like(rewards)


class ReinforcePPConfig(LMConfig):
    """The config of Reinforce++, which adds `training.baseline` and allows groups of one."""

    default_learner = ReinforcePPLearner
    min_group_size = 1

    baseline: str = setting("training", "whitened", one_of("whitened", "whitened_tokens", "length_weighted"))
    """`whitened` standardises the rewards over the batch's responses, as OPO's authors do. `whitened_tokens` does so
    over its tokens, as verl does. `length_weighted` only subtracts the batch's length-weighted mean reward."""


class ReinforcePP(LMAlgorithm):
    """The algorithm to give to Tune for Reinforce++."""

    config_class = ReinforcePPConfig
