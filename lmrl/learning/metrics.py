"""The learner's metrics: means over the batch's tokens, under the weights that sampled them."""

from collections.abc import Mapping, Sequence

import torch
import torch.distributed as dist

from lmrl.logprobs.types import Scores

_LARGE_MODEL_PARAMETERS = 10_000_000
_LARGE_MODEL_STRIDE = 8


class MetricSums:
    """Running sums over tokens, in one tensor so that several learners can add theirs up."""

    def __init__(self, device: torch.device) -> None:
        self.sums = torch.zeros(6, dtype=torch.float64, device=device)
        """The number of tokens, and the sums of their log-probability, entropy, `logprob_gap`, KL and teacher KL."""
        self.of_loss: dict[str, torch.Tensor] = {}
        """For each metric that the loss reports, the number of tokens and their sum."""

    def add(self, other: "MetricSums") -> None:
        self.sums += other.sums
        for name, sums in other.of_loss.items():
            self.of_loss[name] = self.of_loss.get(name, 0) + sums

    @torch.no_grad()
    def record_loss(self, metrics: Mapping[str, torch.Tensor], counts: torch.Tensor) -> None:
        for name, values in metrics.items():
            self.of_loss[name] = self.of_loss.get(name, 0) + torch.stack([counts, values * counts]).double().sum(1)

    def loss_means(self, learners: int) -> dict[str, float]:
        """Over all learners, which must all make this call. One that had no micro-batch knows no names."""
        of_learners = [{name: sums.cpu() for name, sums in self.of_loss.items()}] * learners
        if learners > 1:
            with torch.cuda.device(self.sums.device if self.sums.is_cuda else -1):
                dist.all_gather_object(of_learners, of_learners[0])
        means = {}
        for name in sorted({name for each in of_learners for name in each}):
            tokens, total = torch.stack([each[name] for each in of_learners if name in each]).sum(0)
            means[f"loss/{name}"] = float(total / tokens)
        return means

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
        if teacher_logprobs is None:
            teacher_kl = torch.zeros_like(gap)
        else:
            teacher_kl = scores.logprobs - teacher_logprobs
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


def sample_of_skipped(skipped: Sequence[int], stride: int | str, parameters: int) -> dict[int, float]:
    """The skipped responses that get a forward pass for the metrics, and how many responses each stands for.

    Responses with zero advantage skip the backward pass. Problems and their responses come in random order, so scoring
    every `stride`-th of them keeps the metrics unbiased.
    """
    if not isinstance(stride, int):
        stride = _LARGE_MODEL_STRIDE if parameters >= _LARGE_MODEL_PARAMETERS else 1
    chosen = skipped[::stride]
    return {episode: len(skipped) / len(chosen) for episode in chosen}
