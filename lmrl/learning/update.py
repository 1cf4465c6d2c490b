"""The passes through the model that turn one batch into gradients and metrics."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
import torch.distributed as dist

from lmrl.learning import packing
from lmrl.learning.batch import Batch, loss_weights
from lmrl.learning.head import Scores
from lmrl.learning.packing import Item, MicroBatch
from lmrl.learning.weights import release

if TYPE_CHECKING:
    from lmrl.learning.learner import LMLearner

_EMPTY_PASS = [Item(-1, -1, np.zeros(1, np.int32), np.zeros(1, np.int32))]


@dataclass
class Tokens:
    """What a loss can use. Each field has one entry for each sampled token in a micro-batch."""

    logprobs: torch.Tensor
    entropy: torch.Tensor
    advantages: torch.Tensor
    old_logprobs: torch.Tensor
    """The learner's, under the weights that sampled the batch."""
    kl: torch.Tensor | None
    """An estimate of the divergence from the initial model, where `config.loss_uses_kl`."""


class Update:
    def __init__(self, learner: "LMLearner", batch: Batch, advantages: torch.Tensor) -> None:
        self._learner, self._config, self._batch = learner, learner.config, batch
        self._advantages = advantages.flatten().tolist()
        chosen = [set(groups) for groups in learner.minibatches(len(advantages))]
        self._steps = [[item for item in batch.items if item.group in groups] for groups in chosen]
        interval = self._config.kl_interval
        self._measures_kl = self._config.loss_uses_kl or bool(interval and (learner.state.version + 1) % interval == 0)
        self._sums = torch.zeros(4, dtype=torch.float64, device=learner.device)
        # Only later steps read these. Each token is filled in by the learner that scored it.
        self._starts = np.cumsum([0, *(len(item.scored) for item in batch.items)])
        self._old_logprobs = torch.zeros(self._starts[-1] if len(self._steps) > 1 else 0, device=learner.device)

    def gradients(self) -> Iterator[float]:
        """For each optimizer step, leaves its gradient on the master weights and yields its norm."""
        weights = self._learner.weights
        for number, items in enumerate(self._steps):
            trained = [item for item in items if not self._is_skipped(item)]
            if number == 0:
                # Metrics cover every response, under the weights that sampled it.
                self._measure(sorted(set(self._batch.items) - set(trained), key=lambda item: item.number))
            weights.clear_gradients()
            self._backward(trained, loss_weights(items, self._config.loss_scaling), is_first=number == 0)
            if number == 0 and len(self._old_logprobs):
                self._add_up(self._old_logprobs)
            yield weights.finish_gradients()

    def metrics(self) -> dict[str, float]:
        logprob, entropy, gap, kl = (self._add_up(self._sums) / int(self._starts[-1])).tolist()
        skipped = sum(map(self._is_skipped, self._batch.items)) / len(self._batch.items)
        metrics = {"entropy": entropy, "logprob_mean": logprob, "logprob_gap": gap, "skipped_share": skipped}
        return metrics | ({"kl": kl} if self._measures_kl else {})

    def _is_skipped(self, item: Item) -> bool:
        return self._advantages[item.number] == 0 and self._learner.skips_zero_advantages

    @torch.no_grad()
    def _measure(self, items: list[Item]) -> None:
        for micro_batch in self._my_share(items):
            self._record(micro_batch, *self._score(micro_batch, self._measures_kl))
        release(self._learner.policy.scorer)

    def _backward(self, items: list[Item], weights: dict[int, float], is_first: bool) -> None:
        for micro_batch in self._my_share(items):
            scores, kl = self._score(micro_batch, self._measures_kl if is_first else self._config.loss_uses_kl)
            if is_first:
                self._record(micro_batch, scores, kl)
            if micro_batch is _EMPTY_PASS:
                loss = scores.logprobs.sum() * 0
            else:
                losses = self._learner.token_loss(self._tokens(micro_batch, scores, kl, is_first))
                loss = (losses * self._for_each_token(micro_batch, weights)).sum()
            (loss * self._learner.weights.backward_scale).backward()

    def _tokens(self, items: MicroBatch, scores: Scores, kl: torch.Tensor | None, is_first: bool) -> Tokens:
        old = scores.logprobs.detach() if is_first else self._old_logprobs[self._places(items)]
        advantages = self._for_each_token(items, self._advantages)
        if cap := self._config.importance_cap:
            advantages = advantages * (old - self._sampler_logprobs(items)).exp().clamp(max=cap)
        return Tokens(scores.logprobs, scores.entropy, advantages, old, kl)

    def _score(self, items: MicroBatch, with_kl: bool) -> tuple[Scores, torch.Tensor | None]:
        learner = self._learner
        initial = None
        if with_kl and learner.reference:
            with torch.no_grad():
                initial = learner.reference(items, learner.distribution).logprobs
            release(learner.reference)
        scores = learner.policy.forward_train({"items": items, "distribution": learner.distribution})["scores"]
        if initial is None:
            return scores, None
        log_ratio = initial - scores.logprobs
        return scores, log_ratio.expm1() - log_ratio  # Unbiased for KL(policy ‖ initial), and never negative.

    def _my_share(self, items: list[Item]) -> Iterator[MicroBatch]:
        learner = self._learner
        shares = packing.plan(items, self._config.micro_batch_tokens, learner.learners, learner.policy.scorer.packs)
        yield from shares[learner.rank]
        if self._config.sharded:
            # Sharded learners gather weights together, so one with less to do must still run as many passes.
            yield from [_EMPTY_PASS] * (max(map(len, shares)) - len(shares[learner.rank]))

    @torch.no_grad()
    def _record(self, items: MicroBatch, scores: Scores, kl: torch.Tensor | None) -> None:
        if items is _EMPTY_PASS:
            return
        gap = (scores.logprobs - self._sampler_logprobs(items)).abs()
        columns = [scores.logprobs, scores.entropy, gap, torch.zeros_like(gap) if kl is None else kl]
        self._sums += torch.stack(columns).sum(1, dtype=torch.float64)
        if len(self._old_logprobs):
            self._old_logprobs[self._places(items)] = scores.logprobs

    def _add_up(self, tensor: torch.Tensor) -> torch.Tensor:
        if self._learner.learners > 1:
            dist.all_reduce(tensor)
        return tensor

    def _places(self, items: MicroBatch) -> torch.Tensor:
        return self._joined([np.arange(self._starts[item.number], self._starts[item.number + 1]) for item in items])

    def _sampler_logprobs(self, items: MicroBatch) -> torch.Tensor:
        return self._joined([self._batch.episodes[item.number].logprobs for item in items])

    def _for_each_token(self, items: MicroBatch, by_number: list[float] | dict[int, float]) -> torch.Tensor:
        return self._joined([np.full(len(item.scored), by_number[item.number], np.float32) for item in items])

    def _joined(self, arrays: list[np.ndarray]) -> torch.Tensor:
        return torch.from_numpy(np.concatenate(arrays)).to(self._learner.device)
