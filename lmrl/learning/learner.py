"""The learner that every algorithm extends. A subclass says what the advantages are, and perhaps the loss."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from ray.rllib.core.learner.torch.torch_learner import TorchLearner

from lmrl.errors import RunError
from lmrl.learning.batch import Batch
from lmrl.learning.overlap import take_over
from lmrl.learning.policy import LanguagePolicy
from lmrl.learning.schedule import learning_rate
from lmrl.learning.state import TrainingState
from lmrl.learning.token_advantages import GroupTokens
from lmrl.learning.update import Tokens, Update
from lmrl.learning.weights import Weights, place
from lmrl.logprobs.chunked_head import Distribution
from lmrl.logprobs.scorer import Scorer
from lmrl.models.hardware import compute_dtype, prepare_process
from lmrl.models.source import load_model
from lmrl.patches import ray_private
from lmrl.types import Group

__all__ = ["LMLearner", "Tokens"]

_MAX_NONFINITE_IN_A_ROW = 5
_SEE_THE_BATCH = ("advantages", "token_advantages", "token_loss", "minibatches", "update")


@ray_private.learner_hooks
class LMLearner(TorchLearner):
    module_class = LanguagePolicy
    needs_only_the_group = False
    """Set it where a group's gradient does not depend on the rest of the batch. `training.overlap` needs that."""
    _nonfinite_in_a_row = 0
    _parts: Sequence[Update] = ()

    def advantages(self, rewards: torch.Tensor, lengths: torch.Tensor) -> torch.Tensor:
        """[prompts, group] rewards and token counts of the whole batch → [prompts, group] advantages."""
        raise NotImplementedError

    def token_advantages(self, group: GroupTokens) -> torch.Tensor:
        """Optional: [group, longest] advantages, one for each token, from the forward pass over one group."""
        return group.advantages[:, None].expand_as(group.logprobs)

    def token_loss(self, tokens: Tokens) -> torch.Tensor:
        """One loss for each token; `loss_scaling` decides how they are averaged."""
        return -tokens.advantages * tokens.logprobs

    def minibatches(self, prompts: int) -> list[Sequence[int]]:
        """The groups of each optimizer step."""
        return [range(prompts)]

    @property
    def skips_zero_advantages(self) -> bool:
        """Whether a response with an advantage of 0 has no gradient. A `token_…` hook turns this off."""
        return self.has_hooks_of(LMLearner, "token_loss", "token_advantages")

    def has_hooks_of(self, base: type, *hooks: str) -> bool:
        """Whether no subclass of `base` has overridden them. `type(self)` cannot tell in a Ray actor."""
        own = ray_private.class_of(self)
        return all(getattr(own, hook) is getattr(base, hook, getattr(LMLearner, hook)) for hook in hooks)

    @property
    def has_token_advantages(self) -> bool:
        return not self.has_hooks_of(LMLearner, "token_advantages")

    @property
    def can_overlap(self) -> bool:
        """A class speaks only for its own hooks, so a subclass that overrides one must declare it again."""
        declarer = next(base for base in type(self).__mro__ if "needs_only_the_group" in vars(base))
        prompts = self.config.prompts_per_batch
        has_one_step = [sorted(groups) for groups in self.minibatches(prompts)] == [list(range(prompts))]
        return self.needs_only_the_group and self.has_hooks_of(declarer, *_SEE_THE_BATCH) and has_one_step

    def accumulate(self, groups: Sequence[Group], is_first: bool) -> None:
        """Adds up the gradient of some of the coming batch's groups, which `update` then need not."""
        if is_first:
            self._parts = ()
            self.weights.clear_gradients()
        batch = Batch(groups, self.state.version)
        part = Update(self, batch, self._checked_advantages(batch))
        part.accumulate()
        self._parts = [*self._parts, part]

    def update(self, groups: Sequence[Group]) -> dict[str, Any]:
        """Learns from one on-policy batch. Every learner is given the whole batch, and takes its share of the work."""
        batch = Batch(groups, self.state.version)
        lr = learning_rate(self.config, self.state.version, self.state.responses_seen)
        update, parts, self._parts = Update(self, batch, self._checked_advantages(batch)), self._parts, ()
        if parts:
            take_over(update, parts)
        norms = [self._apply(norm, lr) for norm in update.gradients()]
        if self.config.engine_shares_device:
            torch.cuda.empty_cache()  # The engine is about to wake, perhaps in another process.
        self.state.version += 1
        self.state.responses_seen += len(batch.items)
        return update.metrics() | {
            "advantages": update.logged_advantages.numpy(),
            "overlapped_share": len(update.groups_done) / len(groups),
            "grad_norm": sum(norms) / len(norms),
            "nonfinite_gradients": sum(not math.isfinite(norm) for norm in norms),
            "lr": lr,
            "responses_lifetime": self.state.responses_seen,
            "optimizer_steps": self.state.optimizer_steps,
        }

    def _checked_advantages(self, batch: Batch) -> torch.Tensor:
        advantages = torch.as_tensor(self.advantages(batch.rewards, batch.lengths), dtype=torch.float64)
        if advantages.shape != batch.rewards.shape:
            raise RunError(f"`advantages` must return the shape {tuple(batch.rewards.shape)}: [prompts, group].")
        # A mean of equal rewards can miss them by a rounding error, which Adam would scale up to a full step.
        return advantages.masked_fill(advantages.abs() < 1e-13 * batch.rewards.abs(), 0)

    def _apply(self, norm: float, lr: float) -> float:
        if not math.isfinite(norm):
            self._nonfinite_in_a_row += 1
            if self._nonfinite_in_a_row >= _MAX_NONFINITE_IN_A_ROW:
                raise RunError(f"The gradient was not finite in {_MAX_NONFINITE_IN_A_ROW} steps in a row.")
            return norm
        self._nonfinite_in_a_row = 0
        if self.config.grad_clip and norm > self.config.grad_clip:
            self.weights.scale_gradients(self.config.grad_clip / norm)
        for parameters in self.optimizer.param_groups:
            parameters["lr"] = lr
        self.optimizer.step()
        self.weights.refresh()
        self.state.optimizer_steps += 1
        return norm

    def build(self) -> None:
        self.config.import_user_code()
        prepare_process(self.config.cpu_threads, self.config.num_learners)
        if self.config.num_gpus_per_learner == "auto":  # Built on its own, with no algorithm to place it.
            self.config.num_gpus_per_learner = int(torch.cuda.is_available())
        self.learners: int = max(1, self.config.num_learners)
        self.rank = dist.get_rank() if self.learners > 1 else 0
        self.distribution = Distribution(self.config.temperature, self.config.top_p)
        self.remarks: list[str] = []
        super().build()

    def configure_optimizers_for_module(self, module_id: str, config: Any = None) -> None:
        self.policy = self.module[module_id]
        scorer: Scorer = self.policy.scorer
        dtype = compute_dtype(config.precision, self.device)
        if config.fast_paths:
            self.remarks += scorer.choose_paths(self.device)
        if config.activation_checkpointing:
            scorer.checkpoint_activations()
        self.weights = Weights(scorer, self.device, dtype, self.learners, config.sharded)
        masters = list(self.weights.masters.values())
        self.optimizer = torch.optim.AdamW(
            masters, betas=tuple(config.adam_betas), weight_decay=config.weight_decay, fused=True
        )
        self.register_optimizer(module_id=module_id, optimizer=self.optimizer, params=masters)
        self.state = TrainingState(self.weights, self.optimizer, scorer.model)
        self.reference: Scorer | None = None
        if config.needs_reference:
            self.reference = Scorer(
                load_model(config.source, torch.float32, config.longest_sequence).requires_grad_(False)
            )
            self.reference.set_paths(scorer.packs, scorer.chunks_logits, scorer.blockwise)
            place(self.reference, self.device, dtype, self.learners if config.sharded else 1)

    def get_state(self, *args: Any, inference_only: bool = False, **kwargs: Any) -> dict[str, Any]:
        """The counters alone. Tensors leave in buckets, through `weights` and `state`, so that nothing gathers them."""
        return self.state.counters()

    def compute_loss_for_module(self, **kwargs: Any) -> torch.Tensor:
        raise NotImplementedError("An lmrl learner defines `token_loss`.")
