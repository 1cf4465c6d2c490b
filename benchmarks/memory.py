"""`make bench-memory`: the learner on long responses, and on ten times the batch, with a 152k vocabulary."""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import transformers

from benchmarks.measure import own_peak_gb, run_apart
from lmrl.env_api.spaces import UnicodeText
from lmrl.learners import OPOConfig
from lmrl.types import Episode, Group, Request

VOCABULARY, PROMPT_TOKENS, GROUP = 151_936, 128, 8
CASES = [(1, 8192), (1, 512), (10, 512)]
"""Groups, and tokens in each response."""


def one_update(model: str, groups: str, length: str, out: str) -> None:
    config = OPOConfig().language_model(model).learners(num_gpus_per_learner=0)
    learner = config.build_learner(spaces={"default_policy": (UnicodeText(), UnicodeText())})
    rng = np.random.default_rng(0)

    def batch(count: int, tokens: int) -> list[Group]:
        def episode() -> Episode:
            ids = rng.integers(VOCABULARY, size=tokens)
            return Episode(ids, np.zeros(tokens, np.float32), True, learner.state.version, reward=rng.random())

        prompts = [rng.integers(VOCABULARY, size=PROMPT_TOKENS) for _ in range(count)]
        return [Group(Request("", 0), "", ids, [episode() for _ in range(GROUP)]) for ids in prompts]

    learner.update(batch(1, 16))  # Creates the optimizer's state.
    started = time.perf_counter()
    learner.update(batch(int(groups), int(length)))
    Path(out).write_text(json.dumps([time.perf_counter() - started, own_peak_gb()]))


def main() -> None:
    sizes = {"hidden_size": 128, "intermediate_size": 384, "num_hidden_layers": 2, "num_attention_heads": 2}
    with tempfile.TemporaryDirectory() as model:
        config = transformers.Qwen2Config(vocab_size=VOCABULARY, num_key_value_heads=1, **sizes)
        transformers.Qwen2ForCausalLM(config).save_pretrained(model)
        print("| batch | seconds | peak GB |\n|---|---|---|")
        for groups, length in CASES:
            seconds, peak = run_apart("benchmarks.memory", model, groups, length)
            print(f"| {groups} × {GROUP} responses of {length:,} tokens | {seconds:.1f} | {peak:.2f} |", flush=True)


if __name__ == "__main__":
    one_update(*sys.argv[1:]) if sys.argv[1:] else main()
