"""The passes through the model that turn one batch into gradients and metrics."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
import torch.distributed as dist

from lmrl.learning.batch import Batch, loss_divisor, loss_weights, undivided_weights
from lmrl.learning.metrics import MetricSums, stand_ins
from lmrl.learning.token_advantages import TokenAdvantages
from lmrl.learning.weights import release
from lmrl.logprobs import packing
from lmrl.logprobs.chunked_head import Scores
from lmrl.logprobs.packing import Item, MicroBatch
from lmrl.patches import linear_layers as products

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
        self._learner, self._config, self.batch = learner, learner.config, batch
        self.advantages = advantages
        self.logged_advantages = advantages.clone()
        """With advantages for each token, a response's mean."""
        self._by_token = learner.has_token_advantages and TokenAdvantages(
            learner.token_advantages, batch.rewards, advantages
        )
        self._token_sums = torch.zeros(len(batch.items), dtype=torch.float64, device=learner.device)
        is_zero = (advantages == 0).all(1, keepdim=True).expand_as(advantages) if self._by_token else advantages == 0
        self._is_skipped = (is_zero & learner.skips_zero_advantages).flatten().tolist()
        self.groups_done: set[int] = set()
        """Those whose undivided gradient the master weights already hold; see `parts`."""
        interval = self._config.kl_interval
        self._measures_kl = self._config.loss_uses_kl or bool(interval and (learner.state.version + 1) % interval == 0)
        self.tally = MetricSums(learner.device)
        self._starts = np.cumsum([0, *(len(item.scored) for item in batch.items)])
        self._old_logprobs: torch.Tensor | None = None
        """Kept only where a batch has several steps."""

    def gradients(self) -> Iterator[float]:
        """For each optimizer step, leaves its gradient on the master weights and yields its norm."""
        weights, scaling, limit = self._learner.weights, self._config.loss_scaling, self._config.max_response_tokens
        steps = [set(groups) for groups in self._learner.minibatches(len(self.batch.groups))]
        if len(steps) > 1:  # Each token is filled in by the learner that scores it.
            self._old_logprobs = torch.zeros(self._starts[-1], device=self._learner.device)
        for number, groups in enumerate(steps):
            items = [item for item in self.batch.items if item.group in groups]
            if self.groups_done:
                weights.scale_gradients(1 / loss_divisor(items, scaling, limit))
            else:
                weights.clear_gradients()
            scales = loss_weights(items, scaling, limit)
            self._learn([item for item in self._to_do if item.group in groups], scales, is_first=number == 0)
            if number == 0 and self._old_logprobs is not None:
                self._add_up(self._old_logprobs)
            yield weights.finish_gradients()

    def accumulate(self) -> None:
        """For a part of a batch: adds its gradient, undivided, to what the master weights hold."""
        self._learn(self.batch.items, undivided_weights(self.batch.items, self._config.loss_scaling), is_first=True)
        release(self._learner.policy.scorer)

    def metrics(self) -> dict[str, float]:
        self._add_up(self.tally.sums)
        return self.tally.means(self._measures_kl) | {"skipped_share": float(np.mean(self._is_skipped))}

    @property
    def _to_do(self) -> list[Item]:
        return [item for item in self.batch.items if item.group not in self.groups_done]

    def _learn(self, items: list[Item], scales: dict[int, float], is_first: bool) -> None:
        trained = [item for item in items if not self._is_skipped[item.number]]
        if is_first:
            self._measure_the_rest(set(trained))
        if is_first and self._by_token:
            self._prepare_token_advantages(self._by_token, trained)
        for micro_batch in self._my_share(trained):
            scores, kl = self._score(micro_batch, self._measures_kl if is_first else self._config.loss_uses_kl)
            if micro_batch is _EMPTY_PASS:
                loss = scores.logprobs.sum() * 0
            else:
                if is_first:
                    self._record(micro_batch, scores, kl, {})
                losses = self._learner.token_loss(self._tokens(micro_batch, scores, kl, is_first))
                loss = (losses * self._for_each_token(micro_batch, scales)).sum()
            products.backward(loss * self._learner.weights.backward_scale)
        if self._by_token and trained:
            numbers, sums = [item.number for item in trained], self._add_up(self._token_sums).cpu()
            self.logged_advantages.view(-1)[numbers] = (sums / self.batch.lengths.flatten())[numbers]
            self._token_sums.zero_()

    @torch.no_grad()
    def _measure_the_rest(self, trained: set[Item]) -> None:
        """The metrics stand for every response, under the weights that sampled it."""
        rest = [item for item in self._to_do if item not in trained]
        skipped = [item for item in rest if self._is_skipped[item.number]]
        counts = stand_ins(skipped, self._config.skipped_stride, self._learner.policy.scorer.size)
        for micro_batch in self._my_share([i for i in rest if i in counts or not self._is_skipped[i.number]]):
            scores, kl = self._score(micro_batch, self._measures_kl)
            if micro_batch is not _EMPTY_PASS:
                self._record(micro_batch, scores, kl, counts)
        release(self._learner.policy.scorer)

    @torch.no_grad()
    def _prepare_token_advantages(self, by_token: TokenAdvantages, trained: list[Item]) -> None:
        """A group that one micro-batch of the only step holds whole needs no pass of its own."""
        shares = self._plan(trained) if self._old_logprobs is None else []
        parts = [Counter(item.group for item in part) for share in shares for part in share]
        whole = {group for part in parts for group, count in part.items() if count == self.batch.rewards.shape[1]}
        split = [item for item in self._to_do if not self._is_skipped[item.number] and item.group not in whole]
        if split:
            passes = ((part, self._score(part, False)[0]) for part in self._my_share(split))
            scored = (each for each in passes if each[0] is not _EMPTY_PASS)
            by_token.prepare(split, scored, self._add_up, self._learner.device)
            release(self._learner.policy.scorer)

    def _tokens(self, items: MicroBatch, scores: Scores, kl: torch.Tensor | None, is_first: bool) -> Tokens:
        kept = None if is_first else self._old_logprobs
        old = scores.logprobs.detach() if kept is None else kept[self._places(items)]
        if self._by_token:
            advantages = self._by_token.of(items, scores)
            for item, own in zip(items, advantages.split([len(item.scored) for item in items]), strict=True):
                self._token_sums[item.number] = own.sum()
        else:
            advantages = self._for_each_token(items, self.advantages.flatten().tolist())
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

    def _plan(self, items: list[Item]) -> list[list[MicroBatch]]:
        scorer, budget = self._learner.policy.scorer, self._config.micro_batch_tokens
        return packing.plan(items, budget, self._learner.learners, scorer.packs, scorer.preferred_tokens)

    def _my_share(self, items: list[Item]) -> Iterator[MicroBatch]:
        shares = self._plan(items)
        yield from shares[self._learner.rank]
        if self._config.sharded:
            # Sharded learners gather weights together, so one with less to do must still run as many passes.
            yield from [_EMPTY_PASS] * (max(map(len, shares)) - len(shares[self._learner.rank]))

    def _record(self, items: MicroBatch, scores: Scores, kl: torch.Tensor | None, counts: Mapping[Item, float]) -> None:
        each = self._for_each_token(items, {item.number: counts.get(item, 1.0) for item in items})
        self.tally.record(scores, self._sampler_logprobs(items), kl, each)
        if self._old_logprobs is not None:
            self._old_logprobs[self._places(items)] = scores.logprobs.detach()

    def _add_up(self, tensor: torch.Tensor) -> torch.Tensor:
        if self._learner.learners > 1:
            dist.all_reduce(tensor)
        return tensor

    def _places(self, items: MicroBatch) -> torch.Tensor:
        return self._joined([np.arange(self._starts[item.number], self._starts[item.number + 1]) for item in items])

    def _sampler_logprobs(self, items: MicroBatch) -> torch.Tensor:
        return self._joined([self.batch.episodes[item.number].logprobs for item in items])

    def _for_each_token(self, items: MicroBatch, by_number: list[float] | dict[int, float]) -> torch.Tensor:
        return self._joined([np.full(len(item.scored), by_number[item.number], np.float32) for item in items])

    def _joined(self, arrays: list[np.ndarray]) -> torch.Tensor:
        return torch.from_numpy(np.concatenate(arrays)).to(self._learner.device)
