"""What an algorithm's loss is given, and how the losses of single tokens are averaged.

The loss itself is `LMLearner.token_loss`. One optimizer step minimises Σ `loss_weights` × `token_loss` over its tokens.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch

from lmrl.learning.token_advantages import GroupTokens
from lmrl.logprobs.types import Item


@dataclass
class Tokens:
    """The argument of `LMLearner.token_loss`. Each field has the shape [tokens], over one micro-batch.

    Attributes:
        logprobs: Of each sampled token under the present weights, with a gradient.
        entropy: Of the distribution at each position, with a gradient.
        advantages: With `training.importance_cap`, these are already multiplied by the truncated importance weight.
        old_logprobs: The learner's log-probabilities under the weights that sampled the batch.
        kl: An estimate of the divergence from the initial model. It is given where `config.loss_uses_kl` is true.
        teacher_logprobs: Of each token under the teacher, at the sampling temperature, if the config names one.
        response: Integers that are equal for the tokens of one response, and differ from those of any other.
            With several turns or calls, a response is a whole episode.
    """

    logprobs: torch.Tensor
    entropy: torch.Tensor
    advantages: torch.Tensor
    old_logprobs: torch.Tensor
    kl: torch.Tensor | None
    teacher_logprobs: torch.Tensor | None = None
    response: torch.Tensor | None = None

    def response_mean(self, values: torch.Tensor) -> torch.Tensor:
        """[tokens]: for each token, the mean of `values` over its response, with a gradient."""
        assert self.response is not None
        _, places, lengths = self.response.unique(return_inverse=True, return_counts=True)
        values = values if values.is_floating_point() else values.float()
        return (values.new_zeros(len(lengths)).index_add(0, places, values) / lengths)[places]


Losses = torch.Tensor | tuple[torch.Tensor, Mapping[str, torch.Tensor]]
"""A loss for each token, perhaps with named values for each token, which become the metrics `loss/<name>`."""


@dataclass(frozen=True)
class Objective:
    """An algorithm's hooks, and the shortcuts that they allow. `LMLearner.build_objective` works those out."""

    token_loss: Callable[[Tokens], Losses]
    minibatches: Callable[[int], list[Sequence[int]]]
    token_advantages: Callable[[GroupTokens], torch.Tensor] | None
    """None if all tokens of a response have that response's advantage."""
    skips_zero_advantages: bool
    measures_kl: bool
    """Whether this update reports the KL divergence from the initial model."""
    takes_parts_of_groups: bool
    """Whether `token_advantages` may be given some responses of a group without the others."""
    against_overlap: str | None
    """Why a group's gradient may depend on the rest of the batch. None if it does not."""


def loss_weights(items: Sequence[Item], scaling: str, limit: int) -> dict[int, float]:
    """By episode, the weight of each of its tokens in one optimizer step over `items`.

    `scaling` is `training.loss_scaling`, and `limit` is `env_runners.max_response_tokens`. The weight is:

    - `sequence_sum`: 1 / episodes
    - `token_mean`: 1 / tokens of all episodes
    - `sequence_mean`: 1 / (episodes × this episode's tokens)
    - `constant`: 1 / (episodes × `limit`)
    """
    divisor = loss_divisor(items, scaling, limit)
    return {number: weight / divisor for number, weight in undivided_weights(items, scaling).items()}


def undivided_weights(items: Sequence[Item], scaling: str) -> dict[int, float]:
    """The factor of `loss_weights` that depends on the episode alone."""
    return {episode: 1 / tokens if scaling == "sequence_mean" else 1.0 for episode, tokens in _lengths(items).items()}


def loss_divisor(items: Sequence[Item], scaling: str, limit: int) -> int:
    """The divisor of `loss_weights`, which depends on the whole optimizer step."""
    lengths = _lengths(items)
    if scaling == "token_mean":
        return lengths.total()
    if scaling == "constant":
        return len(lengths) * limit
    return len(lengths)


def _lengths(items: Sequence[Item]) -> Counter[int]:
    """The number of sampled tokens, by episode."""
    lengths: Counter[int] = Counter()
    for item in items:
        lengths[item.episode] += len(item.scored)
    return lengths
