"""TRL's side of `step_speed` and `race`.

    search MODEL JOB WEIGHTS OUT
    steps MODEL JOB STEPS SETTING
    race MODEL JOB SETTING RATES EVERY FOLDER OUT

SETTING is WEIGHTS-MICROBATCH-MODE. WEIGHTS is bfloat16, autocast (float32 masters) or float32, and MODE is
generate or continuous. RATES is a JSON list with each step's learning rate.
"""

import contextlib
import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import datasets
import psutil
import torch
import transformers
import trl

from benchmarks.jobs import LEARNING_RATE, jobs
from benchmarks.measure import Turns
from lmrl import Response
from lmrl.models.hardware import prepare_process

MICRO_BATCHES, MODES = (2, 4, 8, 16, 32), ("generate", "continuous")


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


class Snapshots(Stopwatch):
    """Saves the weights after every n-th step, and notes the process's age without the time that saving took."""

    def __init__(self, every: int, folder: Path) -> None:
        super().__init__()
        self._every, self._folder = every, folder
        self._origin = psutil.Process().create_time()
        self.rows: list[dict[str, float]] = []

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        super().on_step_end()
        ended = time.time()
        self.rows.append(self.row | {"elapsed": ended - self._origin})
        if len(self.rows) % self._every == 0:
            torch.save(kwargs["model"].state_dict(), self._folder / f"{len(self.rows)}.pt")
        self._origin += time.time() - ended


def stopping_at(stop: tuple[str, ...], model: str) -> transformers.GenerationConfig:
    """TRL has no stop strings without vLLM, so every token that contains one becomes an end token."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(model)
    texts = [tokenizer.decode([token]) for token in range(len(tokenizer))] if stop else []
    ends = [token for token, text in enumerate(texts) if any(string in text for string in stop)]
    return transformers.GenerationConfig.from_pretrained(model, eos_token_id=[tokenizer.eos_token_id, *ends])


def train(model: str, job_name: str, rates: list[float], setting: str, stopwatch: Stopwatch, prompts: int = 0) -> dict:
    """Takes a step at each of the learning rates, on the job's batch or on so many `prompts`."""
    weights, micro_batch, mode = setting.split("-")
    job = jobs()[job_name]
    steps, prompts = len(rates), prompts or job.prompts
    generation = stopping_at(job.stop, model)
    env, problems = job.env(job.env_config), []
    for position in range(steps * prompts):  # The problems that lmrl draws with seed 0, in its order.
        env.reset(seed=position)
        problems.append(env.current_problem)

    def reward(completions: list[Any], completion_ids: list[Any], number: list[int], **_: Any) -> list[float]:
        stopwatch.sampled([len(ids) for ids in completion_ids])
        pairs = [
            (problems[n], Response(chat[0]["content"], truncated=ids[-1] not in generation.eos_token_id))
            for n, chat, ids in zip(number, completions, completion_ids, strict=True)
        ]
        started = [env.start_reward(*pair) for pair in pairs]
        results = [
            future.result() if future else env.reward(*pair) for future, pair in zip(started, pairs, strict=True)
        ]
        return [result[0] if isinstance(result, tuple) else result for result in results]

    chats = [[{"role": "user", "content": p.prompt}] if isinstance(p.prompt, str) else p.prompt for p in problems]
    rows = [{"prompt": chat, "number": number} for number, chat in enumerate(chats)]
    with env, tempfile.TemporaryDirectory() as scratch, contextlib.suppress(SampledEnough):
        arguments = trl.GRPOConfig(
            scratch,
            model_init_kwargs={
                "dtype": torch.bfloat16 if weights == "bfloat16" else torch.float32,
                "generation_config": generation,
            },
            bf16=weights == "autocast",
            use_cpu=not torch.cuda.is_available(),
            gradient_checkpointing=False,
            per_device_train_batch_size=int(micro_batch),
            gradient_accumulation_steps=prompts * job.group // int(micro_batch),
            use_transformers_continuous_batching=mode == "continuous",
            num_generations=job.group,
            temperature=job.temperature,
            max_completion_length=job.max_tokens,
            learning_rate=1.0,  # The scheduler multiplies it by the step's rate.
            loss_type="grpo",
            beta=0.0,
            max_steps=steps,
            shuffle_dataset=False,
            save_strategy="no",
            report_to="none",
        )
        data = datasets.Dataset.from_list(rows)
        trainer = trl.GRPOTrainer(model, reward, arguments, train_dataset=data, callbacks=[stopwatch])
        trainer.create_optimizer()
        trainer.lr_scheduler = torch.optim.lr_scheduler.LambdaLR(trainer.optimizer, [*rates, 0.0].__getitem__)
        trainer.train()
    return stopwatch.row


def search(model: str, job: str, weights: str, out: str) -> None:
    """The micro-batch changes only the learning, timed on a part of a batch, and the mode only the sampling."""
    one_step, group = [LEARNING_RATE], jobs()[job].group
    prompts = max(MICRO_BATCHES) // group
    train(model, job, one_step, f"{weights}-{group}-generate", Stopwatch(), prompts=1)  # Warms up.
    # The modes come first. Continuous batching sizes its cache by the free memory, and large micro-batches use it up.
    modes = {
        mode: train(model, job, one_step, f"{weights}-8-{mode}", Stopwatch(only_samples=True))["seconds_sample"]
        for mode in MODES
    }
    sizes = {
        size: train(model, job, one_step, f"{weights}-{size}-generate", Stopwatch(), prompts)["seconds_learn"]
        for size in MICRO_BATCHES
    }
    best = f"{weights}-{min(sizes, key=sizes.__getitem__)}-{min(modes, key=modes.__getitem__)}"
    Path(out).write_text(
        json.dumps({str(key): round(value, 1) for key, value in (sizes | modes).items()} | {"best": best})
    )


def steps(model: str, job: str, count: str, setting: str) -> None:
    turns = Turns()
    train(model, job, [LEARNING_RATE] * int(count), setting, Stopwatch(turns))
    turns.wait()


def race(model: str, job: str, setting: str, rates: str, every: str, folder: str, out: str) -> None:
    snapshots = Snapshots(int(every), Path(folder))
    train(model, job, json.loads(rates), setting, snapshots)
    Path(out).write_text(json.dumps(snapshots.rows))


if __name__ == "__main__":
    prepare_process()  # The allocator setting that lmrl gives itself.
    {"search": search, "steps": steps, "race": race}[sys.argv[1]](*sys.argv[2:])
