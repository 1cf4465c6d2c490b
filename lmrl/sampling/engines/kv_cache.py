"""Joins transformers' caches of keys and values into one batch, for models all of whose layers attend to everything."""

from collections.abc import Sequence
from typing import Any

import torch
import transformers
from torch.nn.functional import pad
from transformers import Cache, PreTrainedModel
from transformers.cache_utils import DynamicLayer

Past = list[tuple[torch.Tensor, torch.Tensor]]
"""For each layer, keys and values of shape [rows, heads, tokens, width]."""


def is_plain(model: PreTrainedModel) -> bool:
    """Whether the model's whole state is the keys and values of all its tokens."""
    layers = transformers.DynamicCache(config=model.config).layers
    is_stateless = not getattr(model, "_is_stateful", False) and getattr(model, "_supports_attention_backend", False)
    return bool(is_stateless and layers) and all(type(layer) is DynamicLayer for layer in layers)


def new_cache(model: PreTrainedModel, past: Past = ()) -> Any:  # type: ignore[assignment]
    cache = transformers.DynamicCache(config=model.config)
    for layer, tensors in zip(cache.layers, past, strict=False):
        layer.update(*tensors)
    return cache


def past_of(cache: Cache) -> Past:
    return [(layer.keys, layer.values) for layer in cache.layers]


def stacked(pasts: Sequence[Past]) -> Past:
    """One below the other, padded on the left."""
    width = max(past[0][0].shape[2] for past in pasts)

    def stack(tensors: Sequence[torch.Tensor]) -> torch.Tensor:
        return torch.cat([pad(tensor, (0, 0, width - tensor.shape[2], 0)) for tensor in tensors])

    return [(stack([k for k, _ in layer]), stack([v for _, v in layer])) for layer in zip(*pasts, strict=True)]
