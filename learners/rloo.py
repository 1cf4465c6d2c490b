"""RLOO: each response's baseline is the mean reward of the others in its group."""

from torch import Tensor

from lmrl import LMAlgorithm, LMConfig, LMLearner


class RLOOLearner(LMLearner):
    needs_only_the_group = True

    def advantages(self, rewards: Tensor, lengths: Tensor) -> Tensor:
        return rewards - (rewards.sum(1, keepdim=True) - rewards) / (rewards.shape[1] - 1)


class RLOOConfig(LMConfig):
    default_learner = RLOOLearner


class RLOO(LMAlgorithm):
    config_class = RLOOConfig
