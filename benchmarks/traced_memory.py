"""Compares the traced peak of a learner's tensors with that of a real update.

On a CPU, the real peak is from PyTorch's profiler, which records every allocation, also those inside kernels.
"""

import argparse
import gc
import math

import numpy as np
import torch
from torch.profiler import ProfilerActivity, profile

from benchmarks.random_inputs import random_groups
from lmrl import LMConfig, LMLearner
from lmrl.learners import OPOConfig
from lmrl.planning.memory import learner_dtype
from lmrl.planning.trace import trace


def measured_peak(learner: LMLearner) -> int:
    """In bytes: the most that a learner holds on its device in an update on two full micro-batches."""
    config = learner.config
    rows = math.ceil(config.layout.tokens_per_pass / config.max_response_tokens)
    length = min(config.max_response_tokens, max(config.layout.tokens_per_pass, config.max_response_tokens) // rows)
    vocabulary = learner.policy.model.config.vocab_size
    groups = random_groups([(1, [length] * 2 * rows)], vocabulary, learner.state.version)
    if learner.device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        learner.update(groups)
        return torch.cuda.max_memory_allocated()
    weights = learner.weights
    held = [*learner.policy.scorer.parameters(), *weights.unmerged.values()]
    held += [accumulator.grad for accumulator in weights.accumulators.values()]
    if not config.offload:
        held += weights.masters.values()
        held += [tensor for state in learner.optimizer.state.values() for tensor in state.values()]
    resting = sum({tensor.data_ptr(): tensor.nbytes for tensor in held}.values())
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        learner.update(groups)
    events = [event for event in profiler.profiler.kineto_results.events() if event.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return resting + int(np.cumsum(changes).max())


def traced_peak(config: LMConfig) -> float:
    return trace(config, "cuda" if config.num_gpus_per_learner else "cpu", learner_dtype(config)).peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--tokens", type=int, default=512)
    arguments = parser.parse_args()
    print("training       traced GB  measured GB  difference")
    for name, lora_rank, recomputes in [("full", None, False), ("LoRA", 16, False), ("checkpointing", None, True)]:
        config = OPOConfig().environment("lmrl/Reverse-v0").learners(num_gpus_per_learner=0)
        config.language_model(arguments.model, lora_rank=lora_rank)
        config.env_runners(group_size=2, max_prompt_tokens=1, max_response_tokens=arguments.tokens)
        config.training(micro_batch_tokens=arguments.tokens, activation_checkpointing=recomputes)
        traced, measured = traced_peak(config), measured_peak(config.build_learner())
        print(f"{name:<14} {traced / 1e9:>9.3f} {measured / 1e9:>12.3f} {traced / measured - 1:>+11.1%}", flush=True)
        gc.collect()


if __name__ == "__main__":
    main()
