"""A conversation with a model, which is prompted and sampled as it was in training."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from lmrl.concurrency import progress
from lmrl.config.base import LMConfig
from lmrl.config.tasks import TRAIN, tasks_of
from lmrl.errors import UserError
from lmrl.evaluation.sampling import loading_as_trained
from lmrl.files.pictures import check_pictures
from lmrl.models.codec import Codec
from lmrl.models.dialogue import DialogueEncoder
from lmrl.models.hardware import default_device
from lmrl.sampling.engines.base import Job
from lmrl.sampling.engines.transformers_engine import TransformersEngine
from lmrl.sampling.runner import engine_settings
from lmrl.types import Messages, ModelSource
from lmrl.types.pictures import with_marks


class Conversation:
    """Holds the messages so far, and samples replies with the transformers engine, which starts quickly."""

    def __init__(self, config: LMConfig, opening: Messages) -> None:
        self._task = tasks_of(config)[TRAIN]
        self._opening = opening
        self._codec = Codec(config.source)
        self._engine = TransformersEngine(engine_settings(config, default_device().type), self._codec.end_tokens)
        self._encoder = DialogueEncoder(self._codec)
        self.messages: Messages = []
        self._images: list[str] = []

    def start_anew(self, system: str | None) -> None:
        """Begins with the messages that all training problems began with. `system` replaces their system message."""
        self.messages = list(self._opening)
        self._images = []
        if system:
            others = [message for message in self.messages if message["role"] != "system"]
            self.messages = [{"role": "system", "content": system}, *others]

    def reply(self, message: str, images: Sequence[str], show: Callable[[str], None]) -> bool:
        """Gives `show` the reply piece by piece, and returns whether it was cut off."""
        if images:
            check_pictures(message, images, None)
        new = with_marks(message, len(images)) if images else [{"role": "user", "content": message}]
        asked = [*self.messages, *new]
        all_images = [*self._images, *images]
        prompt_ids, in_thinking, pictures = self._encoder.opening_with_pictures(asked, (), all_images)
        limit = min(self._task.max_response_tokens, self._codec.context_length - len(prompt_ids))
        if limit < 1:
            raise UserError(
                f"The conversation no longer fits the model's context of {self._codec.context_length} tokens. Send a "
                "shorter message, or start a new conversation with /new."
            )
        shown = ""

        def show_new_text(ids: Sequence[int]) -> None:
            nonlocal shown
            text, _ = self._codec.response_text(ids, self._task.stop, in_thinking)
            text = text.rstrip("\ufffd")  # The last character may be incomplete.
            show(text[len(shown) :])
            shown = max(shown, text, key=len)

        def stops(ids: Sequence[int]) -> bool:
            show_new_text(ids)
            return bool(self._task.stop) and self._codec.completes_stop(self._task.stop, ids, in_thinking)

        task = self._task
        seed = task.seed + len(asked)
        self._engine.add(Job(0, prompt_ids, 1, task.temperature, task.top_p, limit, seed, stops, pictures=pictures))
        completions = []
        while self._engine.busy:
            completions += self._engine.step()
        text, is_cut_off = self._codec.response_text(completions[0].token_ids, self._task.stop, in_thinking)
        show(text[len(shown) :])
        self.messages[:] = [*asked, {"role": "assistant", "content": text}]
        self._images = all_images
        return is_cut_off


@contextlib.contextmanager
def open_conversation(given: ModelSource, settings: Mapping[str, Any]) -> Iterator[Conversation]:
    """Loads a model for a conversation. `settings` replace those that it was trained with."""
    with loading_as_trained(given, {**settings, "engine": "transformers"}) as (model, config):
        with progress.showing("Loading the model"):
            conversation = Conversation(config, model.trained_with.get("opening", []))
        yield conversation
