"""The output layer, a slice of the vocabulary at a time, so that memory does not grow with tokens × vocabulary."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch.nn.functional import linear

from lmrl.logprobs.gradient_sums import add_product, gradient_sum
from lmrl.logprobs.kernels import block_size, device_kind
from lmrl.logprobs.plain import EXCLUDED
from lmrl.logprobs.types import Distribution, Scores
from lmrl.models.nucleus import nucleus_floor

_CHUNK_ELEMENTS = {"cpu": 2**21, "cuda": 2**27}
_KEPT_BYTES = 2**27
"""Logits that take no more are kept for the backward pass. Others are computed again."""
_NEGLIGIBLE = -40
"""Lower log-probabilities are lost in rounding, and their squares are subnormal, which is slow on Intel's CPUs."""


def scores_from_hidden(
    hidden: torch.Tensor, weight: torch.Tensor, targets: torch.Tensor, distribution: Distribution
) -> Scores:
    """What `plain.scores_from_logits` gives for the logits `hidden @ weight.T`."""
    keeps = torch.is_grad_enabled() and len(hidden) * len(weight) * weight.itemsize <= block_size(_KEPT_BYTES, 0)
    return Scores(*_ChunkedHead.apply(hidden, weight, targets, distribution, keeps))


class _Scratch:
    """One allocation for all slices. glibc seldom reuses a large aligned block at once, and new pages are slow."""

    def __init__(self, dtype: torch.dtype = torch.float32) -> None:
        self._dtype = dtype
        self._values = torch.empty(0)

    def like(self, tensor: torch.Tensor) -> torch.Tensor:
        if len(self._values) < tensor.numel():
            self._values = tensor.new_empty(tensor.numel(), dtype=self._dtype)
        return self._values[: tensor.numel()].view(tensor.shape)


class _ChunkedHead(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        hidden: torch.Tensor,
        weight: torch.Tensor,
        targets: torch.Tensor,
        distribution: Distribution,
        keeps: bool,
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        floor = _floors(hidden, weight, distribution)
        # Running sums of e^z, z·e^z and e^2z, where z is a logit less the largest one so far.
        peak = torch.full((len(hidden),), EXCLUDED, dtype=torch.float32, device=hidden.device)
        mass, moment, squares, target_logits = (torch.zeros_like(peak) for _ in range(4))
        kept = list(_products(hidden, weight)) if keeps else []
        scratch = _Scratch()
        for _, logits, column, inside in _slices(
            kept or _products(hidden, weight), targets, distribution.temperature, floor
        ):
            target_logits += torch.where(inside, logits.gather(1, column), 0)[:, 0]
            new_peak = torch.maximum(peak, logits.amax(1))
            shift = peak - new_peak
            peak = new_peak
            decay = shift.exp()
            exponentials = torch.exp(logits.sub_(peak[:, None]).clamp_(min=_NEGLIGIBLE), out=scratch.like(logits))
            moment = decay * moment + decay * shift * mass + logits.mul_(exponentials).sum(1)
            mass = decay * mass + exponentials.sum(1)
            squares = decay.square() * squares + torch.linalg.vector_norm(exponentials, dim=1).square()
        normaliser = peak + mass.log()
        entropy = mass.log() - moment / mass
        collision = squares / mass.square()
        ctx.save_for_backward(hidden, weight, targets, normaliser, entropy, floor, *kept)
        ctx.temperature = distribution.temperature
        ctx.mark_non_differentiable(collision)
        ctx.set_materialize_grads(False)
        return target_logits - normaliser, entropy, collision

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor | None) -> tuple[torch.Tensor | None, ...]:
        hidden, weight, targets, normaliser, entropy, floor, *kept = ctx.saved_tensors
        by_logprob = (torch.zeros_like(entropy) if grads[0] is None else grads[0])[:, None] / ctx.temperature
        by_entropy = None if grads[1] is None else grads[1][:, None] / ctx.temperature
        hidden_grad = torch.zeros_like(hidden, dtype=torch.float32)
        total = gradient_sum(weight)
        rounded = _Scratch(weight.dtype)
        weight_grad = torch.empty_like(weight) if ctx.needs_input_grad[1] and total is None else None
        for rows, logits, column, inside in _slices(kept or _products(hidden, weight), targets, ctx.temperature, floor):
            logprobs = logits.sub_(normaliser[:, None])
            # d log π(y) / dz = [z is y] − π, and d entropy / dz = −π · (log π + entropy).
            if by_entropy is None:
                factor = by_logprob
            else:
                factor = by_logprob + by_entropy * (logprobs + entropy[:, None])
            logits_grad = logprobs.exp_().mul_(-factor).scatter_add_(1, column, by_logprob * inside)
            if logits_grad.dtype != weight.dtype:
                logits_grad = rounded.like(logits_grad).copy_(logits_grad)
            hidden_grad += logits_grad @ weight[rows]
            if total is not None:
                add_product(total[rows], logits_grad.T, hidden)
            elif weight_grad is not None:
                torch.mm(logits_grad.T, hidden, out=weight_grad[rows])
        return hidden_grad.to(hidden.dtype), weight_grad, None, None, None


def _products(hidden: torch.Tensor, weight: torch.Tensor) -> Iterator[torch.Tensor]:
    width = max(256, _chunk_elements(hidden) // len(hidden) // 256 * 256)
    return (linear(hidden, rows) for rows in weight.split(block_size(width, min(width, len(weight) // 2))))


def _slices(
    products: Iterable[torch.Tensor], targets: torch.Tensor, temperature: float, floor: torch.Tensor | None
) -> Iterator[tuple[slice, torch.Tensor, torch.Tensor, torch.Tensor]]:
    """For each slice of the vocabulary: its rows, its logits, each target's column, and whether it is in the slice."""
    rows = slice(0, 0)
    scratch = _Scratch()
    for product in products:
        rows = slice(rows.stop, rows.stop + product.shape[1])
        logits = scratch.like(product).copy_(product).div_(temperature)
        offset = targets[:, None] - rows.start
        column = offset.clamp(0, logits.shape[1] - 1)
        inside = column == offset
        if floor is not None:
            outside = logits < floor
            logits.masked_fill_(outside.scatter_(1, column, outside.gather(1, column) & ~inside), EXCLUDED)
        yield rows, logits, column, inside


def _floors(hidden: torch.Tensor, weight: torch.Tensor, distribution: Distribution) -> torch.Tensor | None:
    if distribution.top_p == 1:
        return None
    chunks = hidden.split(max(1, _chunk_elements(hidden) // len(weight)))
    logits = (linear(chunk, weight).float() / distribution.temperature for chunk in chunks)
    return torch.cat([nucleus_floor(chunk, distribution.top_p) for chunk in logits])


def _chunk_elements(tensor: torch.Tensor) -> int:
    return _CHUNK_ELEMENTS.get(device_kind(tensor.device), _CHUNK_ELEMENTS["cpu"])
