"""lmrl's side of `step_speed` and `patches`: MODEL JOB STEPS ENGINE [PATCHES [only-sampling]].

PATCHES is names with commas between them. With `only-sampling`, all steps after the first leave out the update, and
report the first step's time for it.
"""

import sys
import time

from benchmarks.jobs import lmrl_config
from benchmarks.measure import Turns

_KEYS = ("seconds_sample", "seconds_learn", "response_tokens_mean", "skipped_share")


def main(model: str, job: str, steps: str, engine: str, patches: str | None = None, mode: str = "") -> None:
    turns = Turns()
    engine, _, compiled = engine.partition("-")
    config = lmrl_config(model, job).env_runners(engine=engine)
    if compiled:
        config.env_runners(engine_compiles=True)
    if patches is not None:
        config.debugging(patches=patches.split(",") if patches else False)
    algorithm = config.build_algo()
    turns.report({})
    row: dict[str, float] = {}
    for _ in range(int(steps)):
        turns.wait()
        started = time.perf_counter()
        if row and mode == "only-sampling":
            algorithm.sample_batch()
            seconds = time.perf_counter() - started
            row.update(seconds=row["seconds"] - row["seconds_sample"] + seconds, seconds_sample=seconds)
            algorithm.runners.send_weights(algorithm.runners.version)
        else:
            result = algorithm.train()
            row = {key: result[key] for key in _KEYS} | {"seconds": time.perf_counter() - started}
        turns.report(row)
    turns.wait()
    algorithm.stop()


if __name__ == "__main__":
    main(*sys.argv[1:])
