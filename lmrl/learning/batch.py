"""A batch of groups as the learner needs it."""

from collections.abc import Sequence

import torch

from lmrl.errors import RunError
from lmrl.logprobs.types import Item
from lmrl.types import Group


class Batch:
    """The rewards and lengths of a batch as [prompts, group] tensors, and its responses as `items`.

    It refuses responses that were sampled with other weights than the learner's.
    """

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
        self.items: list[Item] = []
        for group_number, group in enumerate(groups):
            for episode in group.episodes:
                item = Item(len(self.items), group_number, group.prompt_ids, episode.response_ids, episode.loss_mask)
                self.items.append(item)
