"""DAPO: GRPO with refilled batches, a wider upper clip, a mean over tokens and a length penalty (arXiv 2503.14476)."""

from lmrl import LMAlgorithm
from lmrl.config.settings import LOSS_SCALINGS, NON_NEGATIVE, NULL, POSITIVE, SHARE, setting

from .grpo import GRPOConfig, GRPOLearner


class DAPOLearner(GRPOLearner):
    """All that differs from GRPO is settings."""


class DAPOConfig(GRPOConfig):
    """GRPO's config, with the defaults of the DAPO paper."""

    default_learner = DAPOLearner

    clip_param_high: float | None = setting("training", 0.28, POSITIVE | NULL)
    loss_scaling: str = setting("training", "token_mean", LOSS_SCALINGS)
    """By default, the token losses are averaged over the whole batch."""
    refill_limit: float = setting("training", 9, NON_NEGATIVE)
    length_penalty_share: float = setting("training", 0.2, SHARE)
    """The length penalty grows over this last share of `max_response_tokens`. The paper uses 4,096 of 20,480 tokens."""


class DAPO(LMAlgorithm):
    """The algorithm to give to Tune for DAPO."""

    config_class = DAPOConfig
