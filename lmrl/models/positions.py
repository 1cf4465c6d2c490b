"""Makes transformers and vLLM agree on position encodings that depend on the length."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from transformers import PreTrainedConfig, PreTrainedModel


def long_scale_start(config: PreTrainedConfig, longest_sequence: int | None) -> int | None:
    """With `longrope`, the length at which the long scale begins, if the run can exceed it."""
    text = config.get_text_config()
    rope = getattr(text, "rope_parameters", None) or {}
    if rope.get("rope_type") != "longrope" or longest_sequence is None:
        return None
    start = rope["original_max_position_embeddings"]
    if min(longest_sequence, text.max_position_embeddings) > start:
        return start
    return None


def pin_position_scale(model: PreTrainedModel, longest_sequence: int | None) -> None:
    """vLLM picks one scale for the whole run. transformers picks one for each pass, by the longest row in it."""
    start = long_scale_start(model.config, longest_sequence)
    if start:
        for module in model.modules():
            if getattr(module, "rope_type", None) == "longrope":
                module.forward = partial(_as_if_long, module.forward, start)


def _as_if_long(forward: Callable, start: int, x: torch.Tensor, position_ids: torch.Tensor, **kwargs: object) -> tuple:
    with_a_far_one = torch.nn.functional.pad(position_ids, (0, 1), value=start)
    return tuple(table[..., :-1, :] for table in forward(x, with_a_far_one, **kwargs))


def vllm_overrides(config: PreTrainedConfig) -> dict[str, Any]:
    """`dynamic` scaling begins beyond the stated context, where lmrl never goes. vLLM would apply it throughout."""
    rope = getattr(config, "rope_parameters", None) or {}
    if rope.get("rope_type") != "dynamic" or "alpha" in rope:
        return {}
    return {
        "rope_parameters": {key: value for key, value in rope.items() if key != "factor"} | {"rope_type": "default"}
    }
