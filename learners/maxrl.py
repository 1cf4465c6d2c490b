"""MaxRL: dividing by the mean reward makes the gradient that of the log of the pass rate (arXiv 2602.02710)."""

from torch import Tensor

from lmrl import LMAlgorithm, LMConfig, LMLearner, UserError


class MaxRLLearner(LMLearner):
    """Subtracts the group's mean reward and divides by it, so that a rare success counts for more."""

    needs_only_the_group = True

    def advantages(self, rewards: Tensor, lengths: Tensor) -> Tensor:
        if rewards.min() < 0:
            raise UserError(f"MaxRL needs rewards of 0 or more, but one is {float(rewards.min()):g}.")
        mean = rewards.mean(1, keepdim=True)
        varies = rewards.amax(1, keepdim=True) > rewards.amin(1, keepdim=True)
        return ((rewards - mean) / mean).where(varies, 0.0)


class MaxRLConfig(LMConfig):
    """The config of MaxRL. It has no settings besides those of `LMConfig`."""

    default_learner = MaxRLLearner

    def validate(self) -> None:
        super().validate()
        if self.length_penalty_share:
            raise UserError("MaxRL needs rewards of 0 or more, so training.length_penalty_share must be 0.")


class MaxRL(LMAlgorithm):
    """The algorithm to give to Tune for MaxRL."""

    config_class = MaxRLConfig
