"""Advantages for each token, which a learner computes from what the forward pass says about a whole group."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch.nn.utils.rnn import pad_sequence

from lmrl.errors import RunError
from lmrl.logprobs.types import Item, MicroBatch, Scores, by_episode, by_group, by_item, logit_norms

_Scores = Scores | torch.Tensor
"""A micro-batch's scores, or a [tokens, columns] table of them."""


@dataclass
class GroupTokens:
    """The argument of `LMLearner.token_advantages`: one group under the weights that sampled it.

    All tensors but the mask are float64, and have no gradient.

    Attributes:
        rewards: [group]
        advantages: [group], as the learner's `advantages` gave them.
        mask: [group, longest], like all that follow. Column t is each response's t-th sampled token, and 0 after its
            end.
        logprobs: Of each sampled token.
        entropy: Of the distribution at each position.
        collision: Σ π² over the vocabulary.
        teacher_logprobs: Of each token under the teacher, at the sampling temperature, if the config names one.
    """

    rewards: torch.Tensor
    advantages: torch.Tensor
    mask: torch.Tensor
    logprobs: torch.Tensor
    entropy: torch.Tensor
    collision: torch.Tensor
    teacher_logprobs: torch.Tensor | None = None

    @property
    def logit_norms(self) -> torch.Tensor:
        """1 − 2π(y) + Σπ²: the squared gradient of a token's log-probability with respect to its logits."""
        return logit_norms(self.logprobs, self.collision) * self.mask

    @classmethod
    def of(cls, rewards: torch.Tensor, advantages: torch.Tensor, tables: Sequence[torch.Tensor]) -> "GroupTokens":
        """`tables` has each response's scores, as [tokens, 3], and with a teacher [tokens, 4]."""
        scores = pad_sequence(list(tables), batch_first=True).double()
        lengths = torch.tensor([len(table) for table in tables])
        mask = (torch.arange(scores.shape[1]) < lengths[:, None]).to(scores.device)
        return cls(rewards.to(scores), advantages.to(scores), mask, *scores.unbind(2))


class TokenAdvantages:
    """Calls a learner's `token_advantages` hook once for each group, and keeps the results for the batch."""

    def __init__(
        self, hook: Callable[[GroupTokens], torch.Tensor], rewards: torch.Tensor, advantages: torch.Tensor
    ) -> None:
        self._hook = hook
        self._rewards = rewards
        self._advantages = advantages
        self._known: dict[Item, torch.Tensor] = {}

    def prepare(
        self,
        items: list[Item],
        scored: Iterable[tuple[MicroBatch, _Scores]],
        add_up: Callable,
        device: torch.device,
        columns: int = 3,
    ) -> None:
        """For groups that no single pass holds, from passes of their own. `add_up` joins the learners' shares."""
        table = torch.zeros(sum(len(item.scored) for item in items), columns, device=device)
        rows = by_item(items, table)
        for micro_batch, scores in scored:
            for item, values in by_item(micro_batch, _as_table(scores)).items():
                rows[item].copy_(values)
        add_up(table)
        self._compute(rows)

    def of(self, items: MicroBatch, scores: _Scores) -> torch.Tensor:
        """[tokens]: the advantages of a micro-batch. Groups that were not prepared are computed from `scores`."""
        rows = by_item(items, _as_table(scores))
        self._compute({item: values for item, values in rows.items() if item not in self._known})
        return torch.cat([self._known[item] for item in items])

    @torch.no_grad()
    def _compute(self, rows: dict[Item, torch.Tensor]) -> None:
        for members in by_group(sorted(rows, key=lambda item: (item.episode, item.offset))):
            episodes = by_episode(members)
            numbers = [items[0].episode for items in episodes]
            rewards = self._rewards.flatten()[numbers]
            advantages = self._advantages.flatten()[numbers]
            tables = [torch.cat([rows[item] for item in items]) for items in episodes]
            group = GroupTokens.of(rewards, advantages, tables)
            values = self._hook(group)
            if values.shape != group.mask.shape:
                raise RunError(f"`token_advantages` must return the shape {tuple(group.mask.shape)}: [group, longest].")
            for items, row in zip(episodes, values, strict=True):
                self._known |= {item: row[item.place_in_episode].float() for item in items}


def _as_table(scores: _Scores) -> torch.Tensor:
    if isinstance(scores, Scores):
        return torch.stack(scores, 1).detach()
    return scores
