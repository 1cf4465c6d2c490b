"""What overlap gains with one core for a runner and one for a learner: MODEL [PROMPTS [ROUNDS]]."""

import sys
from statistics import fmean

from benchmarks.jobs import lmrl_config

KEYS = ("seconds", "seconds_sample", "seconds_learn", "overlapped_share")


def main(model: str, prompts: str = "24", rounds: str = "1") -> None:
    # A batch that is generated all at once ends all at once, so the runner takes four groups at a time.
    config = lmrl_config(model, "short").env_runners(group_size=4, max_response_tokens=32)
    config.env_runners(num_env_runners=1, max_concurrent_responses=16)
    config.training(prompts_per_batch=int(prompts))
    algorithm = config.learners(num_learners=1).resources(cpu_threads=1).training(overlap=True).build_algo()
    algorithm.train()  # Not timed, since the first step also allocates memory and prepares kernels.
    rows: dict[bool, list[dict]] = {True: [], False: []}
    for algorithm.overlaps in [True, False] * int(rounds):
        rows[algorithm.overlaps].append(result := algorithm.train())
        print(f"overlap {algorithm.overlaps}:", *(f"{key} {result[key]:.2f}" for key in KEYS), flush=True)
    algorithm.stop()
    # For each token, since the batches differ.
    on, off = ({key: fmean(r[key] / r["response_tokens"] for r in rows[mode]) for key in KEYS} for mode in rows)
    reached, possible = (
        off["seconds"] / on["seconds"],
        off["seconds"] / max(off["seconds_sample"], off["seconds_learn"]),
    )
    print(f"A speed-up of {reached:.2f}, where {possible:.2f} is possible: {reached / possible:.0%}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
