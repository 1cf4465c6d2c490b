"""Times lmrl's steps on one job: python -m benchmarks.time_lmrl MODEL JOB STEPS ENGINE OUT."""

import json
import sys
import time
from pathlib import Path

from benchmarks.jobs import GROUP, LEARNING_RATE, PROMPTS, TEMPERATURE, jobs
from lmrl.learners import OPOConfig


def main(model: str, job_name: str, steps: str, engine: str, out: str) -> None:
    job = jobs()[job_name]
    engine, _, compiled = engine.partition("-")
    algorithm = (
        OPOConfig()
        .environment(job.env, env_config=job.env_config)
        .language_model(model)
        .env_runners(engine=engine, group_size=GROUP, temperature=TEMPERATURE, max_response_tokens=job.max_tokens)
        .env_runners(engine_options={"enforce_eager": False} if compiled else {})
        .training(lr=LEARNING_RATE, prompts_per_batch=PROMPTS)
        .build_algo()
    )
    rows = []
    for _ in range(int(steps)):
        started = time.perf_counter()
        result = algorithm.train()
        keys = ("seconds_sample", "seconds_learn", "seconds_sync", "response_tokens", "skipped_share")
        rows.append({key: result[key] for key in keys} | {"seconds": time.perf_counter() - started})
        rows[-1]["prompt_tokens"] = result["prompt_tokens_mean"] * PROMPTS
    algorithm.stop()
    Path(out).write_text(json.dumps(rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
