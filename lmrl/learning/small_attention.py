"""Masked attention over few keys, as plain products. In bfloat16 on a CPU, PyTorch's takes twice as long."""

from typing import Any

import torch

MAX_KEYS = 256
"""The attention weights are kept for the backward pass, so memory grows with the number of keys."""


def attend_small(
    query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, mask: torch.Tensor, scale: float | None
) -> torch.Tensor:
    """[rows, heads, tokens, width] each, and an additive mask. Scores are float32, and all else is as the query."""
    return _SmallAttention.apply(query, key, value, mask, query.shape[3] ** -0.5 if scale is None else scale)


def _by_key_head(tensor: torch.Tensor, key: torch.Tensor) -> torch.Tensor:
    """Heads that share their keys become one head with more queries."""
    return tensor.reshape(*key.shape[:2], -1, tensor.shape[3])


class _SmallAttention(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, mask: torch.Tensor, scale: float
    ) -> torch.Tensor:
        ctx.scale, ctx.shape = scale, query.shape
        query = _by_key_head(query, key)
        scores = (query.float().mul(scale) @ key.float().mT).view(*ctx.shape[:3], -1).add_(mask)
        weights = _by_key_head(scores.softmax(3), key).to(query.dtype)
        key, value = (each.to(query.dtype, memory_format=torch.contiguous_format) for each in (key, value))
        ctx.save_for_backward(query, key, value, weights)
        return (weights @ value).view(*ctx.shape[:3], -1)

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        query, key, value, weights = ctx.saved_tensors
        by_output = _by_key_head(grads[0], key)
        by_score = torch.ops.aten._softmax_backward_data(by_output @ value.mT, weights, 3, weights.dtype)
        by_score.mul_(ctx.scale)
        return (by_score @ key).view(ctx.shape), by_score.mT @ query, weights.mT @ by_output, None, None
