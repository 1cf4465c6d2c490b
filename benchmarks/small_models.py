"""A Llama small enough to train from nothing in a minute, whose tokens are whole words."""

from collections.abc import Sequence
from pathlib import Path

import tokenizers
import torch
import transformers

_SPECIAL = ["<s>", "</s>", "<unk>"]


def save_word_tokenizer(folder: Path, words: Sequence[str], chat_template: str | None = None) -> int:
    """Returns the size of the vocabulary. The start token has the id 0, and the end token 1."""
    vocabulary = {word: number for number, word in enumerate([*_SPECIAL, *words])}
    core = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, "<unk>"))
    core.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    names = {"bos_token": "<s>", "eos_token": "</s>", "unk_token": "<unk>"}
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=core, chat_template=chat_template, **names)
    tokenizer.save_pretrained(folder)
    return len(vocabulary)


def save_untrained_model(folder: Path, words: Sequence[str], chat_template: str | None = None) -> None:
    vocabulary = save_word_tokenizer(folder, words, chat_template)
    sizes = {"hidden_size": 64, "intermediate_size": 192, "num_hidden_layers": 2, "num_attention_heads": 2}
    torch.manual_seed(0)
    config = transformers.LlamaConfig(vocab_size=vocabulary, bos_token_id=0, eos_token_id=1, **sizes)
    transformers.LlamaForCausalLM(config).save_pretrained(folder)
