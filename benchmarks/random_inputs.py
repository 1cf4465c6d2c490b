"""Randomly initialised models of any shape, and batches of random tokens. They need no download."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
import transformers

from benchmarks.small_models import save_word_tokenizer
from lmrl.models.hardware import default_device, free_device_memory
from lmrl.types import Episode, Group, Request

_TEMPLATE = "{% for message in messages %}{{ message.content }} {% endfor %}"


def save_random_model(folder: Path, kind: str, vocabulary: int, **shape: object) -> str:
    """Saves a model in bfloat16, whose words are numbers. It is initialised on the GPU, which takes seconds."""
    if not folder.exists():
        words = [str(number) for number in range(vocabulary - 3)]  # The other three are special tokens.
        save_word_tokenizer(folder, words, _TEMPLATE)
        config = transformers.AutoConfig.for_model(kind, vocab_size=vocabulary, bos_token_id=0, eos_token_id=1, **shape)
        torch.manual_seed(0)
        with default_device():
            model = transformers.AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
        for parameter in model.parameters():
            if parameter.dim() == 1:  # At their usual ones and zeros, norm weights and biases would hide mistakes.
                parameter.data += 0.1 * torch.randn_like(parameter)
        transformers.logging.disable_progress_bar()
        model.save_pretrained(folder)
        del model
        free_device_memory()
    return str(folder)


def random_groups(lengths: Sequence[tuple[int, Sequence[int]]], vocabulary: int, version: int = 0) -> list[Group]:
    """A group for each length of a prompt with those of its responses. No two rewards are equal."""
    rng = np.random.default_rng(0)
    groups = []
    for number, (prompt_length, response_lengths) in enumerate(lengths):
        episodes = []
        for length in response_lengths:
            ids = rng.integers(vocabulary, size=length, dtype=np.int32)
            episodes.append(Episode(ids, np.zeros(length, np.float32), False, version, reward=rng.random()))
        prompt_ids = rng.integers(vocabulary, size=prompt_length, dtype=np.int32)
        groups.append(Group(Request("", number), "", prompt_ids, episodes))
    return groups
