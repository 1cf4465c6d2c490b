"""Each response's gradient ∇ log π: its exact squared norm, and a sketch that keeps inner products."""

from typing import NamedTuple

import torch

from lmrl.logprobs.packing import plan
from lmrl.logprobs.scorer import Scorer
from lmrl.logprobs.types import Distribution, Item, by_item, logit_norms

SKETCH_WIDTH = 65521
"""A prime, so that it lines up with no matrix. A sketched inner product is off by about ‖a‖‖b‖/√width."""


class Measurement(NamedTuple):
    """What the probe keeps of one gradient."""

    grad_norm_sq: float
    logit_norm_sq: float
    """Σ over tokens of 1 − 2π(y) + Σπ²: the squared gradient with respect to the logits, from the forward pass."""
    sketch: torch.Tensor
    scores: torch.Tensor | None = None
    """[tokens, 3], as in `Scores`."""


def measure(scorer: Scorer, episode: list[Item], distribution: Distribution, budget: int) -> Measurement:
    """Of log π of one episode, which is the sum over its items."""
    ones = {item: torch.ones(len(item.scored)) for item in episode}
    norm_sq, sketch, scores = _differentiate(scorer, ones, distribution, budget)
    table = torch.cat([scores[item] for item in episode])
    logprobs, _, collision = table.unbind(1)
    return Measurement(norm_sq, float(logit_norms(logprobs.double(), collision).sum()), sketch, table)


def measure_weighted(
    scorer: Scorer, advantages: dict[Item, torch.Tensor], distribution: Distribution, budget: int
) -> Measurement:
    """Of Σ A ∇ log π over a group's tokens, each with an advantage of its own."""
    weights = {item: values for item, values in advantages.items() if values.any()}
    if not weights:
        return Measurement(0.0, 0.0, torch.zeros(SKETCH_WIDTH))
    norm_sq, sketch, _ = _differentiate(scorer, weights, distribution, budget)
    return Measurement(norm_sq, 0.0, sketch)


def _differentiate(
    scorer: Scorer, weights: dict[Item, torch.Tensor], distribution: Distribution, budget: int
) -> tuple[float, torch.Tensor, dict[Item, torch.Tensor]]:
    """Returns the squared norm and the sketch of Σ weight × ∇ log π, and each item's [tokens, 3] scores."""
    tables: dict[Item, torch.Tensor] = {}
    scorer.zero_grad()
    for part in plan(list(weights), budget, 1, scorer.packs)[0]:
        scores = scorer(part, distribution)
        (torch.cat([weights[item] for item in part]).to(scores.logprobs) @ scores.logprobs).backward()
        tables |= by_item(part, torch.stack(scores, 1).detach())
    parameters = [parameter for parameter in scorer.parameters() if parameter.requires_grad]
    norm_sq, sketch = _reduce(tuple(torch.zeros_like(p) if p.grad is None else p.grad for p in parameters))
    scorer.zero_grad()
    return norm_sq, sketch, tables


def _reduce(gradients: tuple[torch.Tensor, ...]) -> tuple[float, torch.Tensor]:
    """A count sketch: the gradient is cut into rows, which are added up with signs that are the same every time."""
    generator = torch.Generator().manual_seed(0)
    sketch = gradients[0].new_zeros(SKETCH_WIDTH)
    norm_sq = 0.0
    offset = 0
    for gradient in gradients:
        flat = gradient.reshape(-1)
        count, rest = divmod(len(flat), SKETCH_WIDTH)
        rows = flat[: len(flat) - rest].view(count, SKETCH_WIDTH)
        tail = flat[len(flat) - rest :]
        signs = (torch.randint(2, (count + 1,), generator=generator) * 2 - 1).to(flat)
        sketch += signs[:-1] @ rows
        # Tails are laid end to end, so a model smaller than the sketch is kept exactly.
        sketch += signs[-1] * torch.nn.functional.pad(tail, (0, SKETCH_WIDTH - rest)).roll(offset)
        offset = (offset + rest) % SKETCH_WIDTH
        norm_sq += float(torch.linalg.vector_norm(rows, dim=1).double().square().sum() + tail.double().square().sum())
    return norm_sq, sketch.cpu()


def gram_matrix(measurements: list[Measurement]) -> torch.Tensor:
    """Inner products of the gradients: exact on the diagonal, unbiased off it."""
    sketches = torch.stack([measurement.sketch for measurement in measurements]).double()
    gram = sketches @ sketches.T
    gram.diagonal().copy_(torch.tensor([measurement.grad_norm_sq for measurement in measurements], dtype=gram.dtype))
    return gram
