"""OPO: REINFORCE with a length-weighted baseline, and exactly one update for each batch (Hao et al., 2025)."""

from torch import Tensor

from lmrl import LMAlgorithm, LMConfig, LMLearner


class OPOLearner(LMLearner):
    needs_only_the_group = True

    def advantages(self, rewards: Tensor, lengths: Tensor) -> Tensor:
        baseline = (lengths * rewards).sum(1, keepdim=True) / lengths.sum(1, keepdim=True)
        return rewards - baseline


class OPOConfig(LMConfig):
    default_learner = OPOLearner


class OPO(LMAlgorithm):
    config_class = OPOConfig
