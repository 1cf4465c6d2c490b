"""The learner's metrics: means over the batch's tokens, under the weights that sampled them."""

from collections.abc import Sequence

import torch

from lmrl.logprobs.chunked_head import Scores
from lmrl.logprobs.packing import Item, by_group

_LARGE_MODEL, _STRIDE = 10_000_000, 8


class MetricSums:
    def __init__(self, device: torch.device) -> None:
        self.sums = torch.zeros(5, dtype=torch.float64, device=device)

    @torch.no_grad()
    def record(self, scores: Scores, sampled: torch.Tensor, kl: torch.Tensor | None, counts: torch.Tensor) -> None:
        """`sampled` are the sampler's log-probabilities, and each token stands for `counts` tokens."""
        gap = (scores.logprobs - sampled).abs()
        columns = [torch.ones_like(gap), scores.logprobs, scores.entropy, gap, gap * 0 if kl is None else kl]
        self.sums += (torch.stack(columns).double() * counts).sum(1)

    def means(self, with_kl: bool) -> dict[str, float]:
        logprob, entropy, gap, kl = (self.sums[1:] / self.sums[0]).tolist()
        return {"entropy": entropy, "logprob_mean": logprob, "logprob_gap": gap} | ({"kl": kl} if with_kl else {})


def stand_ins(skipped: Sequence[Item], stride: int | str, parameters: int) -> dict[Item, float]:
    """The skipped responses that get a forward pass for the metrics, and how many each stands for.

    A group's responses are independent draws, so every n-th of them is a fair sample.
    """
    every = stride if isinstance(stride, int) else _STRIDE if parameters >= _LARGE_MODEL else 1
    return {item: len(group) / len(group[::every]) for group in by_group(skipped) for item in group[::every]}
