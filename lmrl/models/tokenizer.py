"""Loads a tokenizer with the user's chat template, and makes sure that it gives back what it was given."""

import contextlib
from typing import Any

import transformers
from transformers import PreTrainedTokenizerBase

from lmrl.errors import UserError, excerpt, first_line
from lmrl.models.source import Source, loadable
from lmrl.types import ModelSource

_SENTENCE = "the sum of two and three is five"


def load_tokenizer(path: Source) -> Any:
    source = ModelSource.of(path)
    folder = loadable(path)
    try:
        tokenizer = transformers.AutoTokenizer.from_pretrained(folder, **source.hub_arguments)
    except Exception as error:
        raise UserError(f"Cannot load the tokenizer of {source.path}: {first_line(error)}") from error
    if not tokenizer("a", add_special_tokens=False).input_ids and len(tokenizer) <= len(tokenizer.added_tokens_decoder):
        raise UserError(f"The model {source.path} has no tokenizer files.")
    if _garbled(tokenizer):
        # A named class builds its own pipeline around the vocabulary. The generic one takes tokenizer.json's.
        with contextlib.suppress(Exception):
            tokenizer = transformers.PreTrainedTokenizerFast.from_pretrained(folder, **source.hub_arguments)
    garbled = _garbled(tokenizer)
    if garbled:
        raise UserError(
            f"The tokenizer of {source.path} changes a plain sentence when it encodes and then decodes it: {garbled}."
        )
    if source.chat_template is not None:
        tokenizer.chat_template = _chosen_template(tokenizer, source.chat_template)
    return tokenizer


def _chosen_template(tokenizer: PreTrainedTokenizerBase, wanted: str | bool) -> str | None:
    if wanted is False or str(wanted).lower() == "none":
        return None
    named = tokenizer.chat_template if isinstance(tokenizer.chat_template, dict) else {}
    if wanted not in named and "{" not in str(wanted):
        raise UserError(
            f"chat_template must be a Jinja template, a file that holds one, or `none`. Got {excerpt(wanted)}."
        )
    return named.get(wanted, wanted)


def _garbled(tokenizer: PreTrainedTokenizerBase) -> str | None:
    def ids_of(text: str) -> list[int]:
        return tokenizer(text, add_special_tokens=False).input_ids

    words = [word for word in _SENTENCE.split() if ids_of(word) and tokenizer.unk_token_id not in ids_of(word)]
    if len(words) < 2:  # A vocabulary made for one task has words of its own.
        words = sorted(token for token in tokenizer.get_vocab() if token.isalnum())[:4]
    sentence = " ".join(words) or _SENTENCE
    back = tokenizer.decode(ids_of(sentence), clean_up_tokenization_spaces=False)
    if back.strip() == sentence:
        return None
    return f"{sentence!r} becomes {excerpt(back)}"
