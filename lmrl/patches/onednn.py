"""Replaces the matrix product of float32 linear layers on AMD's processors.

PyTorch calls Intel's MKL for it, which is slower there than the oneDNN that PyTorch also ships.
"""

import torch

from lmrl.patches._switch import Patch

PATCH = Patch("onednn", "torch", ("2.13",))
_enabled = False


def set_enabled(wanted: bool) -> None:
    """For the whole process."""
    global _enabled
    is_amd = "AMD" in str(torch.cpu.get_capabilities().get("cpu_name"))
    _enabled = wanted and is_amd and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def linear(inputs: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None = None) -> torch.Tensor:
    """As `torch.nn.functional.linear`, for use where no gradient is recorded."""
    if _enabled and inputs.is_cpu and inputs.dtype == torch.float32 and inputs.numel():
        return torch.ops.mkldnn._linear_pointwise(inputs, weight, bias, "none", [], "")
    return torch.nn.functional.linear(inputs, weight, bias)
