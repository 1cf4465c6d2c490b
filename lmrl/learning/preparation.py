"""Gets a loaded model ready to train: places it, turns on fast paths, and checks its gradient."""

from collections.abc import Callable, Mapping

import torch
import torch.distributed as dist

from lmrl.config.base import LMConfig
from lmrl.learning.offload import OffloadedWeights
from lmrl.learning.weights import Weights
from lmrl.logprobs.scorer import Scorer
from lmrl.logprobs.self_check import GradientCheck
from lmrl.models.hardware import compute_dtype


def prepare_policy(scorer: Scorer, config: LMConfig, device: torch.device, remark: Callable[[str], None]) -> Weights:
    """Moves the float32 model to its device and precision, and returns its master weights."""
    if config.fast_paths:
        for message in scorer.choose_paths(device):
            remark(message)
    scorer.checkpoint_activations(config.recomputed_layers)
    learners = max(1, config.num_learners)
    kind = OffloadedWeights if config.offload else Weights
    weights = kind(scorer, device, compute_dtype(config.precision, device), learners, config.sharded)
    if config.fast_paths:
        check_gradient(scorer, weights.accumulators, weights.backward, remark, learners)
    return weights


def check_gradient(
    scorer: Scorer,
    masters: Mapping[str, torch.Tensor],
    backward: Callable[[torch.Tensor], None],
    remark: Callable[[str], None],
    learners: int = 1,
) -> None:
    """Compares the gradient with the plain path's. If they differ on any learner, all turn their fast paths off."""
    paths, plain = scorer.paths, dict.fromkeys(scorer.paths, False)
    scorer.set_paths(**plain)
    check = GradientCheck(scorer, masters, backward)
    scorer.set_paths(**paths)
    failures = torch.tensor(int(not check.passes()), device=next(scorer.parameters()).device)
    if learners > 1:
        dist.all_reduce(failures)
    if failures:
        scorer.set_paths(**plain)
        remark(
            "The fast paths are off for this model, because their gradient differed from the plain implementation's in "
            "a self-check. Training continues with the plain implementation, which may be slower."
        )
