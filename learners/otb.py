"""OTB, the optimal token baseline: a baseline for each position, weighted by the gradient so far (arXiv 2602.07078)."""

from torch import Tensor

from lmrl import GroupTokens, LMAlgorithm, LMConfig, LMLearner


class OTBLearner(LMLearner):
    """Gives each position a baseline: the group's rewards, weighted by the squared gradient up to there."""

    needs_only_the_group = True

    def advantages(self, rewards: Tensor, lengths: Tensor) -> Tensor:
        return rewards

    def token_advantages(self, group: GroupTokens) -> Tensor:
        # Where every token so far was certain, the small term makes it the plain mean.
        weights = (group.logit_norms.cumsum(1) + 1e-30) * group.mask
        baseline = (group.rewards[:, None] * weights).sum(0) / weights.sum(0)
        return group.rewards[:, None] - baseline * (group.mask.sum(0) > 1)

    @property
    def skips_zero_advantages(self) -> bool:
        """A group whose rewards are all 0 has no gradient. One whose rewards are all 1 has, in its longest tail."""
        return self.has_hooks_of(OTBLearner, "advantages", "batch_advantages", "token_advantages", "token_loss")


class OTBConfig(LMConfig):
    """The config of OTB. It has no settings besides those of `LMConfig`."""

    default_learner = OTBLearner


class OTB(LMAlgorithm):
    """The algorithm to give to Tune for OTB."""

    config_class = OTBConfig
