"""Linear layers and embeddings for float32, which add their weights' gradients where those are kept.

Autograd would make each gradient a tensor of its own and then add that, once for every micro-batch.
"""

from functools import partial
from typing import Any

import torch

from lmrl.models.hardware import linear

_adds_in_place = False


def backward(loss: torch.Tensor) -> None:
    """Only this adds in place, so that `torch.autograd.grad` is still given every gradient."""
    global _adds_in_place
    _adds_in_place = True
    try:
        loss.backward()
    finally:
        _adds_in_place = False


def gradient_sum(weight: torch.Tensor) -> torch.Tensor | None:
    """Where a backward pass may add the weight's gradient, in place of returning it."""
    return weight.grad if _adds_in_place and weight.is_leaf and not weight._backward_hooks else None


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, hidden: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None) -> torch.Tensor:
        ctx.save_for_backward(hidden if weight.requires_grad else None)
        ctx.weight = weight  # Activation checkpointing would hand back a stand-in, with no gradient.
        return linear(hidden, weight, bias)

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        by_output, weight_grad = grads[0].reshape(-1, grads[0].shape[-1]), None
        if ctx.needs_input_grad[1]:
            inputs = ctx.saved_tensors[0].reshape(-1, ctx.weight.shape[1])
            if (total := gradient_sum(ctx.weight)) is None:
                weight_grad = by_output.T @ inputs
            else:
                total.addmm_(by_output.T, inputs)
        hidden_grad = grads[0] @ ctx.weight if ctx.needs_input_grad[0] else None
        return hidden_grad, weight_grad, by_output.sum(0) if ctx.needs_input_grad[2] else None


class _Embedding(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, ids: torch.Tensor, weight: torch.Tensor, padding: int | None) -> torch.Tensor:
        ctx.ids, ctx.weight, ctx.padding = ids.flatten(), weight, -1 if padding is None else padding
        return weight[ids]

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[None, torch.Tensor | None, None]:
        rows = grads[0].flatten(0, -2) * (ctx.ids != ctx.padding)[:, None]
        if (total := gradient_sum(ctx.weight)) is None:
            return None, torch.zeros_like(ctx.weight).index_add_(0, ctx.ids, rows), None
        total.index_add_(0, ctx.ids, rows)
        return None, None, None


def _linear(layer: Any, hidden: torch.Tensor) -> torch.Tensor:
    return _Linear.apply(hidden, layer.weight, layer.bias)


def _embed(layer: Any, ids: torch.Tensor) -> torch.Tensor:
    return _Embedding.apply(ids, layer.weight, layer.padding_idx)


def replace_layers(model: torch.nn.Module) -> None:
    for layer in model.modules():
        if type(layer) is torch.nn.Linear:
            layer.forward = partial(_linear, layer)  # type: ignore[assignment]
        elif type(layer) is torch.nn.Embedding and layer.max_norm is None and not layer.scale_grad_by_freq:
            layer.forward = partial(_embed, layer)  # type: ignore[assignment]
