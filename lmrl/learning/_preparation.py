"""Gets a loaded model ready to train: places it, turns on fast paths and patches, and checks its gradient."""

import contextlib
from collections.abc import Callable, Mapping

import torch
import torch.distributed as dist

from lmrl.config.base import LMConfig
from lmrl.learning.weights import Weights, place
from lmrl.logprobs.scorer import Scorer
from lmrl.logprobs.self_check import GradientCheck
from lmrl.models.hardware import compute_dtype
from lmrl.models.source import load_model
from lmrl.patches import linear_layers, rms_norm
from lmrl.patches._switch import Selection


def prepare_policy(scorer: Scorer, config: LMConfig, device: torch.device, remark: Callable[[str], None]) -> Weights:
    """Moves the float32 model to its device and precision, and returns its master weights."""
    if config.fast_paths:
        for message in scorer.choose_paths(device):
            remark(message)
    if config.activation_checkpointing:
        scorer.checkpoint_activations()
    learners = max(1, config.num_learners)
    weights = Weights(scorer, device, compute_dtype(config.precision, device), learners, config.sharded)
    if config.fast_paths:
        patches = False if config.sharded else config.patches
        patch_and_check(scorer, weights.masters, weights.backward, patches, remark, learners)
    return weights


def prepare_reference(policy: Scorer, config: LMConfig, device: torch.device) -> Scorer:
    """A frozen copy of the initial model, which computes as the policy does."""
    reference = Scorer(load_model(config.source, torch.float32, config.longest_sequence).requires_grad_(False))
    reference.set_paths(policy.packs, policy.chunks_logits, policy.blockwise)
    place(reference, device, policy.compute_dtype, config.num_learners if config.sharded else 1)
    return reference


def patch_and_check(
    scorer: Scorer,
    masters: Mapping[str, torch.Tensor],
    backward: Callable[[torch.Tensor], None],
    patches: Selection,
    remark: Callable[[str], None],
    learners: int = 1,
) -> None:
    """Applies the patches, and compares the gradient with the plain path's.

    If they differ, the patches are taken off. If they still differ, the fast paths are turned off too.
    """
    paths = scorer.packs, scorer.chunks_logits, scorer.blockwise
    scorer.set_paths(False, False, False)
    check = GradientCheck(scorer, masters, backward)
    scorer.set_paths(*paths)

    def passes_on_every_learner() -> bool:
        failures = torch.tensor(int(not check.passes()), device=next(scorer.parameters()).device)
        if learners > 1:
            dist.all_reduce(failures)
        return not failures

    with contextlib.ExitStack() as undo:
        if rms_norm.PATCH.is_on(patches):
            rms_norm.apply(scorer.model, undo)
        if linear_layers.PATCH.is_on(patches):
            linear_layers.apply(scorer.model, undo)
        if passes_on_every_learner():
            undo.pop_all()
            return
    if passes_on_every_learner():
        remark("The learner's patches are off for this model: they failed the self-check of the gradient.")
    else:
        scorer.set_paths(False, False, False)
        remark("The fast paths are off for this model: they failed the self-check of the gradient.")
