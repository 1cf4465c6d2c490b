"""The learner's metrics: means over the batch's tokens, under the weights that sampled them."""

from collections.abc import Sequence

import torch

from lmrl.logprobs.types import Item, Scores

_LARGE_MODEL_PARAMETERS = 10_000_000
_LARGE_MODEL_STRIDE = 8


class MetricSums:
    """Running sums over tokens, in one tensor so that several learners can add theirs up."""

    def __init__(self, device: torch.device) -> None:
        self.sums = torch.zeros(6, dtype=torch.float64, device=device)
        """The number of tokens, and the sums of their log-probability, entropy, `logprob_gap`, KL and teacher KL."""

    @torch.no_grad()
    def record(
        self,
        scores: Scores,
        sampled: torch.Tensor,
        kl: torch.Tensor | None,
        counts: torch.Tensor,
        teacher_logprobs: torch.Tensor | None = None,
    ) -> None:
        """`sampled` are the sampler's log-probabilities, and each token stands for `counts` tokens."""
        gap = (scores.logprobs - sampled).abs()
        if kl is None:
            kl = torch.zeros_like(gap)
        teacher_kl = torch.zeros_like(gap) if teacher_logprobs is None else scores.logprobs - teacher_logprobs
        columns = [torch.ones_like(gap), scores.logprobs, scores.entropy, gap, kl, teacher_kl]
        self.sums += (torch.stack(columns).double() * counts).sum(1)

    def means(self, with_kl: bool, with_teacher: bool = False) -> dict[str, float]:
        logprob, entropy, gap, kl, teacher_kl = (self.sums[1:] / self.sums[0]).tolist()
        means = {"entropy": entropy, "logprob_mean": logprob, "logprob_gap": gap}
        if with_kl:
            means["kl"] = kl
        if with_teacher:
            means["teacher_kl"] = teacher_kl
        return means


def sample_of_skipped(skipped: Sequence[Item], stride: int | str, parameters: int) -> dict[Item, float]:
    """The skipped responses that get a forward pass for the metrics, and how many responses each stands for.

    Responses with zero advantage skip the backward pass. Problems and their responses come in random order, so scoring
    every `stride`-th of them keeps the metrics unbiased.
    """
    if not isinstance(stride, int):
        stride = _LARGE_MODEL_STRIDE if parameters >= _LARGE_MODEL_PARAMETERS else 1
    chosen = skipped[::stride]
    return {item: len(skipped) / len(chosen) for item in chosen}
