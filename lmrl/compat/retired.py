"""Released names that lmrl itself no longer uses. Each gives its former results by the plain path."""

import torch

from lmrl.learning.batch import Batch
from lmrl.learning.learner import LMLearner
from lmrl.learning.update import BatchUpdate
from lmrl.logprobs.kernels import attend
from lmrl.types import Episode

MAX_KEYS = 256
DECODING = "sdpa"


class Update(BatchUpdate):
    """A `BatchUpdate` that takes all it needs from a learner."""

    def __init__(self, learner: LMLearner, batch: Batch, advantages: torch.Tensor) -> None:
        objective, passes = learner._objective(), learner._forward_passes()
        super().__init__(batch, advantages, objective, passes, learner.weights, learner.config)


def attend_small(
    query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, mask: torch.Tensor, scale: float | None
) -> torch.Tensor:
    """Attention with an additive mask, computed in float32 and returned in the query's precision."""
    return attend(query.float(), key.float(), value.float(), mask.float(), scale).to(query.dtype)


def linear(inputs: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None = None) -> torch.Tensor:
    """As `torch.nn.functional.linear`."""
    return torch.nn.functional.linear(inputs, weight, bias)


def replace_rms_norms(model: torch.nn.Module, device: torch.device | None = None) -> None:
    """Does nothing: the model's own norms give the same numbers."""


def replace_layers(model: torch.nn.Module) -> None:
    """Does nothing: the model's own layers give the same numbers."""


def dialogue_of(episode: Episode) -> list[dict]:
    """As `Episode.dialogue`."""
    return episode.dialogue()
