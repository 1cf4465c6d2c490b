"""TRL's side of `step_speed`: `search MODEL JOB WEIGHTS OUT`, or `steps MODEL JOB STEPS SETTING`.

SETTING is WEIGHTS-MICROBATCH-MODE. WEIGHTS is bfloat16, autocast (float32 masters) or float32, and MODE is
generate or continuous.
"""

import contextlib
import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import datasets
import torch
import transformers
import trl

from benchmarks.jobs import GROUP, LEARNING_RATE, PROMPTS, TEMPERATURE, jobs
from benchmarks.measure import Turns
from lmrl import Response
from lmrl.models.hardware import prepare_process

MICRO_BATCHES, MODES = (2, 4, 8, 16, 32), ("generate", "continuous")
_SEARCH_PROMPTS = max(MICRO_BATCHES) // GROUP


class SampledEnough(Exception):
    pass


class Stopwatch(transformers.TrainerCallback):
    def __init__(self, turns: Turns | None = None, only_samples: bool = False) -> None:
        self._turns, self._only_samples = turns, only_samples
        self.row: dict[str, float] = {}

    def on_train_begin(self, *args: Any, **kwargs: Any) -> None:
        if self._turns:
            self._turns.report({})

    def on_step_begin(self, *args: Any, **kwargs: Any) -> None:
        if self._turns:
            self._turns.wait()
        self._started = time.perf_counter()

    def sampled(self, lengths: list[int]) -> None:
        self.row = {
            "seconds_sample": time.perf_counter() - self._started,
            "response_tokens_mean": sum(lengths) / len(lengths),
        }
        if self._only_samples:
            raise SampledEnough

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        seconds = time.perf_counter() - self._started
        self.row |= {"seconds": seconds, "seconds_learn": seconds - self.row["seconds_sample"]}
        if self._turns:
            self._turns.report(self.row)


def train(model: str, job_name: str, steps: int, setting: str, stopwatch: Stopwatch, prompts: int = PROMPTS) -> dict:
    weights, micro_batch, mode = setting.split("-")
    job = jobs()[job_name]
    env, problems = job.env(job.env_config), []
    for position in range(steps * prompts):  # The problems that lmrl draws with seed 0, in its order.
        env.reset(seed=position)
        problems.append(env.current_problem)

    def reward(completions: list[Any], completion_ids: list[Any], number: list[int], **_: Any) -> list[float]:
        stopwatch.sampled([len(ids) for ids in completion_ids])
        pairs = [(problems[n], Response(chat[0]["content"])) for n, chat in zip(number, completions, strict=True)]
        started = [env.start_reward(*pair) for pair in pairs]
        results = [
            future.result() if future else env.reward(*pair) for future, pair in zip(started, pairs, strict=True)
        ]
        return [result[0] if isinstance(result, tuple) else result for result in results]

    rows = [{"prompt": [{"role": "user", "content": p.text}], "number": n} for n, p in enumerate(problems)]
    with env, tempfile.TemporaryDirectory() as scratch, contextlib.suppress(SampledEnough):
        arguments = trl.GRPOConfig(
            scratch,
            model_init_kwargs={"dtype": torch.bfloat16 if weights == "bfloat16" else torch.float32},
            bf16=weights == "autocast",
            use_cpu=not torch.cuda.is_available(),
            gradient_checkpointing=False,
            per_device_train_batch_size=int(micro_batch),
            gradient_accumulation_steps=prompts * GROUP // int(micro_batch),
            use_transformers_continuous_batching=mode == "continuous",
            transformers_continuous_batching_config={"max_memory_percent": 0.1},
            num_generations=GROUP,
            temperature=TEMPERATURE,
            max_completion_length=job.max_tokens,
            learning_rate=LEARNING_RATE,
            beta=0.0,
            max_steps=steps,
            shuffle_dataset=False,
            save_strategy="no",
            report_to="none",
        )
        data = datasets.Dataset.from_list(rows)
        trl.GRPOTrainer(model, reward, arguments, train_dataset=data, callbacks=[stopwatch]).train()
    return stopwatch.row


def search(model: str, job: str, weights: str, out: str) -> None:
    """The micro-batch changes only the learning, timed on a part of a batch, and the mode only the sampling."""
    train(model, job, 1, f"{weights}-8-generate", Stopwatch(), prompts=1)  # Warms up.
    sizes = {
        size: train(model, job, 1, f"{weights}-{size}-generate", Stopwatch(), _SEARCH_PROMPTS)["seconds_learn"]
        for size in MICRO_BATCHES
    }
    modes = {
        mode: train(model, job, 1, f"{weights}-8-{mode}", Stopwatch(only_samples=True))["seconds_sample"]
        for mode in MODES
    }
    best = f"{weights}-{min(sizes, key=sizes.__getitem__)}-{min(modes, key=modes.__getitem__)}"
    Path(out).write_text(
        json.dumps({str(key): round(value, 1) for key, value in (sizes | modes).items()} | {"best": best})
    )


def steps(model: str, job: str, count: str, setting: str) -> None:
    turns = Turns()
    train(model, job, int(count), setting, Stopwatch(turns))
    turns.wait()


if __name__ == "__main__":
    prepare_process()  # The allocator setting that lmrl gives itself.
    {"search": search, "steps": steps}[sys.argv[1]](*sys.argv[2:])
