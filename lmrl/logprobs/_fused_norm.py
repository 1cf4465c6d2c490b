"""Computes a model's RMSNorm layers with PyTorch's own function, which on a GPU is a single kernel.

transformers spells the norm out in six operations on float32 copies, and keeps two of those for the backward pass.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

Kernel = Callable[..., torch.Tensor]


def set_kernel(model: torch.nn.Module, kernel: Kernel | None) -> None:
    """Has every Llama-style norm call `kernel`. None gives the layers their own code back."""
    for module in model.modules():
        if type(module).__name__.endswith("RMSNorm") and hasattr(module, "variance_epsilon"):
            vars(module).pop("forward", None)
            if kernel:
                module.forward = partial(_forward, module, kernel)


def _forward(norm: Any, kernel: Kernel, hidden: torch.Tensor) -> torch.Tensor:
    weight = norm.weight
    if hidden.dtype != weight.dtype:  # The kernel takes only one dtype.
        return type(norm).forward(norm, hidden)
    return kernel(hidden, weight.shape, weight, eps=norm.variance_epsilon)
