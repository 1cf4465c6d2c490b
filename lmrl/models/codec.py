"""Text to token ids and back. A prompt is tokenized once, and a response never."""

import contextlib
from collections.abc import Sequence
from functools import cached_property

import jinja2
import transformers

from lmrl.errors import UserError, first_line
from lmrl.models.source import loadable, model_config
from lmrl.vocabulary import Messages

_NO_STATED_CONTEXT = 2**20


class Codec:
    def __init__(self, model_path: str) -> None:
        folder = loadable(model_path)
        config = model_config(folder).get_text_config()
        try:
            self.tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
        except Exception as error:
            raise UserError(f"Cannot load the tokenizer of {model_path}: {first_line(error)}") from error
        self.context_length: int = getattr(config, "max_position_embeddings", None) or _NO_STATED_CONTEXT
        stated = [self.tokenizer.eos_token_id, getattr(config, "eos_token_id", None)]
        with contextlib.suppress(OSError):
            # Of a model's generation settings, only its end tokens apply.
            stated.append(transformers.GenerationConfig.from_pretrained(folder).eos_token_id)
        ends = [token for ids in stated for token in (ids if isinstance(ids, list) else [ids])]
        self.end_tokens: list[int] = [t for t in dict.fromkeys(ends) if t is not None and 0 <= t < config.vocab_size]
        self._known = len(self.tokenizer)
        special = {t for t, added in self.tokenizer.added_tokens_decoder.items() if added.special}
        # Thinking tags decide the reward, so they are shown even where the tokenizer marks them as special.
        self._hidden = {t for t in special if self.tokenizer.convert_ids_to_tokens(t) not in ("<think>", "</think>")}
        if not self.tokenizer("a", add_special_tokens=False).input_ids and self._known <= len(special):
            raise UserError(f"The model {model_path} has no tokenizer files.")

    def encode_prompt(self, prompt: str | Messages) -> tuple[list[int], bool]:
        """The ids, and whether the chat template left `<think>` open."""
        messages = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt
        if not self.tokenizer.chat_template:
            text = "\n\n".join(message["content"] for message in messages)
        else:
            try:
                text = self.tokenizer.apply_chat_template(messages, tokenize=False, add_generation_prompt=True)
            except jinja2.TemplateError as error:
                raise UserError(f"The model's chat template refuses the prompt: {error}") from None
        # A template writes its own start token.
        ids = self.tokenizer(text, add_special_tokens=not self.tokenizer.chat_template, verbose=False).input_ids
        if not self.tokenizer.chat_template and len(ids) > 1 and ids[-1] == self.tokenizer.eos_token_id:
            ids.pop()
        return ids, text.rstrip().endswith("<think>")

    @cached_property
    def end_of_turn(self) -> int:
        """The end token with which the chat template closes a response."""
        if not self.end_tokens:
            raise UserError("The model names no end token, so it cannot be taught to stop.")
        if not self.tokenizer.chat_template:
            return self.end_tokens[0]
        chat = [{"role": "user", "content": "?"}, {"role": "assistant", "content": "RESPONSE"}]
        closing = self.tokenizer.apply_chat_template(chat, tokenize=False).rpartition("RESPONSE")[2]
        ids = self.tokenizer(closing, add_special_tokens=False).input_ids
        return next((token for token in ids if token in self.end_tokens), self.end_tokens[0])

    def decode(self, ids: Sequence[int]) -> str:
        # A model's vocabulary is often padded beyond its tokenizer, and those rows can be sampled.
        shown = [t for t in ids if t < self._known and t not in self._hidden]
        return self.tokenizer.decode(shown, clean_up_tokenization_spaces=False)
