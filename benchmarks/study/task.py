"""Sums of digits, with worked answers of varying length and care, and a small model to learn it."""

import zlib
from pathlib import Path

import numpy as np
import tokenizers
import torch
import transformers

import lmrl

OPENERS = ["so", "then", "next", "now"]
WORDS = ["<s>", "</s>", "<unk>", *map(str, range(64)), "add", "?", "+", "=", "check", "answer", *OPENERS]


def draw_digits(rng: np.random.Generator, held_out: bool) -> list[int]:
    while True:
        digits = rng.integers(10, size=rng.integers(3, 8)).tolist()
        if (zlib.crc32(bytes(digits)) % 10 == 0) == held_out:
            return digits


def prompt_for(digits: list[int]) -> str:
    return f"add {' '.join(map(str, digits))} ?"


def worked_answer(digits: list[int], rng: np.random.Generator) -> str:
    """Always right. It may take two digits in a step, check a step, or jump to the answer."""
    total, rest, words = digits[0], digits[1:], []
    while rest and rng.random() > 0.08:
        count = 2 if rng.random() < 0.25 else 1
        terms, rest = [total, *rest[:count]], rest[count:]
        total = sum(terms)
        step = f"{' + '.join(map(str, terms))} = {total}"
        words += [rng.choice(OPENERS), step, *(["check", step] if rng.random() < 0.15 else [])]
    return " ".join([*words, "answer", str(sum(digits))])


class DigitSum(lmrl.TextEnv):
    def draw(self, rng: np.random.Generator) -> lmrl.Problem:
        digits = draw_digits(rng, self.config.get("held_out", False))
        return lmrl.Problem(prompt_for(digits), str(sum(digits)))

    def reward(self, problem: lmrl.Problem, response: str) -> float:
        return float(response.split()[-2:] == ["answer", problem.answer])


class HeldOut(DigitSum):
    """The same problems for every seed."""

    def problems(self) -> list[lmrl.Problem]:
        self.config["held_out"] = True
        rng = np.random.default_rng(0)
        return list({problem.text: problem for problem in (self.draw(rng) for _ in range(200))}.values())


def save_untrained_model(folder: Path) -> None:
    core = tokenizers.Tokenizer(tokenizers.models.WordLevel({word: n for n, word in enumerate(WORDS)}, "<unk>"))
    core.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    transformers.PreTrainedTokenizerFast(tokenizer_object=core, bos_token="<s>", eos_token="</s>").save_pretrained(
        folder
    )
    sizes = {"hidden_size": 64, "intermediate_size": 192, "num_hidden_layers": 3, "num_attention_heads": 4}
    torch.manual_seed(0)
    config = transformers.LlamaConfig(vocab_size=len(WORDS), bos_token_id=0, eos_token_id=1, **sizes)
    transformers.LlamaForCausalLM(config).save_pretrained(folder)
