"""An episode while it is sampled: one token sequence that only grows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lmrl.models.template import message
from lmrl.rewards.contract import StepResult
from lmrl.sampling.engines.base import Completion
from lmrl.types import Episode, Messages, Response, Turn


@dataclass
class Transcript:
    """The tokens, log-probabilities and turns of one episode that is still being sampled."""

    history: Messages
    """The messages before the present turn."""
    in_thinking: bool
    ids: list[int] = field(default_factory=list)
    is_sampled: list[bool] = field(default_factory=list)
    logprobs: list[float] = field(default_factory=list)
    turns: list[Turn] = field(default_factory=list)
    info: dict[str, Any] = field(default_factory=dict)
    cut_off: str | None = None
    """What ran out, while the episode waits for the step that rewards it."""

    def add_turn(self, completion: Completion, response: Response) -> None:
        self._extend(completion.token_ids, is_sampled=True)
        self.logprobs += completion.logprobs
        self.turns.append(Turn(str(response), response.truncated, response.starts_in_thinking))

    def add_step(self, step: StepResult) -> None:
        self.turns[-1].reward += step.reward
        if not self.cut_off:
            self.turns[-1].observation = step.observation
        self.info |= step.info

    def add_joining(self, ids: list[int], in_thinking: bool) -> None:
        self._extend(ids, is_sampled=False)
        self.history = [*self.history, message("assistant", self.turns[-1].response), *self.turns[-1].observation]
        self.in_thinking = in_thinking

    def episode(self, weights_version: int, cut_off: str | None, as_dialogue: bool) -> Episode:
        episode = Episode(
            np.array(self.ids, np.int32), np.array(self.logprobs, np.float32), bool(cut_off), weights_version
        )
        episode.response = "\n\n".join(turn.response for turn in self.turns)
        episode.reward = sum(turn.reward for turn in self.turns)
        episode.info = self.info
        if as_dialogue:
            episode.loss_mask = np.array(self.is_sampled)
            episode.turns = self.turns
            episode.cut_off = cut_off
        return episode

    def _extend(self, ids: list[int], is_sampled: bool) -> None:
        self.ids += ids
        self.is_sampled += [is_sampled] * len(ids)
