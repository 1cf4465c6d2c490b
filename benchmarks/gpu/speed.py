"""The learner's forward and backward passes, beside transformers' own on padded rows. No optimizer takes a step."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.random_inputs import random_groups
from lmrl import LMConfig
from lmrl.cluster import start
from lmrl.learning import lora
from lmrl.learning.batch import Batch
from lmrl.learning.weights import Weights
from lmrl.logprobs import packing
from lmrl.logprobs.scorer import Scorer
from lmrl.logprobs.types import Distribution, Item
from lmrl.models.hardware import default_device, free_device_memory
from lmrl.models.source import load_model
from lmrl.planning import placement

_IGNORED = -100


class _WithoutMasters(Weights):
    """What a learner with offload has on its device."""

    _keeps_float32_on_device = False


def compare_speed(config: LMConfig, is_tiny: bool) -> None:
    """Prints the response tokens that each learns from in a second."""
    # No room is left for an engine, since vLLM would be asleep.
    config = config.copy().env_runners(num_gpus_per_env_runner=0).resources(check_memory=False)
    config = placement.place(config, under_tune=False, nodes=[start.this_machine()])
    free_device_memory()
    model = load_model(config.source, torch.bfloat16).to(default_device())
    if config.lora_rank:
        lora.add_adapters(model, config.module_settings())
    unit = 16 if is_tiny else 256
    lengths = [(unit, [unit * share for share in shares]) for shares in ([4, 7, 9, 12], [5, 6, 8, 13])]
    items = Batch(random_groups(lengths, model.config.vocab_size), 0).items
    tokens = sum(len(item.response_ids) for item in items)
    theirs = _best_of_transformers(model, items)
    ours = _seconds(_lmrl_passes(model, config, items))
    print(f"Learning, {model.config.num_hidden_layers} layers: lmrl takes {tokens / ours:,.0f} tokens a second.")
    if theirs:
        setting = min(theirs, key=theirs.__getitem__)
        best = theirs[setting]
        print(f"transformers takes {tokens / best:,.0f} with {setting}, so lmrl is {best / ours:.2f} times as fast.")


def _best_of_transformers(model: Any, items: list[Item]) -> dict[str, float]:
    """The seconds that each setting takes, of those that fit."""
    by_length = sorted(items, key=lambda item: len(item.response_ids))
    model.train()
    times = {}
    for rows, recomputes in [(1, False), (2, False), (4, True)]:
        if recomputes:
            model.gradient_checkpointing_enable({"use_reentrant": False})
        setting = f"{rows} rows in a pass, and {'all' if recomputes else 'no'} layers recomputed"
        try:
            times[setting] = _seconds(partial(_padded_passes, model, by_length, rows))
        except torch.OutOfMemoryError:
            print(f"transformers runs out of memory with {setting}.")
        model.zero_grad()
        free_device_memory()
    model.gradient_checkpointing_disable()
    model.eval()
    return times


def _padded_passes(model: Any, items: list[Item], rows: int) -> None:
    for first in range(0, len(items), rows):
        batch = items[first : first + rows]
        width = max(len(item.prompt_ids) + len(item.response_ids) for item in batch)
        ids = np.zeros((len(batch), width), np.int64)
        labels = np.full_like(ids, _IGNORED)
        for row, item in enumerate(batch):
            sequence = np.concatenate([item.prompt_ids, item.response_ids])
            ids[row, : len(sequence)] = sequence
            labels[row, len(item.prompt_ids) : len(sequence)] = item.response_ids
        # Padding on the right needs no mask, so the fastest attention kernel can run.
        inputs = {
            "input_ids": torch.from_numpy(ids).to(model.device),
            "labels": torch.from_numpy(labels).to(model.device),
        }
        model(**inputs, use_cache=False).loss.backward()


def _lmrl_passes(model: Any, config: LMConfig, items: list[Item]) -> Callable[[], None]:
    scorer = Scorer(model)
    scorer.set_paths(packs=True, chunks_logits=True, fuses_norms=True)
    scorer.checkpoint_activations(config.layout.recomputed_layers)
    for parameter in scorer.parameters():
        if parameter.requires_grad:  # The gradients add up in the precision that the weights arrive in.
            parameter.data = parameter.data.float()
    weights = _WithoutMasters(scorer, model.device, torch.bfloat16, learners=1, sharded=False)

    def passes() -> None:
        for micro_batch in packing.plan(items, config.layout.tokens_per_pass, 1, True, scorer.preferred_tokens)[0]:
            weights.backward(scorer(micro_batch, Distribution()).logprobs.sum())

    return passes


def _seconds(passes: Callable[[], None]) -> float:
    """The time of a second call, since the first also prepares kernels."""
    for _ in range(2):
        started = time.perf_counter()
        passes()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
    return time.perf_counter() - started
