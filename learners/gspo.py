"""GSPO: GRPO with one probability ratio for each response, the geometric mean of its tokens' (arXiv 2507.18071)."""

from dataclasses import replace

from torch import Tensor

from lmrl import LMAlgorithm, Tokens
from lmrl.config.settings import NULL, POSITIVE, setting

from .grpo import GRPOConfig, GRPOLearner


class GSPOLearner(GRPOLearner):
    """Gives GRPO's loss each response's mean log-probability in place of each token's own."""

    needs_only_the_group = True

    def token_loss(self, tokens: Tokens) -> Tensor:
        log_ratio = tokens.response_mean(tokens.logprobs - tokens.old_logprobs)
        return super().token_loss(replace(tokens, logprobs=log_ratio, old_logprobs=log_ratio.new_zeros(())))

    @property
    def skips_zero_advantages(self) -> bool:
        is_our_loss = self.has_hooks_of(GSPOLearner, "token_loss", "token_advantages")
        return is_our_loss and not self.config.entropy_coeff and not self.config.kl_coeff


class GSPOConfig(GRPOConfig):
    """GRPO's config, with the far narrower clip that a response's ratio needs."""

    default_learner = GSPOLearner

    clip_param: float = setting("training", 3e-4, POSITIVE)
    clip_param_high: float | None = setting("training", 4e-4, POSITIVE | NULL)


class GSPO(LMAlgorithm):
    """The algorithm to give to Tune for GSPO."""

    config_class = GSPOConfig
