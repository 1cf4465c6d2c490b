"""A batch of groups as the learner needs it."""

from collections.abc import Sequence

import numpy as np
import torch

from lmrl.errors import RunError
from lmrl.learning.packing import Item
from lmrl.vocabulary import Group


class Batch:
    def __init__(self, groups: Sequence[Group], weights_version: int) -> None:
        self.episodes = [episode for group in groups for episode in group.episodes]
        if stale := {episode.weights_version for episode in self.episodes} - {weights_version}:
            raise RunError(
                f"The batch is not on-policy: it has responses from weights version {min(stale)}, "
                f"and the learner is at version {weights_version}."
            )
        shape = (len(groups), -1)
        self.rewards = torch.tensor([e.reward for e in self.episodes], dtype=torch.float64).view(shape)
        self.lengths = torch.tensor([e.length for e in self.episodes], dtype=torch.float64).view(shape)
        owners = [(number, group, episode) for number, group in enumerate(groups) for episode in group.episodes]
        self.items = [
            Item(n, g, group.prompt_ids, episode.response_ids, episode.loss_mask)
            for n, (g, group, episode) in enumerate(owners)
        ]


def loss_weights(items: Sequence[Item], scaling: str) -> dict[int, float]:
    """What each token of a response counts for in the loss of one optimizer step over `items`."""
    lengths = np.array([len(item.scored) for item in items])
    divisors = {
        "sequence_sum": np.full(len(items), len(items)),
        "token_mean": np.full(len(items), lengths.sum()),
        "sequence_mean": len(items) * lengths,
    }[scaling]
    return {item.number: 1 / divisor for item, divisor in zip(items, divisors.tolist(), strict=True)}
