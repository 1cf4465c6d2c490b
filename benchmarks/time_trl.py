"""Times TRL's GRPOTrainer on one job: python -m benchmarks.time_trl MODEL JOB STEPS SETTING OUT."""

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
from lmrl import Response


class Stopwatch(transformers.TrainerCallback):
    def __init__(self) -> None:
        self.rows: list[dict[str, float]] = []
        self.tokens = 0

    def on_step_begin(self, *args: Any, **kwargs: Any) -> None:
        self.started, self.tokens = time.perf_counter(), 0

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self.rows.append({"seconds": time.perf_counter() - self.started, "response_tokens": self.tokens})


def main(model: str, job_name: str, steps: str, setting: str, out: str) -> None:
    """SETTING is WEIGHTS-MICROBATCH, where WEIGHTS is bfloat16, autocast (float32 masters) or float32."""
    weights, micro_batch = setting.split("-")
    job = jobs()[job_name]
    env, stopwatch = job.env(job.env_config), Stopwatch()
    problems = []
    for position in range(int(steps) * PROMPTS):  # The problems that lmrl draws with seed 0, in its order.
        env.reset(seed=position)
        problems.append(env.current_problem)

    def reward(completions: list[Any], completion_ids: list[Any], number: list[int], **_: Any) -> list[float]:
        stopwatch.tokens += sum(map(len, completion_ids))
        pairs = [(problems[n], Response(chat[0]["content"])) for n, chat in zip(number, completions, strict=True)]
        started = [env.start_reward(*pair) for pair in pairs]
        results = [
            future.result() if future else env.reward(*pair) for future, pair in zip(started, pairs, strict=True)
        ]
        return [result[0] if isinstance(result, tuple) else result for result in results]

    rows = [{"prompt": [{"role": "user", "content": p.text}], "number": n} for n, p in enumerate(problems)]
    with tempfile.TemporaryDirectory() as scratch:
        arguments = trl.GRPOConfig(
            scratch,
            model_init_kwargs={"dtype": torch.bfloat16 if weights == "bfloat16" else torch.float32},
            bf16=weights == "autocast",
            use_cpu=not torch.cuda.is_available(),
            gradient_checkpointing=False,
            per_device_train_batch_size=int(micro_batch),
            gradient_accumulation_steps=PROMPTS * GROUP // int(micro_batch),
            num_generations=GROUP,
            temperature=TEMPERATURE,
            max_completion_length=job.max_tokens,
            learning_rate=LEARNING_RATE,
            beta=0.0,
            max_steps=int(steps),
            shuffle_dataset=False,
            save_strategy="no",
            report_to="none",
        )
        data = datasets.Dataset.from_list(rows)
        trl.GRPOTrainer(model, reward, arguments, train_dataset=data, callbacks=[stopwatch]).train()
    Path(out).write_text(json.dumps(stopwatch.rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
