"""Chooses PyTorch's kernels: attention whose memory is linear in the length, and a fused RMSNorm."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch.nn.functional import scaled_dot_product_attention

_pretended: ContextVar[str | None] = ContextVar("pretended_device", default=None)
_is_checking = False
"""No context variable, since CUDA's backward pass has a thread of its own."""
_STAIRS = 128
Kernel = Callable[..., torch.Tensor]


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


def attend_to_prefix(
    query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, stairs: torch.Tensor | None, scale: float | None
) -> torch.Tensor:
    """Causal attention whose queries are those of the last keys. `stairs` is what `stairs_for` has returned."""
    if stairs is None:
        from torch.nn.attention.bias import causal_lower_right

        grouped = takes_grouped_heads("cuda", query.dtype, False, (key.shape[3], value.shape[3]))
        key, value = (tensor if grouped else for_each_head(tensor, query) for tensor in (key, value))
        bias = causal_lower_right(query.shape[2], key.shape[2])
        return scaled_dot_product_attention(query, key, value, bias, scale=scale, enable_gqa=grouped)
    outputs = []
    end = key.shape[2] - query.shape[2]
    for block in query.split(len(stairs), dim=2):
        end += block.shape[2]
        mask = stairs[-block.shape[2] :, -end:].to(query.dtype)
        outputs.append(attend(block, key[:, :, :end], value[:, :, :end], mask, scale))
    return torch.cat(outputs, dim=2)


def stairs_for(keys: int, device: torch.device, dtype: torch.dtype) -> torch.Tensor | None:
    """One mask, of which every block of queries takes a corner. It is None for CUDA, whose kernels need none."""
    if device.type == "cuda" and torch.backends.cuda.is_built():
        return None
    rows = min(keys, block_size(_STAIRS))
    return torch.full((rows, keys), -torch.inf, dtype=dtype, device=device).triu(keys - rows + 1)


def block_size(usual: int, in_self_check: int = 4) -> int:
    return in_self_check if _is_checking else usual


@contextlib.contextmanager
def small_blocks() -> Iterator[None]:
    """In this block, a few tokens take all the routes that long sequences take."""
    global _is_checking
    _is_checking = True
    try:
        yield
    finally:
        _is_checking = False


def for_each_head(tensor: torch.Tensor, query: torch.Tensor) -> torch.Tensor:
    if tensor.shape[1] == query.shape[1]:
        return tensor
    return tensor.repeat_interleave(query.shape[1] // tensor.shape[1], 1)


def device_kind(device: torch.device) -> str:
    """The kind for which block sizes and kernels are chosen. A trace on the CPU can ask for a GPU's choices."""
    return _pretended.get() or device.type


@contextlib.contextmanager
def choosing_as_on(kind: str) -> Iterator[None]:
    token = _pretended.set(kind)
    try:
        yield
    finally:
        _pretended.reset(token)


def set_norm_kernel(model: torch.nn.Module, kernel: Kernel | None) -> None:
    """Has every Llama-style norm call `kernel`. None gives the layers their own code back.

    transformers spells the norm out in six operations on float32 copies, and keeps two of those for the backward pass.
    """
    for module in model.modules():
        if type(module).__name__.endswith("RMSNorm") and hasattr(module, "variance_epsilon"):
            vars(module).pop("forward", None)
            if kernel:
                module.forward = partial(_norm_forward, module, kernel)


def _norm_forward(norm: Any, kernel: Kernel, hidden: torch.Tensor) -> torch.Tensor:
    weight = norm.weight
    if hidden.dtype != weight.dtype:  # The kernel takes only one dtype.
        return type(norm).forward(norm, hidden)
    return kernel(hidden, weight.shape, weight, eps=norm.variance_epsilon)
