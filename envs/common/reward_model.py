"""A sequence classifier as a reward of `lmrl/Dataset-v0`."""

import os
import re
from collections.abc import Hashable, Mapping
from concurrent.futures import Future
from pathlib import Path
from typing import Annotated, Any

import pydantic

from lmrl import Problem, Response, UserError
from lmrl.errors import excerpt, suggest
from lmrl.models.classifier import shared_classifier
from lmrl.types import ModelSource, Reward

from .settings import Name, Settings


class _Settings(Settings):
    path: Annotated[str, pydantic.BeforeValidator(str)]
    label: str | int | None = None
    device: str = "auto"
    with_prompt: bool = True
    batch_tokens: pydantic.PositiveInt = 8192
    name: str | None = None
    revision: Name | None = None
    trust_remote_code: bool = False

    @pydantic.field_validator("device")
    @classmethod
    def _check_device(cls, device: str) -> str:
        if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", device):
            raise ValueError("auto, cpu, cuda or cuda:N")
        return device


class RewardModel:
    """Rewards a response with a classifier's only output, or with the probability of one of its labels."""

    def __init__(self, given: Mapping[str, Any] | str | os.PathLike) -> None:
        given = given if isinstance(given, Mapping) else {"path": given}
        self._settings = settings = _Settings.read(dict(given), "env_config.reward")
        self.name: str = settings.name or Path(settings.path).name
        self.source = ModelSource.of(dict(settings))
        try:
            self.classifier = shared_classifier(self.source, settings.device)
        except UserError as error:
            raise UserError(f"env_config.reward: {error}") from None
        self.device: str = settings.device
        self.key: Hashable = self.classifier
        self._label = self._index_of(settings.label)

    def _index_of(self, label: str | int | None) -> int | None:
        """None if the model has only one output."""
        labels = self.classifier.config.id2label
        path = self._settings.path
        if len(labels) == 1:
            return None
        if label is None:
            raise UserError(
                f"The reward model {path} has the labels {excerpt(list(labels.values()), 300)}. Name the one to "
                f"reward, as in `reward: {{path: {path}, label: {labels[len(labels) - 1]}}}`."
            )
        by_name = {name.casefold(): index for index, name in labels.items()}
        index = label if label in labels else by_name.get(str(label).casefold())
        if not isinstance(index, int):
            raise UserError(f"The reward model {path} has no label {label!r}. {suggest(label, labels.values())}")
        return index

    def numbers_held(self, longest_text: int) -> int:
        tokens = max(self._settings.batch_tokens, min(longest_text, self.classifier.context_length))
        return self.classifier.numbers_held(tokens)

    def load(self, default_device: str | None = None) -> None:
        self.classifier.load(default_device)

    def applies(self, reward: object) -> bool:
        return True

    def check(self, problem: Problem, response: Response) -> None:
        """Raises if the model could not read this response. It loads no weights."""
        self.classifier.encoded(problem.prompt, response, self._settings.with_prompt)

    def start(self, problem: Problem, responses: list[Response]) -> Future[list[Reward]]:
        """Scores a group in the background, while the engine goes on sampling."""
        self.load()
        return self.classifier.thread.submit(self._rewards, problem, responses)

    def _rewards(self, problem: Problem, responses: list[Response]) -> list[Reward]:
        distinct = list(dict.fromkeys(map(str, responses)))  # So that rounding cannot rank equal responses.
        texts = [self.classifier.encoded(problem.prompt, response, self._settings.with_prompt) for response in distinct]
        excess = [max(0, len(text["input_ids"]) - self.classifier.context_length) for text in texts]
        # The first token is the start token, where an encoder is read, and the response is at the end.
        texts = [
            {name: row[:1] + row[1 + cut :] for name, row in t.items()} for t, cut in zip(texts, excess, strict=True)
        ]
        logits = self.classifier.logits(texts, self._settings.batch_tokens)
        if self._label is None:
            scores = logits[:, 0]
        elif self.classifier.config.problem_type == "multi_label_classification":
            scores = logits.sigmoid()[:, self._label]
        else:
            scores = logits.softmax(1)[:, self._label]
        rewards = {
            response: (score, {"reward_model_cut_off": int(cut > 0), "tokens_cut": cut})
            for response, score, cut in zip(distinct, scores.tolist(), excess, strict=True)
        }
        return [rewards[response] for response in responses]
