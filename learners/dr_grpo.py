"""Dr. GRPO: GRPO with no division by the group's deviation, or by a response's length (arXiv 2503.20783)."""

from torch import Tensor

from lmrl import LMAlgorithm
from lmrl.config.settings import LOSS_SCALINGS, setting

from .grpo import GRPOConfig, GRPOLearner


class DrGRPOLearner(GRPOLearner):
    """Subtracts the group's mean reward, and does not divide by its deviation."""

    needs_only_the_group = True

    def advantages(self, rewards: Tensor, lengths: Tensor) -> Tensor:
        return rewards - rewards.mean(1, keepdim=True)


class DrGRPOConfig(GRPOConfig):
    """GRPO's config, with a loss that is divided by a constant."""

    default_learner = DrGRPOLearner

    loss_scaling: str = setting("training", "constant", LOSS_SCALINGS)
    """By default, a response's summed token losses are divided by `max_response_tokens`."""


class DrGRPO(LMAlgorithm):
    """The algorithm to give to Tune for Dr. GRPO."""

    config_class = DrGRPOConfig
