"""A batch of groups as the learner needs it."""

import math
import numbers
from collections.abc import Sequence

import numpy as np
import torch

from lmrl.errors import RunError
from lmrl.logprobs.prefix_tree import common_length
from lmrl.logprobs.types import Item
from lmrl.types import Call, Group, problem_id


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
        for number, episode in enumerate(self.episodes):
            group = number // self.rewards.shape[1]
            if episode.calls:
                self.items += _items_of_calls(number, group, episode.calls)
            else:
                prompt_ids = groups[group].prompt_ids
                pictures = groups[group].pictures
                self.items.append(Item(number, group, prompt_ids, episode.response_ids, episode.loss_mask, 0, pictures))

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


def _items_of_calls(episode: int, group: int, calls: Sequence[Call]) -> list[Item]:
    """Calls that continue one another token for token become one item, so that even padded rows share them."""
    chains: list[list[Call]] = []
    so_far = np.zeros(0, np.int32)
    for call in calls:
        if chains and common_length(so_far, call.prompt_ids) == len(so_far):
            chains[-1].append(call)
        else:
            chains.append([call])
        so_far = np.concatenate(call)

    items = []
    offset = 0
    for chain in chains:
        ids = np.concatenate(chain[-1])
        is_sampled = np.zeros(len(ids), bool)
        for prompt_ids, response_ids in chain:
            is_sampled[len(prompt_ids) : len(prompt_ids) + len(response_ids)] = True
        start = len(chain[0].prompt_ids)
        items.append(Item(episode, group, ids[:start], ids[start:], is_sampled[start:], offset))
        offset += int(is_sampled.sum())
    return items
