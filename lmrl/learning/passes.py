"""One learner's forward passes: its share of the micro-batches, and their scores."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist

from lmrl.learning.frozen import frozen_logprobs
from lmrl.learning.policy import LanguagePolicy
from lmrl.learning.weights import release
from lmrl.logprobs import packing
from lmrl.logprobs.scorer import Scorer
from lmrl.logprobs.types import Distribution, Item, MicroBatch, Scores, by_item

FILLER = [Item(-1, -1, np.zeros(1, np.int32), np.zeros(1, np.int32))]
"""A micro-batch that counts for nothing. Sharded learners gather weights together, so all must run as many passes."""


class Scored(NamedTuple):
    """What all models say about one micro-batch. Each tensor has the shape [tokens]."""

    policy: Scores
    kl: torch.Tensor | None
    """An estimate of KL(policy ‖ initial model)."""
    teacher_logprobs: torch.Tensor | None

    def table(self) -> torch.Tensor:
        """[tokens, columns], with no gradient: the policy's scores, and then any teacher's."""
        of_teacher = [] if self.teacher_logprobs is None else [self.teacher_logprobs]
        return torch.stack([*self.policy, *of_teacher], 1).detach()


@dataclass(frozen=True)
class ForwardPasses:
    """Runs the policy, and any initial model and teacher, on learner `rank` of `learners`."""

    policy: LanguagePolicy
    reference: Scorer | None
    distribution: Distribution
    device: torch.device
    micro_batch_tokens: int
    rank: int
    learners: int
    sharded: bool
    teacher: Scorer | None = None
    splits_episodes: bool = True
    """Whether the calls of an episode may go into different micro-batches."""
    longest_sequence: int = 0

    @property
    def columns(self) -> int:
        """The width of `Scored.table`."""
        return len(Scores._fields) + (self.teacher is not None)

    def plan(self, items: list[Item]) -> list[list[MicroBatch]]:
        """The micro-batches of each learner. All learners compute the same plan."""
        scorer = self.policy.scorer
        shares = packing.plan(
            items,
            self.micro_batch_tokens,
            self.learners,
            scorer.packs,
            scorer.preferred_tokens,
            self.splits_episodes,
            self.longest_sequence,
        )
        if self.sharded:
            return packing.in_lockstep(shares)
        return shares

    def micro_batches(self, items: list[Item]) -> Iterator[MicroBatch]:
        """This learner's micro-batches. If sharded, `FILLER` follows until the busiest learner is done too."""
        shares = self.plan(items)
        yield from shares[self.rank]
        if self.sharded:
            for _ in range(max(map(len, shares)) - len(shares[self.rank])):
                yield FILLER

    def score(self, items: MicroBatch, with_kl: bool) -> Scored:
        """The frozen models go first, so that their activations are gone before the policy keeps its own."""
        initial = of_teacher = None
        if with_kl and self.reference:
            initial = frozen_logprobs(self.reference, items, self.distribution)
        if self.teacher:  # With no nucleus, since the policy may sample a token outside the teacher's.
            of_teacher = frozen_logprobs(self.teacher, items, Distribution(self.distribution.temperature))
        scores = self.policy.forward_train({"items": items, "distribution": self.distribution})["scores"]
        if initial is None:
            return Scored(scores, None, of_teacher)
        log_ratio = initial - scores.logprobs
        return Scored(scores, log_ratio.expm1() - log_ratio, of_teacher)  # It is unbiased, and never negative.

    @torch.no_grad()
    def measure(self, items: list[Item], with_kl: bool) -> Iterator[tuple[MicroBatch, Scored]]:
        """This learner's micro-batches of these responses, each with its scores and no gradient."""
        for micro_batch in self.micro_batches(items):
            scored = self.score(micro_batch, with_kl)
            if micro_batch is not FILLER:
                yield micro_batch, scored
        self.finish()

    def teacher_log_ratios(self, items: list[Item]) -> list[float]:
        """For each response, its log-probability under the policy less that under the teacher."""
        sums = torch.zeros(items[-1].episode + 1, dtype=torch.float64, device=self.device)
        for micro_batch, scored in self.measure(items, with_kl=False):
            assert scored.teacher_logprobs is not None
            for item, ratios in by_item(micro_batch, scored.policy.logprobs - scored.teacher_logprobs).items():
                sums[item.episode] += ratios.sum()
        return self.sum_over_learners(sums).tolist()

    def finish(self) -> None:
        """Call this after a series of passes, so that a sharded model frees the weights that it has gathered."""
        release(self.policy.scorer)

    def sum_over_learners(self, tensor: torch.Tensor) -> torch.Tensor:
        """Adds up all learners' copies of the tensor, in place."""
        if self.learners > 1:
            dist.all_reduce(tensor)
        return tensor
