"""RLOO: each response's baseline is the mean reward of the others in its group."""

from torch import Tensor

from lmrl import LMAlgorithm, LMConfig, LMLearner


class RLOOLearner(LMLearner):
    """Subtracts from each reward the mean of the other rewards in its group."""

    needs_only_the_group = True

    def advantages(self, rewards: Tensor, lengths: Tensor) -> Tensor:
        return rewards - (rewards.sum(1, keepdim=True) - rewards) / (rewards.shape[1] - 1)


class RLOOConfig(LMConfig):
    """The config of RLOO. It has no settings besides those of `LMConfig`."""

    default_learner = RLOOLearner


class RLOO(LMAlgorithm):
    """The algorithm to give to Tune for RLOO."""

    config_class = RLOOConfig
