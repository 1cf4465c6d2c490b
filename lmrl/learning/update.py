"""Turns one batch into gradients and metrics. `LMLearner.update` calls the stages in the order that they have here."""

from collections import Counter
from collections.abc import Mapping, Sequence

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
from lmrl.logprobs.types import Item, MicroBatch, by_item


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
        self.batch = batch
        self.advantages = advantages
        self._objective = objective
        self._passes = passes
        self._weights = weights
        self._config = config
        self.logged_advantages = advantages.clone()
        """What the rollouts show. Where each token has its own advantage, this is each response's mean."""
        self.groups_done: set[int] = set()
        """The groups whose undivided gradient the master weights already hold; see `overlap.py`."""
        self.metric_sums = MetricSums(passes.device)
        self._old_logprobs: dict[Item, torch.Tensor] = {}
        """Under the weights that sampled the batch. They are stored only if it has several optimizer steps."""

        self._token_advantages: TokenAdvantages | None = None
        is_zero = advantages == 0
        if objective.token_advantages:
            self._token_advantages = TokenAdvantages(objective.token_advantages, batch.rewards, advantages)
            is_zero = is_zero.all(1, keepdim=True).expand_as(advantages)  # The hook needs whole groups.
        self._is_skipped = (is_zero & objective.skips_zero_advantages).flatten().tolist()

    def plan_steps(self) -> list[list[Item]]:
        """The responses of each optimizer step."""
        steps = [set(groups) for groups in self._objective.minibatches(len(self.batch.groups))]
        if len(steps) > 1:
            self._all_old_logprobs = torch.zeros(int(self.batch.lengths.sum()), device=self._passes.device)
            self._old_logprobs = by_item(self.batch.items, self._all_old_logprobs)
        return [[item for item in self.batch.items if item.group in groups] for groups in steps]

    def measure(self, steps: list[list[Item]]) -> None:
        """Scores the responses that the first step does not train on, so that the metrics cover the whole batch."""
        trained = set(self._to_train(steps[0]))
        visits = Counter(item for step in steps for item in step)
        untrained = [item for item in self.batch.items if item not in trained and item.group not in self.groups_done]
        skipped = [item for item in untrained if self._is_skipped[item.number]]
        counts = sample_of_skipped(skipped, self._config.skipped_stride, self._passes.policy.scorer.size)
        measured = [item for item in untrained if item in counts or not self._is_skipped[item.number]]
        for micro_batch, scored in self._passes.measure(measured, self._objective.measures_kl):
            self._record(micro_batch, scored, counts)
            if any(item in counts for item in micro_batch):  # The loss's own metrics cover skipped responses too.
                stands_for = {item.number: counts.get(item, 0) * visits[item] for item in micro_batch}
                self._losses(micro_batch, scored, torch.zeros_like(scored.policy.logprobs), True, stands_for)

    def assign_token_advantages(self, first_step: list[Item]) -> None:
        """If each token has an advantage, gives a forward pass to each group that no backward pass will hold whole."""
        has_one_step = not self._old_logprobs
        passes = self._passes
        if not self._token_advantages or (has_one_step and self._objective.takes_parts_of_groups):
            return
        whole: set[int] = set()
        for share in passes.plan(self._to_train(first_step)) if has_one_step else ():
            for micro_batch in share:
                sizes = Counter(item.group for item in micro_batch)
                whole.update(group for group, size in sizes.items() if size == self.batch.rewards.shape[1])
        split = [item for item in self._to_train(self.batch.items) if item.group not in whole]
        if split:
            tables = ((items, scored.table()) for items, scored in passes.measure(split, with_kl=False))
            self._token_advantages.prepare(split, tables, passes.sum_over_learners, passes.device, passes.columns)

    def backward(self, step: list[Item], is_first: bool) -> float:
        """Leaves the gradient of one optimizer step on the master weights, and returns its norm."""
        scaling = self._config.loss_scaling
        limit = self._config.max_response_tokens
        if self.groups_done:  # Overlap has left their gradient undivided, since the divisor was not yet known.
            self._weights.scale_gradients(1 / loss_divisor(step, scaling, limit))
        else:
            self._weights.clear_gradients()
        self._add_gradient(self._to_train(step), loss_weights(step, scaling, limit), is_first)
        if is_first and self._old_logprobs:
            self._passes.sum_over_learners(self._all_old_logprobs)  # Each has filled in the tokens that it scored.
        return self._weights.finish_gradients()

    def metrics(self) -> dict[str, float]:
        """Means over the whole batch. Every learner must make this call, once."""
        self._passes.sum_over_learners(self.metric_sums.sums)
        metrics = self.metric_sums.means(self._objective.measures_kl, self._passes.teacher is not None)
        metrics["skipped_share"] = float(np.mean(self._is_skipped))
        return metrics | self.metric_sums.loss_means(self._passes.learners)

    def accumulate(self) -> None:
        """For overlap: the same stages for some early groups. Their gradient lacks the whole batch's divisor."""
        items = self.batch.items
        self.measure([items])
        self.assign_token_advantages(items)
        self._add_gradient(self._to_train(items), undivided_weights(items, self._config.loss_scaling), is_first=True)
        self._passes.finish()

    def _to_train(self, items: list[Item]) -> list[Item]:
        return [item for item in items if not self._is_skipped[item.number] and item.group not in self.groups_done]

    def _add_gradient(self, items: list[Item], token_scales: Mapping[int, float], is_first: bool) -> None:
        """The first step has the weights that sampled the batch, so it also records the metrics."""
        if is_first:
            with_kl = self._objective.measures_kl
        else:
            with_kl = self._config.loss_uses_kl
        mean_advantages = torch.zeros(len(self.batch.items), dtype=torch.float64, device=self._passes.device)
        for micro_batch in self._passes.micro_batches(items):
            scored = self._passes.score(micro_batch, with_kl)
            if micro_batch is FILLER:
                self._weights.backward(scored.policy.logprobs.sum() * 0)
                continue
            if is_first:
                self._record(micro_batch, scored, {})
            if self._token_advantages:
                advantages = self._token_advantages.of(micro_batch, scored.table())
                for item, own in by_item(micro_batch, advantages).items():
                    mean_advantages[item.number] = own.mean()
            else:
                advantages = self._for_each_token(micro_batch, self.advantages.flatten().tolist())
            losses = self._losses(micro_batch, scored, advantages, is_first, {item.number: 1 for item in micro_batch})
            self._weights.backward((losses * self._for_each_token(micro_batch, token_scales)).sum())
        if self._token_advantages and items:
            numbers = [item.number for item in items]
            self.logged_advantages.view(-1)[numbers] = self._passes.sum_over_learners(mean_advantages).cpu()[numbers]

    def _losses(
        self, items: MicroBatch, scored: Scored, advantages: torch.Tensor, is_first: bool, counts: Mapping[int, float]
    ) -> torch.Tensor:
        """[tokens]: what `token_loss` makes of one micro-batch. Its metrics count each response so many times."""
        logprobs, entropy, _ = scored.policy
        if is_first:
            old_logprobs = logprobs.detach()
        else:
            old_logprobs = torch.cat([self._old_logprobs[item] for item in items])
        if self._config.importance_cap:
            importance = (old_logprobs - self._sampler_logprobs(items)).exp()
            advantages = advantages * importance.clamp(max=self._config.importance_cap)
        response = self._on_device([np.full(len(item.scored), number) for number, item in enumerate(items)])
        tokens = Tokens(logprobs, entropy, advantages, old_logprobs, scored.kl, scored.teacher_logprobs, response)
        result = self._objective.token_loss(tokens)
        losses, metrics = result if isinstance(result, tuple) else (result, {})
        for name, values in [("loss", losses), *((f"value of {name!r}", each) for name, each in metrics.items())]:
            shape = tuple(getattr(values, "shape", ()))
            if shape != logprobs.shape:
                raise RunError(
                    f"`token_loss` must return one {name} for each token, of the shape {tuple(logprobs.shape)}, "
                    f"not {shape}. lmrl averages them."
                )
        if metrics:
            self.metric_sums.record_loss(metrics, self._for_each_token(items, counts))
        return losses

    def _record(self, items: MicroBatch, scored: Scored, counts: Mapping[Item, float]) -> None:
        """`counts` says how many responses an item stands for, where that is not 1."""
        token_counts = self._for_each_token(items, {item.number: counts.get(item, 1.0) for item in items})
        sampled = self._sampler_logprobs(items)
        self.metric_sums.record(scored.policy, sampled, scored.kl, token_counts, scored.teacher_logprobs)
        if self._old_logprobs:
            for item, logprobs in by_item(items, scored.policy.logprobs.detach()).items():
                self._old_logprobs[item].copy_(logprobs)

    def _sampler_logprobs(self, items: MicroBatch) -> torch.Tensor:
        return self._on_device([self.batch.episodes[item.number].logprobs for item in items])

    def _for_each_token(self, items: MicroBatch, by_number: Sequence[float] | Mapping[int, float]) -> torch.Tensor:
        return self._on_device([np.full(len(item.scored), by_number[item.number], np.float32) for item in items])

    def _on_device(self, arrays: list[np.ndarray]) -> torch.Tensor:
        return torch.from_numpy(np.concatenate(arrays)).to(self._passes.device)
