"""OPO: REINFORCE with a length-weighted baseline, and exactly one update for each batch (Hao et al., 2025)."""

from torch import Tensor

from lmrl import LMAlgorithm, LMConfig, LMLearner


class OPOLearner(LMLearner):
    """Subtracts from each reward the mean of its group's rewards, weighted by the responses' lengths."""

    needs_only_the_group = True  # So learning can begin while other groups are still sampled.

    def advantages(self, rewards: Tensor, lengths: Tensor) -> Tensor:
        baseline = (lengths * rewards).sum(1, keepdim=True) / lengths.sum(1, keepdim=True)
        return rewards - baseline


class OPOConfig(LMConfig):
    """The config of OPO. It has no settings besides those of `LMConfig`."""

    default_learner = OPOLearner


class OPO(LMAlgorithm):
    """The algorithm to give to Tune. `OPOConfig().build_algo()` builds one too."""

    config_class = OPOConfig
