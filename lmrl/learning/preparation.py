"""Gets a loaded model ready to train: places it, turns on fast paths, and checks its gradient."""

from collections.abc import Callable, Mapping

import torch
import torch.distributed as dist

from lmrl.config.base import LMConfig
from lmrl.errors.messages import logger
from lmrl.learning.offload import OffloadedWeights
from lmrl.learning.weights import Weights
from lmrl.logprobs.scorer import Scorer
from lmrl.logprobs.self_check import GradientCheck
from lmrl.models.hardware import compute_dtype

EXAMPLES = 5


def prepare_policy(scorer: Scorer, config: LMConfig, device: torch.device) -> Weights:
    """Moves the model to its device and precision, and returns its master weights."""
    scorer.checks_pictures = config.layout.has_pictures
    if config.fast_paths:
        for message in scorer.choose_paths(device):
            logger.warning(message)
    scorer.checkpoint_activations(config.layout.recomputed_layers)
    learners = max(1, config.num_learners)
    kind = OffloadedWeights if config.offload else Weights
    weights = kind(scorer, device, compute_dtype(config.precision, device), learners, config.sharded)
    weights.begin(config.seed)
    if config.fast_paths:
        check_gradient(scorer, weights.accumulators, weights.backward, learners, config.top_p)
    return weights


def check_gradient(
    scorer: Scorer,
    masters: Mapping[str, torch.Tensor],
    backward: Callable[[torch.Tensor], None],
    learners: int = 1,
    top_p: float = 1.0,
) -> None:
    """Compares the gradient with the plain path's. If they differ on any learner, all turn their fast paths off.

    In bfloat16, rounding alone can change the gradient of an unlucky example. A fault changes that of every example.
    """
    paths = scorer.paths
    plain = dict.fromkeys(scorer.paths, False)
    for seed in range(1 if scorer.compute_dtype == torch.float32 else EXAMPLES):
        scorer.set_paths(**plain)
        check = GradientCheck(scorer, masters, backward, seed, top_p)
        scorer.set_paths(**paths)
        failures = torch.tensor(int(not check.passes()), device=next(scorer.parameters()).device)
        if learners > 1:
            dist.all_reduce(failures)
        if not failures:
            return
    scorer.set_paths(**plain)
    scorer.failed_paths.update(paths)
    logger.warning(
        f"The fast paths are off for this model, because in a self-check {check.reason}. Training continues with the "
        "plain implementation, which is slower and needs more memory."
    )
