"""Lets the tokens of one picture attend to each other in vLLM's CPU build, as Gemma 3 needs.

vLLM does that only on a GPU. On a CPU it attends causally without a word, and so samples from another model. The engine
runs with no prefix cache and no chunked prefill here, so a step that has a picture has its whole prompt.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch


def attend_within_pictures(runner: Any) -> None:
    """Patches the attention layers of a worker's model for good."""
    for layer in runner.get_model().language_model.model.layers:
        attention = layer.self_attn.attn
        attention.forward = partial(_attend, runner, attention, attention.forward)


def _attend(runner: Any, attention: Any, forward: Callable, *inputs: torch.Tensor) -> torch.Tensor:
    output = forward(*inputs)  # This also fills the cache.
    for start, first, last in _pictures_in_step(runner):
        query, key, value = (
            each[start : start + last + 1].unflatten(1, (-1, attention.head_size)).transpose(0, 1) for each in inputs
        )
        mask = None
        if attention.sliding_window:
            mask = torch.arange(last + 1) > torch.arange(first, last + 1)[:, None] - attention.sliding_window
        seen = torch.nn.functional.scaled_dot_product_attention(
            query[:, first:], key, value, mask, scale=attention.impl.scale, enable_gqa=True
        )
        output[start + first : start + last + 1] = seen.transpose(0, 1).flatten(1)
    return output


def _pictures_in_step(runner: Any) -> Iterator[tuple[int, int, int]]:
    """For each: the row at which its prompt begins, and the indices of its first and last token in that prompt."""
    batch = runner.input_batch
    for number, request in enumerate(batch.req_ids):
        if batch.num_computed_tokens_cpu[number] == 0:
            for feature in runner.requests[request].mm_features:
                for first, last in feature.mm_position.extract_embeds_range():
                    yield int(runner.query_start_loc.np[number]), first, last
