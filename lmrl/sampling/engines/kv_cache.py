"""The transformers engine's cache of keys and values, for models all of whose layers attend to everything."""

from collections.abc import Sequence
from typing import Any

import torch
import transformers
from torch.nn.functional import pad, scaled_dot_product_attention
from transformers import Cache, PreTrainedModel
from transformers.cache_utils import DynamicLayer
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.masking_utils import sdpa_mask

from lmrl.patches._switch import Patch

PATCH = Patch("kv_cache", "transformers", ("5.19",))
DECODING = "lmrl_decoding"
_SPARE_TOKENS = 64

Past = list[tuple[torch.Tensor, torch.Tensor]]
"""For each layer, keys and values of shape [rows, heads, tokens, width]."""


class _GrowingLayer(DynamicLayer):
    """transformers' own copies all that it holds for each new token."""

    keys: torch.Tensor
    values: torch.Tensor
    _buffers: list[torch.Tensor] = []

    def update(self, key_states: torch.Tensor, value_states: torch.Tensor, *args: object, **kwargs: object) -> tuple:
        if not self.is_initialized:
            self.lazy_initialization(key_states, value_states)
        start = self.get_seq_length()
        end, rows = start + key_states.shape[2], len(key_states)
        if not self._buffers or end > self._buffers[0].shape[2]:
            self._buffers = [
                new.new_empty(*new.shape[:2], end + _SPARE_TOKENS, new.shape[3]) for new in (key_states, value_states)
            ]
            for buffer, old in zip(self._buffers, (self.keys, self.values) if start else (), strict=False):
                buffer[:, :, :start] = old
        for buffer, new in zip(self._buffers, (key_states, value_states), strict=True):
            buffer[:rows, :, start:end] = new
        self.keys, self.values = (buffer[:rows, :, :end] for buffer in self._buffers)
        return self.keys, self.values

    def reorder_cache(self, beam_idx: torch.Tensor) -> None:
        """In place where rows only leave, and then only those that change their place are copied."""
        if len(beam_idx) > len(self.keys):
            self.keys, self.values, self._buffers = self.keys[beam_idx], self.values[beam_idx], []
            return
        moved = (beam_idx != torch.arange(len(beam_idx), device=beam_idx.device)).nonzero()[:, 0]
        for tensor in (self.keys, self.values):
            tensor[moved] = tensor[beam_idx[moved]]
        self.keys, self.values = self.keys[: len(beam_idx)], self.values[: len(beam_idx)]


def is_plain(model: PreTrainedModel) -> bool:
    layers = transformers.DynamicCache(config=model.config).layers
    is_stateless = not getattr(model, "_is_stateful", False) and getattr(model, "_supports_attention_backend", False)
    return bool(is_stateless and layers) and all(type(layer) is DynamicLayer for layer in layers)


def new_cache(model: PreTrainedModel, past: Past = (), grows: bool = True) -> Any:  # type: ignore[assignment]
    cache = transformers.DynamicCache(config=model.config)
    if grows:
        cache.layers = [_GrowingLayer() for _ in cache.layers]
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


def _attend(
    module: torch.nn.Module,
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    attention_mask: torch.Tensor | None,
    **kwargs: Any,
) -> tuple:
    """For one new token, the heads that share keys are made the queries of one head, so that no key is copied."""
    if query.shape[2] > 1:
        return sdpa_attention_forward(module, query, key, value, attention_mask, **kwargs)
    grouped = query.reshape(len(query), key.shape[1], -1, query.shape[3])
    output = scaled_dot_product_attention(grouped, key, value, attention_mask, scale=kwargs.get("scaling"))
    return output.reshape(len(query), 1, query.shape[1], -1), None


transformers.AttentionInterface.register(DECODING, _attend)
transformers.AttentionMaskInterface.register(DECODING, sdpa_mask)
