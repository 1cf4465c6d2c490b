"""Turns one batch into gradients and metrics. Begin at `BatchUpdate.gradients`."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch

from lmrl.config.base import LMConfig
from lmrl.errors import RunError
from lmrl.learning.batch import Batch
from lmrl.learning.loss import Objective, Tokens, loss_divisor, loss_weights, undivided_weights
from lmrl.learning.metrics import MetricSums, sample_of_skipped
from lmrl.learning.passes import FILLER, ForwardPasses, Scored
from lmrl.learning.token_advantages import TokenAdvantages
from lmrl.learning.weights import Weights
from lmrl.logprobs.types import Item, MicroBatch


class BatchUpdate:
    """The forward and backward passes over one batch, given its [prompts, group] advantages.

    It leaves gradients on the master weights. The learner clips them and takes the optimizer step.
    """

    def __init__(
        self,
        batch: Batch,
        advantages: torch.Tensor,
        objective: Objective,
        passes: ForwardPasses,
        weights: Weights,
        config: LMConfig,
    ) -> None:
        self.batch, self.advantages = batch, advantages
        self._objective, self._passes, self._weights, self._config = objective, passes, weights, config
        self.logged_advantages = advantages.clone()
        """What the rollouts show. Where each token has its own advantage, this is each response's mean."""
        self.groups_done: set[int] = set()
        """The groups whose undivided gradient the master weights already hold; see `overlap.py`."""
        self.metric_sums = MetricSums(passes.device)

        self._token_advantages: TokenAdvantages | None = None
        is_zero = advantages == 0
        if objective.token_advantages:
            self._token_advantages = TokenAdvantages(objective.token_advantages, batch.rewards, advantages)
            is_zero = is_zero.all(1, keepdim=True).expand_as(advantages)  # The hook needs whole groups.
        self._is_skipped = (is_zero & objective.skips_zero_advantages).flatten().tolist()
        self._token_advantage_sums = torch.zeros(len(batch.items), dtype=torch.float64, device=passes.device)

        self._token_offsets = np.cumsum([0, *(len(item.scored) for item in batch.items)])
        self._old_logprobs: torch.Tensor | None = None
        """For all tokens of the batch. They are stored only if the batch has several optimizer steps."""

    def gradients(self) -> Iterator[float]:
        """For each optimizer step, leaves its gradient on the master weights and yields the gradient's norm."""
        scaling, limit = self._config.loss_scaling, self._config.max_response_tokens
        steps = [set(groups) for groups in self._objective.minibatches(len(self.batch.groups))]
        if len(steps) > 1:
            self._old_logprobs = torch.zeros(self._token_offsets[-1], device=self._passes.device)
        for number, groups in enumerate(steps):
            items = [item for item in self.batch.items if item.group in groups]
            if self.groups_done:  # Overlap has left their gradient undivided, since the divisor was not yet known.
                self._weights.scale_gradients(1 / loss_divisor(items, scaling, limit))
            else:
                self._weights.clear_gradients()
            remaining = [item for item in items if item.group not in self.groups_done]
            self._add_gradient(remaining, loss_weights(items, scaling, limit), is_first_step=number == 0)
            if number == 0 and self._old_logprobs is not None:
                self._passes.sum_over_learners(self._old_logprobs)  # Each has filled in the tokens that it scored.
            yield self._weights.finish_gradients()

    def accumulate(self) -> None:
        """For overlap: adds the gradient of these groups, without the whole batch's divisor, to the master weights."""
        token_scales = undivided_weights(self.batch.items, self._config.loss_scaling)
        self._add_gradient(self.batch.items, token_scales, is_first_step=True)
        self._passes.finish()

    def metrics(self) -> dict[str, float]:
        """Means over the whole batch. Every learner must make this call, once."""
        self._passes.sum_over_learners(self.metric_sums.sums)
        metrics = self.metric_sums.means(self._objective.measures_kl, self._passes.teacher is not None)
        metrics["skipped_share"] = float(np.mean(self._is_skipped))
        return metrics

    def _add_gradient(self, items: list[Item], token_scales: Mapping[int, float], is_first_step: bool) -> None:
        """The first step has the weights that sampled the batch, so it also records the metrics."""
        trained = [item for item in items if not self._is_skipped[item.number]]
        if is_first_step:
            self._measure_untrained(set(trained))
            self._prepare_token_advantages(trained)
        with_kl = self._objective.measures_kl if is_first_step else self._config.loss_uses_kl
        for micro_batch in self._passes.micro_batches(trained):
            scored = self._passes.score(micro_batch, with_kl)
            logprobs = scored.policy.logprobs
            if micro_batch is FILLER:
                self._weights.backward(logprobs.sum() * 0)
                continue
            if is_first_step:
                self._record(micro_batch, scored, {})
            losses = self._objective.token_loss(self._tokens(micro_batch, scored, is_first_step))
            if losses.shape != logprobs.shape:
                raise RunError(
                    f"`token_loss` must return one loss for each token, of the shape {tuple(logprobs.shape)}, "
                    f"not {tuple(losses.shape)}. lmrl averages them, as training.loss_scaling says."
                )
            self._weights.backward((losses * self._repeat_for_tokens(micro_batch, token_scales)).sum())
        self._log_token_advantages(trained)

    def _tokens(self, items: MicroBatch, scored: Scored, is_first_step: bool) -> Tokens:
        scores = scored.policy
        if is_first_step or self._old_logprobs is None:
            old_logprobs = scores.logprobs.detach()
        else:
            old_logprobs = self._old_logprobs[self._token_indices(items)]
        if self._token_advantages:
            advantages = self._token_advantages.of(items, scored.table())
            for item, own in zip(items, advantages.split([len(item.scored) for item in items]), strict=True):
                self._token_advantage_sums[item.number] = own.sum()
        else:
            advantages = self._repeat_for_tokens(items, self.advantages.flatten().tolist())
        if self._config.importance_cap:
            importance = (old_logprobs - self._sampler_logprobs(items)).exp()
            advantages = advantages * importance.clamp(max=self._config.importance_cap)
        return Tokens(scores.logprobs, scores.entropy, advantages, old_logprobs, scored.kl, scored.teacher_logprobs)

    # Metrics

    @torch.no_grad()
    def _measure_untrained(self, trained: set[Item]) -> None:
        """Scores the responses that the first step does not train on, so that the metrics cover the whole batch."""
        untrained = [item for item in self._remaining_items() if item not in trained]
        skipped = [item for item in untrained if self._is_skipped[item.number]]
        counts = sample_of_skipped(skipped, self._config.skipped_stride, self._passes.policy.scorer.size)
        measured = [item for item in untrained if item in counts or not self._is_skipped[item.number]]
        for micro_batch in self._passes.micro_batches(measured):
            scored = self._passes.score(micro_batch, self._objective.measures_kl)
            if micro_batch is not FILLER:
                self._record(micro_batch, scored, counts)
        self._passes.finish()

    def _record(self, items: MicroBatch, scored: Scored, counts: Mapping[Item, float]) -> None:
        """`counts` says how many responses an item stands for, where that is not 1."""
        token_counts = self._repeat_for_tokens(items, {item.number: counts.get(item, 1.0) for item in items})
        self.metric_sums.record(
            scored.policy, self._sampler_logprobs(items), scored.kl, token_counts, scored.teacher_logprobs
        )
        if self._old_logprobs is not None:
            self._old_logprobs[self._token_indices(items)] = scored.policy.logprobs.detach()

    # Only for algorithms with an advantage for each token

    @torch.no_grad()
    def _prepare_token_advantages(self, trained: list[Item]) -> None:
        """Gives a further forward pass to each group that no single micro-batch of the only step holds whole."""
        has_one_step = self._old_logprobs is None
        if not self._token_advantages or (has_one_step and self._objective.takes_parts_of_groups):
            return
        whole: set[int] = set()
        if has_one_step:
            for share in self._passes.plan(trained):
                for micro_batch in share:
                    sizes = Counter(item.group for item in micro_batch)
                    whole.update(group for group, size in sizes.items() if size == self.batch.rewards.shape[1])
        split = [
            item for item in self._remaining_items() if not self._is_skipped[item.number] and item.group not in whole
        ]
        if split:
            tables, passes = self._tables(split), self._passes
            self._token_advantages.prepare(split, tables, passes.sum_over_learners, passes.device, passes.columns)
            self._passes.finish()

    def _tables(self, items: list[Item]) -> Iterator[tuple[MicroBatch, torch.Tensor]]:
        for micro_batch in self._passes.micro_batches(items):
            scored = self._passes.score(micro_batch, with_kl=False)
            if micro_batch is not FILLER:
                yield micro_batch, scored.table()

    def _log_token_advantages(self, trained: list[Item]) -> None:
        if self._token_advantages and trained:
            numbers = [item.number for item in trained]
            sums = self._passes.sum_over_learners(self._token_advantage_sums).cpu()
            self.logged_advantages.view(-1)[numbers] = (sums / self.batch.lengths.flatten())[numbers]
            self._token_advantage_sums.zero_()

    # From responses to their tokens

    def _remaining_items(self) -> list[Item]:
        return [item for item in self.batch.items if item.group not in self.groups_done]

    def _token_indices(self, items: MicroBatch) -> torch.Tensor:
        offsets = self._token_offsets
        return self._concatenate([np.arange(offsets[item.number], offsets[item.number + 1]) for item in items])

    def _sampler_logprobs(self, items: MicroBatch) -> torch.Tensor:
        return self._concatenate([self.batch.episodes[item.number].logprobs for item in items])

    def _repeat_for_tokens(self, items: MicroBatch, by_number: Sequence[float] | Mapping[int, float]) -> torch.Tensor:
        return self._concatenate([np.full(len(item.scored), by_number[item.number], np.float32) for item in items])

    def _concatenate(self, arrays: list[np.ndarray]) -> torch.Tensor:
        return torch.from_numpy(np.concatenate(arrays)).to(self._passes.device)
