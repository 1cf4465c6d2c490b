"""A batch of groups as the learner needs it."""

from collections.abc import Sequence

import torch

from lmrl.errors import RunError
from lmrl.logprobs.packing import Item
from lmrl.types import Group


class Batch:
    def __init__(self, groups: Sequence[Group], weights_version: int) -> None:
        self.groups = groups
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


def loss_divisor(items: Sequence[Item], scaling: str, limit: int = 1) -> int:
    """What all tokens of one optimizer step are divided by. `limit` is that of a response's length."""
    if scaling == "token_mean":
        return sum(len(item.scored) for item in items)
    return len(items) * (limit if scaling == "constant" else 1)


def loss_weights(items: Sequence[Item], scaling: str, limit: int = 1) -> dict[int, float]:
    """What each token of a response counts for in the loss of one optimizer step over `items`."""
    divisor = loss_divisor(items, scaling, limit)
    return {number: weight / divisor for number, weight in undivided_weights(items, scaling).items()}


def undivided_weights(items: Sequence[Item], scaling: str) -> dict[int, float]:
    return {item.number: 1 / len(item.scored) if scaling == "sequence_mean" else 1.0 for item in items}
