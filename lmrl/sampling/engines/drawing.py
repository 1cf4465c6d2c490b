"""Draws tokens by inverting the cumulative distribution."""

import torch
from torch.nn.functional import pad

_BLOCK = 128
_BELOW_ONE = 1 - 2.0**-50


def draw(probabilities: torch.Tensor, uniforms: torch.Tensor) -> torch.Tensor:
    """[rows, vocabulary], and [rows] in [0, 1) and float64 → [rows, 1] tokens.

    First a block of tokens and then one in it, which spares a float64 running sum over the whole vocabulary.
    """
    spare = -probabilities.shape[1] % _BLOCK
    blocks = (pad(probabilities, (0, spare)) if spare else probabilities).unflatten(1, (-1, _BLOCK))
    block, within = _invert(blocks.sum(2), uniforms[:, None])
    place, _ = _invert(blocks[torch.arange(len(blocks), device=blocks.device), block[:, 0]], within)
    return (block * _BLOCK + place).clamp_(max=probabilities.shape[1] - 1)  # The limit matters only for NaN.


def _invert(masses: torch.Tensor, uniforms: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Which mass each number falls in, and how far into it."""
    ends = masses.cumsum(1, dtype=torch.float64)
    points = uniforms.clamp(0, _BELOW_ONE) * ends[:, -1:]
    found = torch.searchsorted(ends, points, right=True).clamp_(max=masses.shape[1] - 1)
    return found, 1 - (ends.gather(1, found) - points) / masses.gather(1, found)
