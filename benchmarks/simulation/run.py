"""Prints the simulated step of the recipe `paper1_on_policy` in several layouts."""

import argparse
import tempfile

import numpy as np
import torch
import transformers

from benchmarks.simulation import assumptions
from benchmarks.simulation.actors import Clock, Learners, Runner, Runners
from lmrl import LMConfig
from lmrl.config.recipe import load_recipe
from lmrl.config.tasks import TRAIN
from lmrl.models.source import cache_bytes_per_token, structure_of
from lmrl.planning import fit, placement
from lmrl.planning.trace import trace
from lmrl.sampling.engines.vllm_setup import _gpu_arguments
from lmrl.sampling.runner import engine_settings
from lmrl.training.batching import gather
from lmrl.training.journal import Journal
from lmrl.training.problem_sampler import ProblemOrder
from lmrl.types import Episode, Group, Request

_DEFAULT_ENGINE = ["env_runners.max_concurrent_responses=256", "env_runners.engine_options={}"]
_ALL_RECOMPUTED = [*_DEFAULT_ENGINE, "training.activation_checkpointing=true", "training.micro_batch_tokens=16384"]
_SEPARATE = ["env_runners.num_env_runners=4", "learners.num_learners=4", "learners.colocated=false"]
LAYOUTS = {
    "recipe": [],
    "default-engine": _DEFAULT_ENGINE,
    "all-recomputed": _ALL_RECOMPUTED,
    "no-offload": [*_ALL_RECOMPUTED, "learners.offload=false"],
    "overlap": [*_ALL_RECOMPUTED, "learners.offload=false", *_SEPARATE],
}


def simulate(config: LMConfig, seconds_per_token: float, seed: int) -> dict[str, float]:
    """The seconds of a step of this placed config, and the share of their passes in which the learners compute."""
    clock, groups, engine = Clock(), _groups(config, seed), _engine(config)
    runners = Runners(clock, [Runner(clock, groups, config, engine) for _ in range(config.num_env_runners)], config)
    learners = Learners(clock, config, seconds_per_token)
    batch = gather(config, runners, learners, Journal(), ProblemOrder(config, []), config.layout.overlap)
    sampled = clock.now
    learners.update(batch)
    step = clock.now + assumptions.TRANSFER_SECONDS + assumptions.OFFLOAD_SECONDS * config.offload
    return {
        "step": step,
        "sampling": sampled,
        "learning": learners.occupied,
        "busy": learners.computing / learners.occupied,
    }


def seconds_per_token(config: LMConfig) -> float:
    """The assumed time, scaled by the config's traced work against that of the pass for which it is assumed."""
    all_recomputed = config.with_layout(recomputed_layers=None)
    works = [
        trace(config, "cuda", torch.bfloat16, counts_work=True),
        trace(all_recomputed, "cuda", torch.bfloat16, counts_work=True, fuses_norms=False),
    ]
    own, full = (work.flops / assumptions.FLOPS + work.moved_bytes / assumptions.MEMORY_BANDWIDTH for work in works)
    return assumptions.LEARN_SECONDS_PER_TOKEN * own / full


def _groups(config: LMConfig, seed: int) -> list[Group]:
    rng = np.random.default_rng(seed)

    def tokens(count: int) -> np.ndarray:
        return rng.integers(assumptions.MODEL["vocab_size"], size=count, dtype=np.int32)

    def episodes(lengths: np.ndarray) -> list[Episode]:
        return [Episode(tokens(each), np.zeros(each, np.float32), False, 0, reward=rng.random()) for each in lengths]

    lengths = assumptions.response_lengths(config.prompts_per_batch, config.group_size, seed)
    return [
        Group(Request(TRAIN, n), "", tokens(assumptions.PROMPT_TOKENS), episodes(row)) for n, row in enumerate(lengths)
    ]


def _engine(config: LMConfig) -> dict[str, float]:
    model = structure_of(config.source)
    parameters, per_token = model.num_parameters(), cache_bytes_per_token(model.config, 2)
    settings = engine_settings(config, "cuda", shares_device=True)  # Only then does lmrl itself size the cache.
    cache = _gpu_arguments(settings, assumptions.GPU_MEMORY, 2 * parameters, per_token)["kv_cache_memory_bytes"]
    return {"parameters": parameters, "bytes_per_token": per_token, "cache_tokens": cache // per_token}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recipe", default="paper1_on_policy")
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=list(LAYOUTS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    arguments = parser.parse_args()
    nodes = [{"GPU": assumptions.GPUS, "CPU": 8 * assumptions.GPUS}]
    print("Simulated, in seconds. No GPU was measured.")
    with tempfile.TemporaryDirectory() as model:
        transformers.Qwen2Config(**assumptions.MODEL).save_pretrained(model)
        for layout in arguments.layouts:
            config = load_recipe(arguments.recipe, [f"language_model.path={model}", *LAYOUTS[layout]]).config
            config = placement.place(config, True, nodes, assumptions.GPU_MEMORY)
            peaks = ", ".join(f"{phase} {peak / 1e9:.1f}" for phase, peak in fit.footprint(config).phases.items())
            layers = "all" if config.layout.recomputed_layers is None else config.layout.recomputed_layers
            print(f"{layout}: recomputes {layers}, {config.layout.tokens_per_pass} tokens a pass")
            print(f"  GB: {peaks}; KV cache of {_engine(config)['cache_tokens']:.0f} tokens")
            per_token = seconds_per_token(config)
            for seed in arguments.seeds:
                result = simulate(config, per_token, seed)
                times = ", ".join(f"{name} {result[name]:.0f}" for name in ("step", "sampling", "learning"))
                print(f"  seed {seed}: {times}; learners busy {result['busy']:.0%}", flush=True)


if __name__ == "__main__":
    main()
