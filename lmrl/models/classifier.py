"""A transformers sequence classifier, which scores token ids on a thread of its own."""

import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
import transformers

from lmrl.errors import UserError, first_line
from lmrl.files.decoding import without_surrogates
from lmrl.models.hardware import compute_dtype, default_device
from lmrl.models.source import check_has_weights, is_classifier, load_model, model_config
from lmrl.models.template import MARK, Template, message
from lmrl.models.tokenizer import load_tokenizer
from lmrl.types import Messages, ModelSource

Encoding = dict[str, list[int]]
"""One text's `input_ids`, and its `token_type_ids` if the model takes them."""
_WIDTHS_IN_A_PASS = 24
"""A pass without gradients holds at most about this many hidden states for each token."""
_in_use: "weakref.WeakValueDictionary[tuple, Classifier]" = weakref.WeakValueDictionary()


def shared_classifier(source: ModelSource, device: str) -> "Classifier":
    """Training and every evaluation set use one copy of a model."""
    key = (source.path, source.revision, source.trust_remote_code, device)
    return _in_use.get(key) or _in_use.setdefault(key, Classifier(source, device))


class Classifier:
    """It reads the config and the tokenizer at once, so that faults are found early. `load` reads the weights."""

    def __init__(self, source: ModelSource, device: str) -> None:
        self._source = source
        self.device = device
        self.config = model_config(source)
        kinds = self.config.architectures or []
        if not is_classifier(self.config) and not source.trust_remote_code:
            raise UserError(
                f"{source.path} is a {', '.join(kinds) or 'bare model'}, but a reward model must be a sequence "
                "classifier (an architecture whose name ends in ForSequenceClassification)."
            )
        check_has_weights(source)
        self.tokenizer = load_tokenizer(source)
        self._template = Template(self.tokenizer, {})
        self.thread = ThreadPoolExecutor(1, "lmrl-reward-model")
        self._model: Any = None

    @property
    def context_length(self) -> int:
        positions = getattr(self.config.get_text_config(), "max_position_embeddings", None)
        if positions and "roberta" in self.config.model_type:
            positions -= self.config.pad_token_id + 1  # Its positions begin after the padding's.
        return min(positions or self.tokenizer.model_max_length, self.tokenizer.model_max_length)

    def numbers_held(self, tokens: int) -> int:
        """The parameters, and an estimate of the activations of a pass over so many tokens."""
        with torch.device("meta"):
            structure = transformers.AutoModelForSequenceClassification.from_config(
                self.config, trust_remote_code=self._source.trust_remote_code
            )
        return structure.num_parameters() + tokens * _WIDTHS_IN_A_PASS * self.config.get_text_config().hidden_size

    def load(self, default: str | None = None) -> None:
        """Loads the weights, once. `default` is what the device `auto` stands for."""
        if self._model is not None:
            return
        device = torch.device((default or default_device()) if self.device == "auto" else self.device)
        if device.type == "cpu":
            dtype = torch.float32
        else:
            dtype = compute_dtype("auto", device)
        model = load_model(self._source, dtype, as_classifier=True)
        try:
            self._model = model.to(device)
        except Exception as error:
            raise UserError(
                f"Cannot put the reward model {self._source.path} on {device}: {first_line(error)}"
            ) from error

    def encoded(self, prompt: str | Messages, response: str, with_prompt: bool) -> Encoding:
        """A special token that is spelled out in the response stays text, so that a model cannot write its own turn."""
        tokenizer = self.tokenizer
        chat: Messages = [message("user", prompt)] if isinstance(prompt, str) else list(prompt)
        if chat[-1]["role"] == "assistant":  # The model has continued that message.
            response = chat.pop()["content"] + response
        chat = chat if with_prompt else []
        response = without_surrogates(response)
        if self._template.exists:
            return {"input_ids": self._templated_ids(chat or [message("user", "")], response)}
        prompt = without_surrogates("\n\n".join(each["content"] for each in chat))
        if prompt and tokenizer.sep_token:
            parts = [prompt, response]
        else:
            parts = [prompt + response]
        encoded = tokenizer(*parts, split_special_tokens=True, return_attention_mask=False, verbose=False)
        if encoded["input_ids"]:
            return dict(encoded)
        return {"input_ids": [tokenizer.eos_token_id or 0]}

    def _templated_ids(self, chat: Messages, response: str) -> list[int]:
        tokenizer = self.tokenizer

        def ids_of(text: str, as_text: bool = False) -> list[int]:
            options = {"add_special_tokens": False, "split_special_tokens": as_text, "verbose": False}
            return tokenizer(without_surrogates(text), **options).input_ids

        if ids_of(response) == ids_of(response, as_text=True):
            return ids_of(self._template.render([*chat, message("assistant", response)]))
        before, _, after = self._template.render([*chat, message("assistant")]).rpartition(MARK)
        return ids_of(before) + ids_of(response, as_text=True) + ids_of(after)

    @torch.inference_mode()
    def logits(self, texts: list[Encoding], batch_tokens: int) -> torch.Tensor:
        """[texts, labels], from padded batches of at most `batch_tokens`. A longer text has a batch to itself."""
        result = torch.zeros(len(texts), self.config.num_labels)
        waiting = sorted(range(len(texts)), key=lambda number: -len(texts[number]["input_ids"]))
        while waiting:
            count = max(1, batch_tokens // len(texts[waiting[0]]["input_ids"]))
            batch = waiting[:count]
            waiting = waiting[count:]
            result[batch] = self._model(**self._padded([texts[number] for number in batch])).logits.float().cpu()
        return result

    def _padded(self, texts: list[Encoding]) -> dict[str, torch.Tensor]:
        padding = getattr(self.config.get_text_config(), "pad_token_id", None)
        if padding is None:
            # A decoder is read at its last token that is not padding, so padding must be a token that ends no text.
            padding = min(set(range(len(texts) + 1)) - {text["input_ids"][-1] for text in texts})
            self._model.config.pad_token_id = self._model.config.get_text_config().pad_token_id = padding
        columns = {name: [text[name] for text in texts] for name in texts[0]}
        columns["attention_mask"] = [[1] * len(ids) for ids in columns["input_ids"]]
        longest = max(map(len, columns["input_ids"]))
        inputs = {}
        for name, rows in columns.items():
            filler = padding if name == "input_ids" else 0
            inputs[name] = torch.tensor(
                [row + [filler] * (longest - len(row)) for row in rows], device=self._model.device
            )
        return inputs
