"""An episode while it is sampled: a token sequence that grows, until the environment replaces the context."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lmrl.models.template import message
from lmrl.rewards.contract import StepResult
from lmrl.sampling.engines.base import Completion
from lmrl.types import Call, Episode, Messages, Response, Turn


@dataclass
class Transcript:
    """The tokens, log-probabilities and turns of one episode that is still being sampled."""

    history: Messages
    """The messages before the present turn."""
    prompt_ids: list[int]
    in_thinking: bool
    ids: list[int] = field(default_factory=list)
    """All that follows `prompt_ids`."""
    spans: list[slice] = field(default_factory=list)
    """Where in `ids` each turn was sampled."""
    earlier_calls: list[Call] = field(default_factory=list)
    """The turns before the context was last replaced."""
    logprobs: list[float] = field(default_factory=list)
    turns: list[Turn] = field(default_factory=list)
    info: dict[str, Any] = field(default_factory=dict)
    cut_off: str | None = None
    """What ran out, while the episode waits for the step that rewards it."""
    _new_context: Messages | None = None

    def add_turn(self, completion: Completion, response: Response) -> None:
        self.spans.append(slice(len(self.ids), len(self.ids) + len(completion.token_ids)))
        self.ids += completion.token_ids
        self.logprobs += completion.logprobs
        turn = Turn(str(response), response.truncated, response.starts_in_thinking, context=self._new_context)
        self.turns.append(turn)
        self._new_context = None

    def add_step(self, step: StepResult) -> None:
        self.turns[-1].reward += step.reward
        if not self.cut_off:
            self.turns[-1].observation = step.observation
        self.info |= step.info

    def add_joining(self, ids: list[int], in_thinking: bool) -> None:
        self.ids += ids
        self.history = [*self.history, message("assistant", self.turns[-1].response), *self.turns[-1].observation]
        self.in_thinking = in_thinking

    def replace_context(self, messages: Messages, ids: list[int], in_thinking: bool) -> None:
        self.earlier_calls = self._calls()
        self.history = finished_messages(messages)
        self.prompt_ids = ids
        self.in_thinking = in_thinking
        self.ids = []
        self.spans = []
        self._new_context = messages

    def episode(self, weights_version: int, cut_off: str | None, as_dialogue: bool) -> Episode:
        episode = Episode(
            np.array(self.ids, np.int32), np.array(self.logprobs, np.float32), bool(cut_off), weights_version
        )
        episode.response = "\n\n".join(turn.response for turn in self.turns)
        episode.reward = sum(turn.reward for turn in self.turns)
        episode.info = self.info
        if not as_dialogue:
            return episode
        episode.turns = self.turns
        episode.cut_off = cut_off
        if self.earlier_calls:
            episode.calls = self._calls()
            episode.response_ids = np.concatenate([call.response_ids for call in episode.calls])
        else:
            episode.loss_mask = np.zeros(len(self.ids), bool)
            for span in self.spans:
                episode.loss_mask[span] = True
        return episode

    def _calls(self) -> list[Call]:
        whole = np.array(self.prompt_ids + self.ids, np.int32)
        start = len(self.prompt_ids)
        return self.earlier_calls + [Call(whole[: start + span.start], whole[start:][span]) for span in self.spans]


def finished_messages(messages: Messages) -> Messages:
    """The messages without a last one of the assistant's, which the model is to continue."""
    if messages[-1]["role"] == "assistant":
        return messages[:-1]
    return messages
