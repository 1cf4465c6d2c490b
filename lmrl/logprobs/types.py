"""What goes into the computation of log-probabilities, and what comes out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch

from lmrl.types.pictures import PromptPictures


@dataclass(frozen=True, eq=False)
class Item:
    """One sequence of token ids to score. An episode is one item, unless its turns had contexts of their own."""

    episode: int
    """Its episode's index in the batch."""
    group: int
    """Its group's index in the batch."""
    prompt_ids: np.ndarray
    response_ids: np.ndarray
    loss_mask: np.ndarray | None = None
    """Which of `response_ids` were sampled. None means all of them."""
    offset: int = 0
    """How many sampled tokens of its episode lie in earlier items."""
    pictures: PromptPictures | None = None

    @property
    def input_ids(self) -> np.ndarray:
        """What goes into the model. The last token predicts nothing, so it is left out."""
        return np.concatenate([self.prompt_ids, self.response_ids[:-1]], dtype=np.int64)

    @property
    def token_keys(self) -> np.ndarray:
        """As `input_ids`, but the placeholders of different pictures differ. Only equal keys may be shared."""
        keys = self.input_ids
        if self.pictures:
            keys[self.pictures.places] = -1 - int(self.pictures.digest[:15], 16)
        return keys

    @property
    def place_in_episode(self) -> slice:
        """Where its sampled tokens are among those of its episode."""
        return slice(self.offset, self.offset + len(self.scored))

    @cached_property
    def scored(self) -> np.ndarray:
        """The indices in `response_ids` of the tokens that were sampled."""
        if self.loss_mask is None:
            return np.arange(len(self.response_ids))
        return np.flatnonzero(self.loss_mask)


MicroBatch = list[Item]
"""The items of one forward pass. Those of one episode are adjacent."""


def by_group(items: Sequence[Item]) -> list[list[Item]]:
    """Splits the items into runs that belong to one group."""
    return [list(members) for _, members in groupby(items, key=lambda item: item.group)]


def by_episode(items: Sequence[Item]) -> list[list[Item]]:
    """Splits the items into runs that belong to one episode."""
    return [list(members) for _, members in groupby(items, key=lambda item: item.episode)]


def by_item(items: Sequence[Item], values: torch.Tensor) -> dict[Item, torch.Tensor]:
    """Splits a tensor that has a row for each sampled token into views, one for each item."""
    return dict(zip(items, values.split([len(item.scored) for item in items]), strict=True))


class Distribution(NamedTuple):
    """How logits become the distribution that was sampled."""

    temperature: float = 1.0
    top_p: float = 1.0


class Scores(NamedTuple):
    """Three numbers for each sampled token of a micro-batch. Each field has the shape [tokens], in float32."""

    logprobs: torch.Tensor
    entropy: torch.Tensor
    collision: torch.Tensor
    """Σ π² over the vocabulary, with no gradient."""


def logit_norms(logprobs: torch.Tensor, collision: torch.Tensor) -> torch.Tensor:
    """1 − 2π(y) + Σπ²: the squared gradient of a token's log-probability with respect to its logits."""
    return (1 - 2 * logprobs.exp() + collision).clamp(min=0)
