"""Turns one batch into gradients and metrics. `LMLearner.update` calls the stages in the order that they have here."""

from collections import Counter
from collections.abc import Mapping, Sequence
from operator import attrgetter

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
        """The items of each optimizer step."""
        steps = [set(groups) for groups in self._objective.minibatches(len(self.batch.groups))]
        if len(steps) > 1:
            self._all_old_logprobs = torch.zeros(int(self.batch.lengths.sum()), device=self._passes.device)
            self._old_logprobs = by_item(self.batch.items, self._all_old_logprobs)
        return [[item for item in self.batch.items if item.group in groups] for groups in steps]

    def measure(self, steps: list[list[Item]]) -> None:
        """Scores the responses that the first step does not train on, so that the metrics cover the whole batch."""
        trained = set(self._to_train(steps[0]))
        visits = Counter(episode for step in steps for episode in {item.episode for item in step})
        untrained = [item for item in self.batch.items if item not in trained and item.group not in self.groups_done]
        skipped = sorted({item.episode for item in untrained if self._is_skipped[item.episode]})
        counts = sample_of_skipped(skipped, self._config.skipped_stride, self._passes.policy.scorer.size)
        measured = [item for item in untrained if item.episode in counts or not self._is_skipped[item.episode]]
        for micro_batch, scored in self._passes.measure(measured, self._objective.measures_kl):
            self._record(micro_batch, scored, counts)
            stands_for = {item.episode: counts.get(item.episode, 0) * visits[item.episode] for item in micro_batch}
            if any(stands_for.values()):  # The loss's own metrics cover skipped responses too.
                self._losses(micro_batch, scored, torch.zeros_like(scored.policy.logprobs), True, stands_for)

    def assign_token_advantages(self, first_step: list[Item]) -> None:
        """If each token has an advantage, gives a forward pass to each group that no backward pass will hold whole.

        For a hook that takes parts of groups, only episodes must be whole.
        """
        if not self._token_advantages:
            return
        has_one_step = not self._old_logprobs
        passes = self._passes
        unit_of = attrgetter("episode" if has_one_step and self._objective.takes_parts_of_groups else "group")
        whole_sizes = Counter(map(unit_of, self.batch.items))
        whole: set[int] = set()
        for share in passes.plan(self._to_train(first_step)) if has_one_step else ():
            for micro_batch in share:
                sizes = Counter(map(unit_of, micro_batch))
                whole.update(unit for unit, size in sizes.items() if size == whole_sizes[unit])
        split = [item for item in self._to_train(self.batch.items) if unit_of(item) not in whole]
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
        return [item for item in items if not self._is_skipped[item.episode] and item.group not in self.groups_done]

    def _add_gradient(self, items: list[Item], token_scales: Mapping[int, float], is_first: bool) -> None:
        """The first step has the weights that sampled the batch, so it also records the metrics."""
        if is_first:
            with_kl = self._objective.measures_kl
        else:
            with_kl = self._config.loss_uses_kl
        advantage_sums = torch.zeros(len(self.batch.episodes), dtype=torch.float64, device=self._passes.device)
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
                    advantage_sums[item.episode] += own.sum()
            else:
                advantages = self._for_each_token(micro_batch, self.advantages.flatten().tolist())
            losses = self._losses(micro_batch, scored, advantages, is_first, {item.episode: 1 for item in micro_batch})
            self._weights.backward((losses * self._for_each_token(micro_batch, token_scales)).sum())
        if self._token_advantages and items:
            means = self._passes.sum_over_learners(advantage_sums).cpu() / self.batch.lengths.flatten()
            episodes = sorted({item.episode for item in items})
            self.logged_advantages.view(-1)[episodes] = means[episodes]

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
        response = self._on_device([np.full(len(item.scored), item.episode) for item in items])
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

    def _record(self, items: MicroBatch, scored: Scored, counts: Mapping[int, float]) -> None:
        """`counts` says how many episodes an episode stands for, where that is not 1."""
        token_counts = self._for_each_token(items, {item.episode: counts.get(item.episode, 1.0) for item in items})
        sampled = self._sampler_logprobs(items)
        self.metric_sums.record(scored.policy, sampled, scored.kl, token_counts, scored.teacher_logprobs)
        if self._old_logprobs:
            for item, logprobs in by_item(items, scored.policy.logprobs.detach()).items():
                self._old_logprobs[item].copy_(logprobs)

    def _sampler_logprobs(self, items: MicroBatch) -> torch.Tensor:
        return self._on_device([self.batch.episodes[item.episode].logprobs[item.place_in_episode] for item in items])

    def _for_each_token(self, items: MicroBatch, by_episode: Sequence[float] | Mapping[int, float]) -> torch.Tensor:
        return self._on_device([np.full(len(item.scored), by_episode[item.episode], np.float32) for item in items])

    def _on_device(self, arrays: list[np.ndarray]) -> torch.Tensor:
        return torch.from_numpy(np.concatenate(arrays)).to(self._passes.device)
