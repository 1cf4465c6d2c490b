"""`make bench`: training steps in lmrl and in TRL at its best setting, taking turns on this machine."""

import argparse
from statistics import fmean, median

import torch

from benchmarks.jobs import jobs
from benchmarks.measure import Stepper, run_apart
from lmrl.models.hardware import compute_dtype, default_device
from lmrl.models.source import loadable

COLUMNS = ["job", "trainer", "s/step (range)", "sample", "learn", "length", "skipped", "peak GB", "× TRL (range)"]


def spread(values: list[float], digits: int) -> str:
    return f"{median(values):.{digits}f} ({min(values):.{digits}f}–{max(values):.{digits}f})"


def cells(rows: list[dict[str, float]], peak: float, trl: list[dict[str, float]]) -> list[str]:
    means = {key: fmean(row[key] for row in rows) for key in rows[0]}
    ratios = [theirs["seconds"] / ours["seconds"] for ours, theirs in zip(rows, trl, strict=True)]
    return [
        spread([row["seconds"] for row in rows], 1),
        *(f"{means[key]:.1f}" for key in ("seconds_sample", "seconds_learn", "response_tokens_mean")),
        f"{means['skipped_share']:.0%}" if "skipped_share" in means else "–",
        f"{peak:.2f}",
        "1" if rows is trl else spread(ratios, 2),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--steps", type=int, default=5, help="timed ones, after one that is not")
    parser.add_argument("--jobs", nargs="+", default=["arithmetic", "short", "products"], choices=list(jobs()))
    parser.add_argument("--engines", nargs="+", default=["auto"], help="vllm, vllm-compiled or transformers")
    parser.add_argument("--trl", help="WEIGHTS-MICROBATCH-MODE, in place of the search; see time_trl.py")
    arguments = parser.parse_args()
    model, steps = loadable(arguments.model), arguments.steps + 1
    weights = "bfloat16" if compute_dtype("auto", default_device()) == torch.bfloat16 else "float32"
    table = [COLUMNS, ["---"] * len(COLUMNS)]
    for job in arguments.jobs:
        setting = arguments.trl
        if not setting:
            found = run_apart("benchmarks.time_trl", "search", model, job, weights)
            print(f"{job}: TRL's search, in seconds: {found}", flush=True)
            setting = found["best"]
        trl = Stepper("benchmarks.time_trl", "steps", model, job, steps, setting)
        trainers = {f"TRL {setting}": trl}
        trainers |= {
            f"lmrl {engine}": Stepper("benchmarks.time_lmrl", model, job, steps, engine) for engine in arguments.engines
        }
        for _ in range(steps):
            for name, trainer in trainers.items():
                print(f"{job}, {name}: {trainer.step()['seconds']:.1f} s", flush=True)
        for trainer in trainers.values():
            trainer.close()
        timed = {trainer: trainer.rows[1:] for trainer in trainers.values()}
        table += [[job, name, *cells(timed[each], each.peak_gb, timed[trl])] for name, each in trainers.items()]
    print("\n".join(f"| {' | '.join(row)} |" for row in table))


if __name__ == "__main__":
    main()
