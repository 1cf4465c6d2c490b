"""The time that the patch `vllm_shared_rows` saves on the short job.

A machine's speed can vary more from one step to the next than the patch saves. So one trainer switches it on and off
between decoding steps. The batch is then sampled again with the turns swapped, so that all of it is timed both ways.
"""

import argparse
import itertools
import time
from collections.abc import Iterator

from benchmarks.jobs import lmrl_config
from benchmarks.step_speed import spread
from lmrl.models.source import loadable
from lmrl.training.algorithm import LMAlgorithm


def seconds_saved(algorithm: LMAlgorithm) -> float:
    """In sampling one batch. The patch is on before and after."""
    engine, position, saved = algorithm.env_runner.sampler.engine, algorithm.problem_order.position, 0.0
    step = engine.step
    turns: Iterator[bool]

    def timed_step() -> list:
        nonlocal saved
        is_on = next(turns)
        if not is_on:
            engine._llm.collective_rpc("undo_speed_up")
        started = time.perf_counter()
        completions = step()
        saved += (time.perf_counter() - started) * (-1 if is_on else 1)
        if not is_on:
            engine._llm.collective_rpc("speed_up_cpu")
        return completions

    engine.step = timed_step
    for first in (True, False):
        turns = itertools.cycle([first, not first, not first, first])
        algorithm.problem_order.position = position
        algorithm.sample_batch()
    del engine.step
    return saved


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    algorithm = lmrl_config(loadable(arguments.model), "short").env_runners(engine="vllm").build_algo()
    algorithm.train()
    shares = []
    for _ in range(arguments.rounds):
        step_seconds = algorithm.train()["seconds"]
        saved = seconds_saved(algorithm)
        shares.append(100 * saved / (step_seconds + saved))
    algorithm.stop()
    print(f"vllm_shared_rows saves {spread(shares, 1)}% of a step.")


if __name__ == "__main__":
    main()
