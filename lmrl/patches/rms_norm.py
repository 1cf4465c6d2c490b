"""RMS normalisation with a backward pass of its own: autograd's takes a dozen float32 passes and keeps their inputs."""

import copy
import inspect
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch

from lmrl.patches._switch import Patch, replace_method

PATCH = Patch("rms_norm", "torch", ("2.13",))


class _RMSNorm(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, hidden: torch.Tensor, weight: torch.Tensor, epsilon: float) -> torch.Tensor:
        exact = hidden.to(torch.float32, copy=True)
        scale = (torch.linalg.vector_norm(exact, dim=-1, keepdim=True).square() / hidden.shape[-1] + epsilon).rsqrt()
        normed = exact.mul_(scale).to(hidden.dtype)
        ctx.save_for_backward(normed, weight, scale.to(hidden.dtype))
        return normed * weight

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, None]:
        normed, weight, scale = ctx.saved_tensors
        normed_grad = grads[0] * weight
        along = (normed_grad * normed).mean(-1, keepdim=True)
        weight_grad = (grads[0] * normed).flatten(0, -2).sum(0)
        return normed_grad.addcmul_(normed, along, value=-1).mul_(scale), weight_grad, None


def _forward(norm: Any, hidden: torch.Tensor) -> torch.Tensor:
    return _RMSNorm.apply(hidden, norm.weight, norm.variance_epsilon)


@torch.no_grad()
def apply(model: torch.nn.Module, undo: ExitStack) -> None:
    """Only those that prove to compute the same: Gemma's, for one, adds 1 to its weight."""
    for norm in model.modules():
        weight = getattr(norm, "weight", None)
        is_candidate = type(norm).__name__.endswith("RMSNorm") and hasattr(norm, "variance_epsilon")
        if is_candidate and isinstance(weight, torch.Tensor) and weight.dim() == 1:
            trial = torch.linspace(-1, 2, len(weight), device=weight.device)[None, None]
            there = copy.deepcopy(norm).to(trial.device)
            takes_one_input = len(inspect.signature(norm.forward).parameters) == 1
            if takes_one_input and torch.allclose(there(trial), _forward(there, trial), rtol=1e-5):
                replace_method(norm, "forward", partial(_forward, norm), undo)
