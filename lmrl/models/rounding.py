"""Rounds float32 weights to bfloat16 so that small updates survive.

A published weight lies exactly on bfloat16's grid, so rounding to the nearest number would take a small update back.
Each weight therefore gets a fixed random offset of less than half a rounding step. It still rounds to where it began.
But an update of a hundredth of a step now moves one weight in a hundred by a whole step, which is right on average.

The offsets follow from a seed and the weight's name. Stored LoRA runs depend on them, so they must never change.
"""

import functools
import math
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

_LARGEST_OFFSET = 2**15 - 1
"""Offsets are added to a float32's bits, of which bfloat16 drops the lower 16."""
_NUMBERS_AT_ONCE = 2**22
"""Larger weights are worked on in slices, so that little memory is needed beside them."""


class Rounding(NamedTuple):
    """How the weights that sample are made from a run's float32 weights. Checkpoints store it."""

    precision: str = "float32"
    seed: int | None = None
    """The seed of the offsets. It is None in float32, and in a run that began without offsets."""

    @property
    def dtype(self) -> torch.dtype:
        return getattr(torch, self.precision)


def add_offsets(
    weight: torch.Tensor, name: str, seed: int, start: int = 0, dtype: torch.dtype = torch.bfloat16
) -> None:
    """Changes a float32 weight in place, so that a cast to `dtype` rounds it without bias.

    If `weight` holds only some rows of a matrix, `start` is the index of its first number in the whole.
    """
    pattern = _pattern(seed).to(weight.device)
    if dtype == torch.float16:
        pattern = pattern.div(8, rounding_mode="trunc")  # float16 keeps three more bits.
    first = zlib.crc32(name.encode()) + start
    weight = torch.atleast_1d(weight)
    for rows, index in _row_slices(weight):
        numbers = weight[rows]
        repeats = math.ceil(numbers.numel() / len(pattern))
        offsets = pattern.roll(-(first + index) % len(pattern)).repeat(repeats)[: numbers.numel()].view(numbers.shape)
        # A negative offset would turn the bits of a zero into those of a NaN.
        offsets.masked_fill_(numbers.abs() < torch.finfo(torch.float32).tiny, 0)
        numbers.view(torch.int32).add_(offsets)


def add_product(
    base: torch.Tensor, left: torch.Tensor, right: torch.Tensor, scale: float, name: str, seed: int | None
) -> torch.Tensor:
    """Returns base + scale · left @ right in the precision of `base`. With a seed, it is rounded without bias."""
    if seed is None:
        return torch.addmm(base, left.to(base.dtype), right.to(base.dtype), alpha=scale)
    total = torch.empty_like(base)
    # In float64, the order of the sum leaves no trace, so an export on a CPU has the weights of a run on a GPU.
    right = right.double() * scale
    for rows, index in _row_slices(base):
        exact = (left[rows].double() @ right).float().add_(base[rows])
        add_offsets(exact, name, seed, index)
        total[rows] = exact
    return total


@functools.lru_cache(4)
def _pattern(seed: int) -> torch.Tensor:
    """Every possible offset once, in a random order. NumPy promises that `RandomState` will never change."""
    offsets = np.arange(-_LARGEST_OFFSET, _LARGEST_OFFSET + 1, dtype=np.int32)
    return torch.from_numpy(np.random.RandomState(seed).permutation(offsets))


def _row_slices(weight: torch.Tensor) -> Iterator[tuple[slice, int]]:
    """Yields slices of rows, each with the index of its first number."""
    width = math.prod(weight.shape[1:])
    count = max(1, _NUMBERS_AT_ONCE // max(1, width))
    for first in range(0, len(weight), count):
        yield slice(first, first + count), first * width
