"""A conversation with a model, which is prompted and sampled as it was in training."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from lmrl.concurrency import progress
from lmrl.errors import UserError
from lmrl.files.paths import absolute
from lmrl.models.codec import Codec
from lmrl.models.hardware import default_device, prepare_process
from lmrl.sampling.engines.base import EngineSettings, Job
from lmrl.sampling.engines.transformers_engine import TransformersEngine
from lmrl.storage import checkpoints, model_card
from lmrl.storage.export import export
from lmrl.types import Messages

_DEFAULTS: dict[str, Any] = {"stop": [], "temperature": 0.6, "top_p": 1.0, "max_response_tokens": 1024}


class Conversation:
    """Holds the messages so far, and samples replies with the transformers engine, which starts quickly."""

    def __init__(self, path: str, settings: Mapping[str, Any], precision: str, seed: int) -> None:
        self._settings, self._seed = _DEFAULTS | dict(settings), seed
        engine = EngineSettings("transformers", path, precision, default_device().type, model_options=dict(settings))
        self._codec = Codec(engine.source)
        self._engine = TransformersEngine(engine, self._codec.end_tokens)
        stop = self._settings["stop"]
        self._stop = [stop] if isinstance(stop, str) else [text for text in stop if text]
        self.messages: Messages = []

    def start_anew(self, system: str | None) -> None:
        """Begins with the messages that all training problems began with. `system` replaces their system message."""
        self.messages = list(self._settings.get("opening", []))
        if system:
            others = [message for message in self.messages if message["role"] != "system"]
            self.messages = [{"role": "system", "content": system}, *others]

    def reply(self, message: str, show: Callable[[str], None]) -> bool:
        """Gives `show` the reply piece by piece, and returns whether it was cut off."""
        asked = [*self.messages, {"role": "user", "content": message}]
        prompt_ids, in_thinking = self._codec.encode_prompt(asked)
        limit = min(self._settings["max_response_tokens"], self._codec.context_length - len(prompt_ids))
        if limit < 1:
            raise UserError(
                f"The conversation no longer fits the model's context of {self._codec.context_length} tokens. Send a "
                "shorter message, or start a new conversation with /new."
            )
        shown = ""

        def show_new_text(ids: Sequence[int]) -> None:
            nonlocal shown
            text, _ = self._codec.response_text(ids, self._stop, in_thinking)
            text = text.rstrip("\ufffd")  # The last character may be incomplete.
            show(text[len(shown) :])
            shown = max(shown, text, key=len)

        def stops(ids: Sequence[int]) -> bool:
            show_new_text(ids)
            return bool(self._stop) and self._codec.completes_stop(self._stop, ids, in_thinking)

        temperature, top_p = self._settings["temperature"], self._settings["top_p"]
        self._engine.add(Job(0, prompt_ids, 1, temperature, top_p, limit, self._seed + len(asked), stops))
        completions = []
        while self._engine.busy:
            completions += self._engine.step()
        text, is_cut_off = self._codec.response_text(completions[0].token_ids, self._stop, in_thinking)
        show(text[len(shown) :])
        self.messages[:] = [*asked, {"role": "assistant", "content": text}]
        return is_cut_off


@contextlib.contextmanager
def opened_conversation(
    model: str, given: Mapping[str, Any], precision: str, seed: int, remark: Callable[[str], None]
) -> Iterator[Conversation]:
    """`model` may be a checkpoint or a run's folder. The settings in `given` replace those that it was trained with."""
    prepare_process()
    with tempfile.TemporaryDirectory() as scratch:
        with progress.showing("Loading the model"):
            path, trained_with = _model_and_settings(absolute(model), Path(scratch, "model"), remark)
            conversation = Conversation(path, trained_with | dict(given), precision, seed)
        yield conversation


def _model_and_settings(model: str, scratch: Path, remark: Callable[[str], None]) -> tuple[str, dict[str, Any]]:
    """A model that an engine can load, and how it was prompted. A checkpoint is exported to `scratch`."""
    folder = Path(model)
    if (folder / "best" / "config.json").exists():
        remark(f"Using the run's newest model. For its best model, use --model {folder / 'best'}.")
    if checkpoints.listed(folder) or (folder / checkpoints.MANIFEST).exists():
        used = export(folder, scratch, remark=remark)
        trusted = checkpoints.manifest_in(used)["language_model"].get("trust_remote_code", False)
        return str(scratch), model_card.stored_prompting(used) | {"trust_remote_code": trusted}
    if (folder / "config.yaml").exists() and not (folder / "config.json").exists():
        folder = folder / "model"
        if not folder.exists():
            raise UserError(f"The run {model} has not saved a model yet.")
    if not folder.is_dir():
        return model, {}
    stored = model_card.stored_prompting(folder)
    # A folder may come from anyone, so it cannot ask for its own code to be trusted.
    return str(folder), {key: value for key, value in stored.items() if key != "trust_remote_code"}
