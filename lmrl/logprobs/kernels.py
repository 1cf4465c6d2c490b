"""Calls PyTorch's attention so that it picks a kernel whose memory is linear in the length."""

import torch
from torch.nn.functional import scaled_dot_product_attention

from lmrl.logprobs._devices import device_kind


def takes_grouped_heads(device_type: str, dtype: torch.dtype, masked: bool, widths: tuple[int, int]) -> bool:
    """On CUDA only the flash kernel does. Where that cannot run, `enable_gqa` falls to the quadratic math kernel."""
    fits_flash = dtype != torch.float32 and not masked and widths[0] == widths[1] <= 256
    return device_type == "cpu" or fits_flash


def attend(
    query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, mask: torch.Tensor | None, scale: float | None
) -> torch.Tensor:
    """[rows, heads, tokens, width] each. With no mask, it is causal."""
    grouped = takes_grouped_heads(
        device_kind(query.device), query.dtype, mask is not None, (key.shape[3], value.shape[3])
    )
    if not grouped:
        key, value = (for_each_head(tensor, query) for tensor in (key, value))
    return scaled_dot_product_attention(
        query, key, value, mask, is_causal=mask is None, scale=scale, enable_gqa=grouped
    )


def for_each_head(tensor: torch.Tensor, query: torch.Tensor) -> torch.Tensor:
    return (
        tensor if tensor.shape[1] == query.shape[1] else tensor.repeat_interleave(query.shape[1] // tensor.shape[1], 1)
    )
