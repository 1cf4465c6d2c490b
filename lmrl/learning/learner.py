"""The learner that every algorithm extends. A subclass says what the advantages are, and perhaps the loss."""

import functools
import inspect
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from ray.rllib.core.learner.torch.torch_learner import TorchLearner

from lmrl.config.base import LMConfig
from lmrl.config.layout import Layout
from lmrl.errors import RunError, messages, with_variables
from lmrl.learning.batch import Batch
from lmrl.learning.frozen import REFERENCE, TEACHER, load_frozen
from lmrl.learning.loss import Losses, Objective, Tokens
from lmrl.learning.optimizers import ADAMW, create_optimizer, set_learning_rate, state_layout
from lmrl.learning.overlap import reuse_partial_updates
from lmrl.learning.passes import ForwardPasses
from lmrl.learning.policy import LanguagePolicy
from lmrl.learning.preparation import prepare_policy
from lmrl.learning.schedule import learning_rate
from lmrl.learning.state import SerializedState, TrainingState, is_plain_attribute
from lmrl.learning.token_advantages import GroupTokens
from lmrl.learning.update import BatchUpdate
from lmrl.logprobs.types import Distribution
from lmrl.models.hardware import prepare_process
from lmrl.patches import ray_private
from lmrl.types import Group

__all__ = ["LMLearner", "Tokens"]

_MAX_NONFINITE_IN_A_ROW = 5
_HOOKS_THAT_AFFECT_OVERLAP = (
    "advantages",
    "batch_advantages",
    "token_advantages",
    "token_loss",
    "minibatches",
    "update",
)


@ray_private.learner_hooks
class LMLearner(TorchLearner):
    """The RLlib learner of all lmrl algorithms: it turns a batch of rewarded groups into new weights.

    A subclass defines `advantages`, which is where the baseline is. It may also replace `batch_advantages`,
    `token_advantages`, `token_loss` and `minibatches`. Micro-batching, sharding, LoRA and checkpoints are inherited.

    Example:
        class MedianLearner(lmrl.LMLearner):
            def advantages(self, rewards, lengths):
                return rewards - rewards.quantile(0.5, dim=1, keepdim=True)

        config = OPOConfig().learners(learner_class=MedianLearner)
    """

    config: Any
    """The algorithm's config, with whatever settings its class declares."""
    module_class = LanguagePolicy
    compares_each_reward = False
    """Set this if a group has advantages as soon as one reward function's scores differ. Refilling then keeps it."""
    needs_only_the_group = False
    """Set this if a group's gradient does not depend on the rest of the batch. The learner can then begin on finished
    groups while the others are still sampled (`training.overlap`)."""
    needs_only_the_response = False
    """Set this if `token_advantages` treats each response alone. It may then be given a part of a group, so a group
    that is too long for one micro-batch needs no second forward pass."""
    _nonfinite_in_a_row = 0
    _partial_updates: Sequence[BatchUpdate] = ()

    # What an algorithm defines

    def advantages(self, rewards: torch.Tensor, lengths: torch.Tensor) -> torch.Tensor:
        """Says how much better than its baseline each response is.

        Args:
            rewards: [prompts, group], for the whole batch, in float64.
            lengths: [prompts, group], the number of sampled tokens in each response.

        Returns:
            The advantages, of the same shape.
        """
        raise NotImplementedError

    def batch_advantages(self, batch: Batch) -> torch.Tensor:
        """Define this in place of `advantages` if the baseline needs the problems, or the parts of a reward.

        Unless the learner sets `needs_only_the_group`, it is called exactly once for each batch, on every learner.

        Returns:
            The advantages, as [prompts, group].
        """
        return self.advantages(batch.rewards, batch.lengths)

    def token_advantages(self, group: GroupTokens) -> torch.Tensor:
        """Gives each token an advantage of its own. By default, every token has its response's advantage.

        Args:
            group: What the forward pass says about one group.

        Returns:
            The advantages, as [group, longest response].
        """
        return group.advantages[:, None].expand_as(group.logprobs)

    def token_loss(self, tokens: Tokens) -> Losses:
        """The loss to minimise. By default, it is that of REINFORCE.

        A response is split only if `loss_is_per_token` says so, and only between calls. Which responses come
        together depends on `training.micro_batch_tokens` and on the number of learners. So does any statistic over all
        of `tokens`, such as a quantile of the entropy.

        Args:
            tokens: The log-probabilities, advantages and more of one micro-batch's sampled tokens.

        Returns:
            One loss for each token. `training.loss_scaling` decides how they are averaged.
            With `(losses, {name: values})`, the mean of each [tokens] tensor becomes the metric `loss/<name>`.
        """
        return -tokens.advantages * tokens.logprobs

    def minibatches(self, prompts: int) -> list[Sequence[int]]:
        """Divides a batch into optimizer steps. By default, there is one step.

        Args:
            prompts: The number of groups in the batch.

        Returns:
            For each step, the indices of its groups.
        """
        return [range(prompts)]

    @property
    def skips_zero_advantages(self) -> bool:
        """Whether a response with an advantage of 0 has no gradient, and so needs no backward pass.

        This is false once `token_loss` or `token_advantages` is overridden.
        """
        return self.has_hooks_of(LMLearner, "token_loss", "token_advantages")

    @property
    def loss_is_per_token(self) -> bool:
        """Whether a token's loss depends on no other token. The calls of a long episode may then take several passes.

        This is false once `token_loss` is overridden. An episode then goes through the model whole, whatever its size.
        """
        return self.has_hooks_of(LMLearner, "token_loss")

    def has_hooks_of(self, base: type, *hooks: str) -> bool:
        """Whether these methods are still those of `base`. `type(self)` cannot tell in a Ray actor."""
        own = ray_private.class_of(self)
        return all(getattr(own, hook) is getattr(base if hasattr(base, hook) else LMLearner, hook) for hook in hooks)

    @property
    def has_token_advantages(self) -> bool:
        return not self.has_hooks_of(LMLearner, "token_advantages")

    def build_objective(self) -> Objective:
        """The hooks and the flags above as one record, which is all that an update knows about the algorithm."""
        interval = self.config.kl_interval
        kl_is_due = bool(interval) and (self.state.version + 1) % interval == 0
        return Objective(
            token_loss=self.token_loss,
            minibatches=self.minibatches,
            token_advantages=self.token_advantages if self.has_token_advantages else None,
            skips_zero_advantages=self.skips_zero_advantages,
            measures_kl=self.config.loss_uses_kl or kl_is_due,
            takes_parts_of_groups=not self._against("needs_only_the_response", "token_advantages"),
            against_overlap=self._against("needs_only_the_group", *_HOOKS_THAT_AFFECT_OVERLAP),
        )

    def _against(self, flag: str, *hooks: str) -> str | None:
        """Why a flag does not hold. A subclass that overrides one of these hooks does not inherit it."""
        name = ray_private.class_of(self).__name__
        if not getattr(self, flag):
            return f"{name} does not declare `{flag}`"
        declarer = next(base for base in type(self).__mro__ if flag in vars(base))
        overridden = [hook for hook in hooks if not self.has_hooks_of(declarer, hook)]
        if overridden:
            return f"{name} overrides `{overridden[0]}`, so it must declare `{flag} = True` itself if that still holds"
        return None

    # The update

    def update(self, groups: Sequence[Group]) -> dict[str, Any]:
        """Learns from one on-policy batch, and returns the metrics.

        Every learner is given the whole batch, and takes its share of the work.
        """
        partial_updates = self._partial_updates
        self._partial_updates = ()
        update = self._update_for(groups)
        reuse_partial_updates(update, partial_updates)
        lr = learning_rate(self.config, self.state.version, self.state.responses_seen)
        steps = update.plan_steps()
        norms = []
        update.measure(steps)
        update.assign_token_advantages(steps[0])
        for number, step in enumerate(steps):
            norms.append(update.backward(step, is_first=number == 0))
            self._optimizer_step(norms[-1], lr)
        self._make_room_for_engine()
        self.state.version += 1
        self.state.responses_seen += len(update.batch.episodes)
        return {
            **update.metrics(),
            "advantages": update.logged_advantages.numpy(),
            "overlapped_share": len(update.groups_done) / len(groups),
            "grad_norm": sum(norms) / len(norms),
            "nonfinite_gradients": sum(not math.isfinite(norm) for norm in norms),
            "lr": lr,
            "responses_lifetime": self.state.responses_seen,
            "optimizer_steps": self.state.optimizer_steps,
        }

    def _update_for(self, groups: Sequence[Group]) -> BatchUpdate:
        self.weights.return_to_device()
        batch = Batch(groups, self.state.version)
        advantages = torch.as_tensor(self.batch_advantages(batch), dtype=torch.float64)
        if advantages.shape != batch.rewards.shape:
            raise RunError(f"`advantages` must return the shape {tuple(batch.rewards.shape)}: [prompts, group].")
        # A mean of equal rewards can miss them by a rounding error, which Adam would scale up to a full step.
        advantages = advantages.masked_fill(advantages.abs() < 1e-13 * batch.rewards.abs(), 0)
        return BatchUpdate(
            batch, advantages, self.build_objective(), self.build_forward_passes(), self.weights, self.config
        )

    def build_forward_passes(self) -> ForwardPasses:
        return ForwardPasses(
            policy=self.policy,
            reference=self.reference,
            distribution=self.distribution,
            device=self.device,
            micro_batch_tokens=self.config.layout.tokens_per_pass,
            rank=self.rank,
            learners=self.learners,
            sharded=self.config.sharded,
            teacher=self.teacher_scorer,
            splits_episodes=self.loss_is_per_token,
            longest_sequence=self.config.max_prompt_tokens + self.config.max_response_tokens,
        )

    def teacher_log_ratios(self, groups: Sequence[Group], distribution: Distribution) -> list[float]:
        """For evaluation: each response's log-probability under the policy less that under the teacher."""
        self.weights.return_to_device()
        passes = replace(self.build_forward_passes(), distribution=distribution)
        ratios = passes.teacher_log_ratios(Batch(groups, self.state.version).items)
        self._make_room_for_engine()
        return ratios

    def _optimizer_step(self, grad_norm: float, lr: float) -> None:
        """Clips the gradient and applies it. A gradient that is not finite is left out."""
        if not math.isfinite(grad_norm):
            self._nonfinite_in_a_row += 1
            if self._nonfinite_in_a_row >= _MAX_NONFINITE_IN_A_ROW:
                raise RunError(
                    f"The gradient was not finite (NaN or infinity) in {_MAX_NONFINITE_IN_A_ROW} steps in a row. Try a "
                    "lower training.lr, or language_model.precision=float32."
                )
            return
        self._nonfinite_in_a_row = 0
        if self.config.grad_clip and grad_norm > self.config.grad_clip:
            self.weights.scale_gradients(self.config.grad_clip / grad_norm)
        set_learning_rate(self.optimizer, lr)
        self.state.optimizer_steps += 1  # First, so that a step that fails half-way is not taken for none.
        self.optimizer.step()
        self.weights.refresh()

    def _make_room_for_engine(self) -> None:
        if self.config.layout.engine_shares_device:
            self.weights.leave_device(self.reference, self.teacher_scorer)

    # Overlap

    @property
    def why_no_overlap(self) -> str | None:
        """Says why the gradient of some groups cannot be computed before the rest of the batch is known, if so."""
        prompts = self.config.prompts_per_batch
        if [sorted(groups) for groups in self.minibatches(prompts)] != [list(range(prompts))]:
            return "it needs one optimizer step on the whole batch"
        return self.build_objective().against_overlap

    def accumulate(self, groups: Sequence[Group], is_first: bool) -> None:
        """Computes the gradient of some of the coming batch's groups, so that `update` has less to do."""
        if is_first:
            self._partial_updates = ()
            self.weights.return_to_device()
            self.weights.clear_gradients()
        partial_update = self._update_for(groups)
        partial_update.accumulate()
        self._partial_updates = [*self._partial_updates, partial_update]

    # What RLlib calls

    def __init__(self, **arguments: Any) -> None:
        own_attributes = set(vars(self))
        super().__init__(**arguments)
        self._inherited_attributes = {"_inherited_attributes", *vars(LMLearner), *(vars(self).keys() - own_attributes)}
        """The attributes that lmrl and RLlib have set. All others are a subclass's, and go into checkpoints."""

    def build(self) -> None:
        """Loads the model and creates the optimizer."""
        own_attributes = set(vars(self))
        config = self.config
        config.import_user_code()
        config = config.with_changes(learner_config_dict=with_variables(config.learner_config_dict))
        if not config.planned:  # The learner was built on its own, with no algorithm to place it.
            config = config.with_layout(Layout.of(config, learner_gpus=int(torch.cuda.is_available())))
        self.config = config
        prepare_process(config.layout.threads_for_one_of(config.num_learners), config.patches)
        self.learners: int = max(1, self.config.num_learners)
        """How many learners share the batch."""
        self.rank = dist.get_rank() if self.learners > 1 else 0
        self.distribution = Distribution(self.config.temperature, self.config.top_p)
        self.remarks: list[str] = []
        """Messages for the user, such as why a fast path is off."""
        with ray_private.finding_device_without_ray(), messages.intercepted(self.remarks.append):
            super().build()
        self._inherited_attributes |= vars(self).keys() - own_attributes

    def configure_optimizers_for_module(self, module_id: str, config: LMConfig | None = None) -> None:
        """RLlib calls this once the policy is loaded."""
        config = config or self.config
        self.policy = self.module[module_id]
        self.weights = prepare_policy(self.policy.scorer, config, self.device)
        masters = list(self.weights.masters.values())
        self.optimizer = create_optimizer(config, masters)
        self.register_optimizer(module_id=module_id, optimizer=self.optimizer, params=masters)
        model = self.policy.scorer.model
        if config.optimizer_kind == ADAMW:
            self.state = TrainingState(self.weights, self.optimizer, model)
        else:
            self.state = SerializedState(self.weights, self.optimizer, model, state_layout(config)["shards"])
        frozen = load_frozen(config, self.policy.scorer, self.device)
        self.reference = frozen.get(REFERENCE)
        self.teacher_scorer = frozen.get(TEACHER)
        self._make_room_for_engine()

    def get_state(self, *args: object, inference_only: bool = False, **kwargs: object) -> dict[str, Any]:
        """Returns what goes into every checkpoint: the counters, and the attributes that a subclass has set.

        An attribute that holds a torch module or an optimizer, or that cannot be pickled, is left out. Add its state to
        this dict yourself. The policy and its optimizer are not in it, since they leave a bucket at a time.
        """
        own = {name: value for name, value in vars(self).items() if name not in self._inherited_attributes}
        attributes = {name: value for name, value in own.items() if is_plain_attribute(value)}
        return self.state.counters() | {"attributes": attributes}

    def set_state(self, state: dict[str, Any]) -> None:
        """Takes what `get_state` returned. With another number of learners than before, all get the first one's."""
        vars(self.state).update({name: state[name] for name in self.state.counters() if name in state})
        for name, value in state.get("attributes", {}).items():
            setattr(self, name, value)

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        own = vars(cls).get("get_state")
        if own and len(inspect.signature(own).parameters) == 1:  # RLlib passes arguments that mean nothing here.
            cls.get_state = functools.wraps(own)(lambda self, *_, **__: own(self))  # type: ignore[method-assign]
            vars(cls.get_state).pop("__wrapped__")

    def compute_loss_for_module(self, **kwargs: object) -> NoReturn:
        raise NotImplementedError("An lmrl learner defines `token_loss`.")
