"""How fast new weights get from the learner to a remote runner's engine: MODEL ENGINE…"""

import sys
import time
from statistics import median

from benchmarks.jobs import lmrl_config
from lmrl import LMAlgorithm


def describe_transfer(algorithm: LMAlgorithm, rounds: int) -> str:
    """Times the transfer as it happens in a step, after the engine has been let sleep. The first is not counted."""
    size = sum(size for _, size in algorithm.learners.call(lambda learner: learner.weights.engine_sizes()))
    times = []
    for _ in range(1 + rounds):
        algorithm.runners.sleep()
        started = time.perf_counter()
        algorithm.runners.send_weights(algorithm.runners.version)
        times.append(time.perf_counter() - started)
    first, *later = times
    return (
        f"{size / 1e9:.2f} GB of weights reach a remote runner in {median(later):.2f} s ({min(later):.2f} to "
        f"{max(later):.2f}), which is {size / 1e9 / median(later):.2f} GB/s. The first time took {first:.2f} s."
    )


def main(model: str, *engines: str) -> None:
    for engine in engines:
        config = lmrl_config(model, "short").env_runners(engine=engine, num_env_runners=1)
        algorithm = config.learners(num_learners=1).build_algo()
        print(f"{engine}: {describe_transfer(algorithm, rounds=8)}", flush=True)
        algorithm.stop()


if __name__ == "__main__":
    main(*sys.argv[1:])
