"""Lets the chunked output layer add its weight's gradient straight to the sum that the learner keeps.

Autograd would first make that gradient a tensor of its own, of vocabulary × width numbers, for every micro-batch.
"""

import torch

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
    if is_plain:
        return getattr(weight, "master", weight).grad
    return None


def add_product(total: torch.Tensor, left: torch.Tensor, right: torch.Tensor) -> None:
    """Adds `left @ right` to `total`, which may have a higher precision."""
    if total.dtype == left.dtype:
        total.addmm_(left, right)
    else:
        total.add_(left @ right)
