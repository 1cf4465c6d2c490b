"""A batch of groups as the learner needs it."""

import math
import numbers
from collections.abc import Sequence

import torch

from lmrl.errors import RunError
from lmrl.logprobs.types import Item
from lmrl.types import Group, problem_id


class Batch:
    """The argument of `LMLearner.batch_advantages`: a batch's groups, with their rewards and lengths as tensors.

    It refuses responses that were sampled with other weights than the learner's.

    Attributes:
        rewards: [prompts, group], in float64.
        lengths: [prompts, group], the number of sampled tokens.
    """

    def __init__(self, groups: Sequence[Group], weights_version: int) -> None:
        self.groups = groups
        self.episodes = [episode for group in groups for episode in group.episodes]
        stale = {episode.weights_version for episode in self.episodes} - {weights_version}
        if stale:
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

    @property
    def problem_ids(self) -> list[str]:
        """A string for each prompt, which is equal for the same problem in any iteration and any run."""
        return [group.problem_id or problem_id(group.prompt, group.prompt_ids.tolist()) for group in self.groups]

    @property
    def info_keys(self) -> list[str]:
        """The keys that the `info` of any reward in the batch has, in alphabetical order."""
        return sorted({key for episode in self.episodes for key in episode.info})

    def info(self, key: str) -> torch.Tensor:
        """[prompts, group]: this number from each reward's `info`, or NaN where there is none."""
        values = [episode.info.get(key) for episode in self.episodes]
        found = [float(value) if isinstance(value, numbers.Real) else math.nan for value in values]
        return torch.tensor(found, dtype=torch.float64).view_as(self.rewards)
