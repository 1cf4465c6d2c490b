"""Linear layers and embeddings that add their weights' gradients where those are kept.

Autograd would make each gradient a tensor of its own and then add that, once for every micro-batch.
"""

from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch.nn.functional import silu

from lmrl.patches._switch import Patch, replace_method
from lmrl.patches.onednn import linear

if TYPE_CHECKING:
    from transformers.models.llama.modeling_llama import LlamaMLP

PATCH = Patch("linear_layers", "torch", ("2.13",))

_GATED = ("LlamaMLP", "MistralMLP", "Qwen2MLP", "Qwen3MLP")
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
    is_plain = _adds_in_place and weight.is_leaf and not weight._backward_hooks
    return getattr(weight, "master", weight).grad if is_plain else None


def add_product(total: torch.Tensor, left: torch.Tensor, right: torch.Tensor) -> None:
    if total.dtype == left.dtype:
        total.addmm_(left, right)
    else:
        total.add_(left @ right)


def _rows(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.reshape(-1, tensor.shape[-1])


def _weight_grad(weight: torch.Tensor, by_output: torch.Tensor, inputs: torch.Tensor) -> torch.Tensor | None:
    if (total := gradient_sum(weight)) is None:
        return _rows(by_output).T @ _rows(inputs)
    add_product(total, _rows(by_output).T, _rows(inputs))
    return None


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, hidden: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None) -> torch.Tensor:
        ctx.save_for_backward(hidden if weight.requires_grad else None)
        ctx.weight = weight  # Activation checkpointing would hand back a stand-in, with no gradient.
        return linear(hidden, weight, bias)

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        hidden_grad = grads[0] @ ctx.weight if ctx.needs_input_grad[0] else None
        weight_grad = _weight_grad(ctx.weight, grads[0], ctx.saved_tensors[0]) if ctx.needs_input_grad[1] else None
        return hidden_grad, weight_grad, _rows(grads[0]).sum(0) if ctx.needs_input_grad[2] else None


class _GatedLinear(torch.autograd.Function):
    """linear(silu(gate) · up), keeping only gate and up: the two steps between are a quarter of all activations."""

    @staticmethod
    def forward(ctx: Any, gate: torch.Tensor, up: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
        ctx.save_for_backward(gate, up)
        ctx.weight = weight
        return linear(silu(gate).mul_(up), weight)

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        gate, up = ctx.saved_tensors
        opened, by_product = silu(gate), grads[0] @ ctx.weight
        weight_grad = _weight_grad(ctx.weight, grads[0], opened * up) if ctx.needs_input_grad[2] else None
        up_grad = opened.mul_(by_product)
        return torch.ops.aten.silu_backward(by_product.mul_(up), gate), up_grad, weight_grad


class _Embedding(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, ids: torch.Tensor, weight: torch.Tensor, padding: int | None) -> torch.Tensor:
        ctx.ids, ctx.weight, ctx.padding = ids.flatten(), weight, -1 if padding is None else padding
        return weight[ids]

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[None, torch.Tensor | None, None]:
        rows = _rows(grads[0]) * (ctx.ids != ctx.padding)[:, None]
        if (total := gradient_sum(ctx.weight)) is None:
            return None, torch.zeros_like(ctx.weight).index_add_(0, ctx.ids, rows), None
        total.index_add_(0, ctx.ids, rows.to(total.dtype))
        return None, None, None


def _linear(layer: torch.nn.Linear, hidden: torch.Tensor) -> torch.Tensor:
    return _Linear.apply(hidden, layer.weight, layer.bias)


def _gated(mlp: "LlamaMLP", hidden: torch.Tensor) -> torch.Tensor:
    return _GatedLinear.apply(mlp.gate_proj(hidden), mlp.up_proj(hidden), mlp.down_proj.weight)


def _is_gated(mlp: "LlamaMLP") -> bool:
    is_known = type(mlp).__name__ in _GATED and type(mlp).__module__.startswith("transformers.models.")
    return (
        is_known
        and mlp.config.hidden_act == "silu"
        and type(mlp.down_proj) is torch.nn.Linear
        and mlp.down_proj.bias is None
    )


def _embed(layer: torch.nn.Embedding, ids: torch.Tensor) -> torch.Tensor:
    return _Embedding.apply(ids, layer.weight, layer.padding_idx)


def apply(model: torch.nn.Module, undo: ExitStack) -> None:
    """Patches the model's layers until `undo` is closed."""
    for layer in model.modules():
        if type(layer) is torch.nn.Linear:
            replace_method(layer, "forward", partial(_linear, layer), undo)
        elif type(layer) is torch.nn.Embedding and layer.max_norm is None and not layer.scale_grad_by_freq:
            replace_method(layer, "forward", partial(_embed, layer), undo)
        elif _is_gated(layer):
            replace_method(layer, "forward", partial(_gated, layer), undo)
