"""lmrl's side of `step_speed`: MODEL JOB STEPS ENGINE [PATCHES], where PATCHES is names with commas between."""

import sys
import time

from benchmarks.jobs import lmrl_config
from benchmarks.measure import Turns

_KEYS = ("seconds_sample", "seconds_learn", "seconds_sync", "response_tokens_mean", "skipped_share")


def main(model: str, job: str, steps: str, engine: str, patches: str | None = None) -> None:
    turns = Turns()
    engine, _, compiled = engine.partition("-")
    config = lmrl_config(model, job).env_runners(engine=engine)
    if compiled:
        config.env_runners(engine_compiles=True)
    if patches is not None:
        config.debugging(patches=patches.split(",") if patches else False)
    algorithm = config.build_algo()
    turns.report({})
    for _ in range(int(steps)):
        turns.wait()
        started = time.perf_counter()
        result = algorithm.train()
        turns.report({key: result[key] for key in _KEYS} | {"seconds": time.perf_counter() - started})
    turns.wait()
    algorithm.stop()


if __name__ == "__main__":
    main(*sys.argv[1:])
