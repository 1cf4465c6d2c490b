"""One learner's forward passes: its share of the micro-batches, and their scores."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
import torch.distributed as dist

from lmrl.learning.policy import LanguagePolicy
from lmrl.learning.weights import release
from lmrl.logprobs import packing
from lmrl.logprobs.scorer import Scorer
from lmrl.logprobs.types import Distribution, Item, MicroBatch, Scores

FILLER = [Item(-1, -1, np.zeros(1, np.int32), np.zeros(1, np.int32))]
"""A micro-batch that counts for nothing. Sharded learners gather weights together, so all must run as many passes."""


@dataclass(frozen=True)
class ForwardPasses:
    """Runs the policy, and the initial model where there is one, on learner `rank` of `learners`."""

    policy: LanguagePolicy
    reference: Scorer | None
    distribution: Distribution
    device: torch.device
    micro_batch_tokens: int
    rank: int
    learners: int
    sharded: bool

    def plan(self, items: list[Item]) -> list[list[MicroBatch]]:
        """The micro-batches of each learner. All learners compute the same plan."""
        scorer = self.policy.scorer
        shares = packing.plan(items, self.micro_batch_tokens, self.learners, scorer.packs, scorer.preferred_tokens)
        return packing._in_lockstep(shares) if self.sharded else shares

    def micro_batches(self, items: list[Item]) -> Iterator[MicroBatch]:
        """This learner's micro-batches. If sharded, `FILLER` follows until the busiest learner is done too."""
        shares = self.plan(items)
        yield from shares[self.rank]
        if self.sharded:
            for _ in range(max(map(len, shares)) - len(shares[self.rank])):
                yield FILLER

    def score(self, items: MicroBatch, with_kl: bool) -> tuple[Scores, torch.Tensor | None]:
        """The policy's scores, and if asked for, an estimate of KL(policy ‖ initial model) at each token."""
        initial = None
        if with_kl and self.reference:
            with torch.no_grad():
                initial = self.reference(items, self.distribution).logprobs
            release(self.reference)
        scores = self.policy.forward_train({"items": items, "distribution": self.distribution})["scores"]
        if initial is None:
            return scores, None
        log_ratio = initial - scores.logprobs
        return scores, log_ratio.expm1() - log_ratio  # This estimate is unbiased, and never negative.

    def finish(self) -> None:
        """Call this after a series of passes, so that a sharded model frees the weights that it has gathered."""
        release(self.policy.scorer)

    def sum_over_learners(self, tensor: torch.Tensor) -> torch.Tensor:
        """Adds up all learners' copies of the tensor, in place."""
        if self.learners > 1:
            dist.all_reduce(tensor)
        return tensor
