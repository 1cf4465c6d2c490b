"""CISPO: REINFORCE with a clipped importance weight, so that no token loses its gradient (arXiv 2506.13585)."""

from torch import Tensor

from lmrl import LMAlgorithm, Tokens
from lmrl.config.settings import LOSS_SCALINGS, NULL, POSITIVE, setting

from .grpo import GRPOConfig, GRPOLearner


class CISPOLearner(GRPOLearner):
    """Weights each token's REINFORCE loss by its clipped probability ratio, which has no gradient."""

    needs_only_the_group = True

    def token_loss(self, tokens: Tokens) -> tuple[Tensor, dict[str, Tensor]]:
        ratio = self.probability_ratio(tokens).detach()
        weight = ratio.clamp(1 - self.config.clip_param, 1 + (self.config.clip_param_high or self.config.clip_param))
        loss = -weight * tokens.advantages * tokens.logprobs
        is_clipped = (weight != ratio) & (tokens.advantages != 0)
        return self.regularised(loss, tokens), {"clip_fraction": is_clipped}

    @property
    def skips_zero_advantages(self) -> bool:
        return self.has_bare_loss_of(CISPOLearner)

    @property
    def loss_is_per_token(self) -> bool:
        return self.has_hooks_of(CISPOLearner, "token_loss", "probability_ratio", "regularised")


class CISPOConfig(GRPOConfig):
    """GRPO's config, with a mean over tokens and a weight that is capped only from above."""

    default_learner = CISPOLearner

    loss_scaling: str = setting("training", "token_mean", LOSS_SCALINGS)
    """By default, the token losses are averaged over the whole batch."""
    clip_param: float = setting("training", 1.0, POSITIVE)
    """The weight is at least 1 minus this value, so the default sets no lower bound."""
    clip_param_high: float | None = setting("training", 4.0, POSITIVE | NULL)
    """The weight is at most 1 plus this value. TRL's `epsilon_high` is the cap itself, and so is larger by 1."""


class CISPO(LMAlgorithm):
    """The algorithm to give to Tune for CISPO."""

    config_class = CISPOConfig
