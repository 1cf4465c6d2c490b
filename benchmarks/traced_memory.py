"""Compares the traced peak of a learner's tensors with that of a real update on this CPU.

The real peak is from PyTorch's profiler, which records every allocation, also those inside kernels.
"""

import argparse
import gc

import numpy as np
import torch
from torch.profiler import ProfilerActivity, profile

from lmrl import LMConfig
from lmrl.learners import OPOConfig
from lmrl.models.hardware import compute_dtype
from lmrl.planning.trace import trace
from lmrl.types import Episode, Group, Request


def measured_peak(config: LMConfig) -> int:
    """In bytes: what a real learner holds, and the most that an update on two longest responses adds to it."""
    learner, rng = config.build_learner(), np.random.default_rng(0)
    length, vocabulary = config.max_response_tokens, learner.policy.scorer.model.config.vocab_size
    responses = rng.integers(vocabulary, size=(2, length), dtype=np.int32)
    episodes = [Episode(ids, np.zeros(length, np.float32), False, 0, reward=n) for n, ids in enumerate(responses)]
    masters = list(learner.weights.masters.values())
    held = [*learner.policy.scorer.parameters(), *masters, *(master.grad for master in masters)]
    held += learner.weights.unmerged.values()
    held += [tensor for state in learner.optimizer.state.values() for tensor in state.values()]
    resting = sum({tensor.data_ptr(): tensor.nbytes for tensor in held}.values())
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        learner.update([Group(Request("", 0), "", np.zeros(1, np.int32), episodes)])
    events = [event for event in profiler.profiler.kineto_results.events() if event.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return resting + int(np.cumsum(changes).max())


def traced_peak(config: LMConfig) -> float:
    return trace(config, "cpu", compute_dtype(config.precision, torch.device("cpu"))).peak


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
        traced, measured = traced_peak(config), measured_peak(config)
        print(f"{name:<14} {traced / 1e9:>9.3f} {measured / 1e9:>12.3f} {traced / measured - 1:>+11.1%}", flush=True)
        gc.collect()


if __name__ == "__main__":
    main()
