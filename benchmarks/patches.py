"""What each optional patch saves on the short job. A trainer with all patches alternates with those that lack one."""

import argparse
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from benchmarks.measure import Stepper
from benchmarks.step_speed import spread
from lmrl.models.source import loadable

SAMPLING, WHOLE_STEP = ["seconds_sample"], ["seconds"]
PHASES = {
    "vllm_shared_rows": SAMPLING,
    "keep_freed_memory": WHOLE_STEP,
    "release_engine_memory": WHOLE_STEP,
}
"""The part of a step that each patch can change. Timing the other parts would only add noise."""


def table_row(name: str, with_it: Stepper, without: Stepper) -> str:
    """Savings are shares of the step, and of the peak memory, without the patch."""
    saved = []
    for on, off in zip(with_it.rows[1:], without.rows[1:], strict=True):
        saved.append(100 * sum(off[key] - on[key] for key in PHASES[name]) / off["seconds"])
    seconds = " → ".join(f"{median(row['seconds'] for row in each.rows[1:]):.1f}" for each in (without, with_it))
    memory = f"{without.peak_gb:.2f} → {with_it.peak_gb:.2f} | {100 * (1 - with_it.peak_gb / without.peak_gb):.0f}"
    return f"| `{name}` | {seconds} | {spread(saved, 1)} | {memory} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("patches", nargs="+", choices=list(PHASES), help="each needs a trainer of about 5 GB")
    parser.add_argument("--steps", type=int, default=4, help="timed ones, after one that is not")
    arguments = parser.parse_args()
    job = loadable(arguments.model), "short", arguments.steps + 1, "vllm"
    mode = "only-sampling" if all(PHASES[name] is SAMPLING for name in arguments.patches) else ""

    def trainer_without(left_out: str | None) -> Stepper:
        return Stepper("benchmarks.time_lmrl", *job, ",".join(name for name in PHASES if name != left_out), mode)

    with ThreadPoolExecutor() as starting:
        with_all, *lacking = starting.map(trainer_without, [None, *arguments.patches])
    without = dict(zip(arguments.patches, lacking, strict=True))
    trainers = list(without.items())
    trainers.insert(len(trainers) // 2, ("nothing", with_all))  # In the middle, it is closest in time to the others.
    for _ in range(arguments.steps + 1):
        for name, trainer in trainers:
            print(f"without {name}: {trainer.step()}", flush=True)
        trainers.reverse()
    for _, trainer in trainers:
        trainer.close()
    print("| Patch | s/step, off → on | % of a step saved (range) | Peak GB, off → on | % of memory saved |")
    print("|---|---|---|---|---|")
    for name, trainer in without.items():
        print(table_row(name, with_all, trainer))


if __name__ == "__main__":
    main()
