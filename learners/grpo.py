"""GRPO: rewards standardised within the group. Exactly on-policy, unless given mini-batches or epochs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lmrl import LMAlgorithm, LMConfig, LMLearner, Tokens, UserError
from lmrl.config.settings import LOSS_SCALINGS, NON_NEGATIVE, NULL, POSITIVE, setting, whole


class GRPOLearner(LMLearner):
    """Standardises the rewards within each group, and minimises PPO's clipped loss."""

    needs_only_the_group = True

    def advantages(self, rewards: Tensor, lengths: Tensor) -> Tensor:
        spread = rewards.std(1, keepdim=True)
        varies = rewards.amax(1, keepdim=True) > rewards.amin(1, keepdim=True)
        return varies * (rewards - rewards.mean(1, keepdim=True)) / (spread + 1e-6)

    def minibatches(self, prompts: int) -> list[Sequence[int]]:
        size = self.config.prompts_per_minibatch or prompts
        return [range(start, start + size) for start in range(0, prompts, size)] * self.config.num_epochs

    def probability_ratio(self, tokens: Tokens) -> Tensor:
        """How much more likely each token is now than when it was sampled."""
        return (tokens.logprobs - tokens.old_logprobs).exp()

    def token_loss(self, tokens: Tokens) -> tuple[Tensor, dict[str, Tensor]]:
        ratio = self.probability_ratio(tokens)
        clipped = ratio.clamp(1 - self.config.clip_param, 1 + (self.config.clip_param_high or self.config.clip_param))
        loss = -torch.minimum(ratio * tokens.advantages, clipped * tokens.advantages)
        is_clipped = clipped * tokens.advantages < ratio * tokens.advantages
        return self.regularised(loss, tokens), {"clip_fraction": is_clipped}

    def regularised(self, loss: Tensor, tokens: Tokens) -> Tensor:
        """The loss with the entropy bonus and the KL term, where the config has them."""
        if self.config.entropy_coeff:
            loss = loss - self.config.entropy_coeff * tokens.entropy
        if self.config.kl_coeff:
            loss = loss + self.config.kl_coeff * tokens.kl
        return loss

    @property
    def skips_zero_advantages(self) -> bool:
        return self.has_bare_loss_of(GRPOLearner)

    @property
    def loss_is_per_token(self) -> bool:
        return self.has_hooks_of(GRPOLearner, "token_loss", "probability_ratio", "regularised")

    def has_bare_loss_of(self, base: type) -> bool:
        """Whether the loss is still that of `base`, with no term that acts where the advantage is 0."""
        is_unchanged = self.has_hooks_of(base, "token_loss", "token_advantages", "regularised")
        return is_unchanged and not self.config.entropy_coeff and not self.config.kl_coeff


class GRPOConfig(LMConfig):
    """The config of GRPO, which adds clipping, mini-batches, an entropy bonus and a KL term to `training`."""

    default_learner = GRPOLearner

    loss_scaling: str = setting("training", "sequence_mean", LOSS_SCALINGS)
    """By default, the token losses are averaged within each response, as in the GRPO paper."""
    prompts_per_minibatch: int | None = setting("training", None, whole(1) | NULL)
    """The number of groups in each optimizer step. Null takes one step on the whole batch."""
    num_epochs: int = setting("training", 1, whole(1))
    """The number of passes over each batch."""
    clip_param: float = setting("training", 0.2, POSITIVE)
    """The probability ratio is clipped to between 1 minus this value and 1 plus it. In a batch's first step the ratio
    is exactly 1, so nothing is clipped."""
    clip_param_high: float | None = setting("training", None, POSITIVE | NULL)
    """A separate value of `clip_param` for the upper bound. Null uses the same for both bounds."""
    entropy_coeff: float = setting("training", 0.0, NON_NEGATIVE)
    """The weight of the entropy bonus."""
    kl_coeff: float = setting("training", 0.0, NON_NEGATIVE)
    """The weight of a penalty on the KL divergence from the initial model."""

    @property
    def loss_uses_kl(self) -> bool:
        return self.kl_coeff > 0

    def validate(self) -> None:
        super().validate()
        if self.prompts_per_batch % (self.prompts_per_minibatch or 1):
            raise UserError("training.prompts_per_minibatch must divide training.prompts_per_batch.")


class GRPO(LMAlgorithm):
    """The algorithm to give to Tune for GRPO."""

    config_class = GRPOConfig
