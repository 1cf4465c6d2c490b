"""For the dry run: the ways in which a run could use its GPUs."""

from typing import Any

from lmrl.cluster import _fit
from lmrl.config.base import LMConfig
from lmrl.errors import UserError
from lmrl.models.hardware import engine_memory_share

LEGEND = "S and L are the times that one GPU would take to sample a batch and to learn from it."


def compare_layouts(config: LMConfig, gpus: int, gpu_bytes: float) -> list[list[str]]:
    """Separate GPUs as the config divides them, or else evenly, beside a runner and a learner on each."""
    is_divided = config.num_env_runners and config.num_learners and not config.colocated
    learners = config.num_learners if is_divided else gpus // 2
    samplers = config.num_env_runners * config.tensor_parallel_size if is_divided else gpus - learners
    separate, shared = _memory(config, learners, gpu_bytes, False), _memory(config, gpus, gpu_bytes, True)
    return [
        ["layout", "GPUs sampling", "learning", "a step takes about", "learner, GB", "KV cache on each GPU, GB"],
        ["overlap=false", str(samplers), str(learners), f"S/{samplers} + L/{learners}", *separate],
        ["overlap=true", str(samplers), str(learners), f"max(S/{samplers}, L/{learners})", *separate],
        ["colocated=true", str(gpus), str(gpus), f"(S + L)/{gpus}", *shared],
    ]


def _memory(given: LMConfig, learners: int, gpu_bytes: float, colocated: bool) -> list[str]:
    config: Any = given.copy(copy_frozen=False)
    config.learners(num_learners=learners, sharded=given.sharded and learners > 1, colocated=colocated)
    config.env_runners(tensor_parallel_size=1 if colocated else given.tensor_parallel_size)
    config.num_gpus_per_learner = config.num_gpus_per_env_runner = 0.5 if colocated else 1
    found = _fit.footprint(config)  # An `auto` counts at its least: all layers recomputed, and the smallest pass.
    weights, cache = found.engine.values()
    learner = sum(found.learner.values())
    try:
        share = engine_memory_share(gpu_bytes, found.beside_engine * colocated + found.reward_models, weights, cache)
        room = f"{(share * gpu_bytes - weights) / 1e9:.1f}"
    except UserError:
        room = "does not fit"
    return [f"{learner / 1e9:.1f}" + " (does not fit)" * (learner > gpu_bytes), room]
