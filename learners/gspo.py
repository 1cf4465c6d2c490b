"""GSPO: GRPO with one probability ratio for each response, the geometric mean of its tokens' (arXiv 2507.18071)."""

from torch import Tensor

from lmrl import LMAlgorithm, Tokens
from lmrl.config.settings import NULL, POSITIVE, setting

from .grpo import GRPOConfig, GRPOLearner


class GSPOLearner(GRPOLearner):
    """Clips a whole response or none of it, since all its tokens share one ratio."""

    def probability_ratio(self, tokens: Tokens) -> Tensor:
        return tokens.response_mean(tokens.logprobs - tokens.old_logprobs).exp()


class GSPOConfig(GRPOConfig):
    """GRPO's config, with the far narrower clip that a response's ratio needs."""

    default_learner = GSPOLearner

    clip_param: float = setting("training", 3e-4, POSITIVE)
    clip_param_high: float | None = setting("training", 4e-4, POSITIVE | NULL)


class GSPO(LMAlgorithm):
    """The algorithm to give to Tune for GSPO."""

    config_class = GSPOConfig
