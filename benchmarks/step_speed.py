"""`make bench`: a training step in lmrl and in TRL, one after the other on this machine."""

import argparse
import importlib.util
import time
from statistics import fmean

import torch

from benchmarks.jobs import jobs
from benchmarks.measure import run_measured
from lmrl.models.hardware import compute_dtype, default_device
from lmrl.models.source import empty_model, loadable, model_config

WARM_UP_STEPS = 1
COLUMNS = [
    "s/step (range)",
    "sample",
    "learn",
    "sync",
    "other",
    "tokens/s",
    "length",
    "skipped",
    "peak GB",
    "of limit",
    "× TRL",
]


def matmul_flops() -> float:
    """The best rate of the matrix products, at the model's own shapes."""
    device = default_device()
    dtype = compute_dtype("auto", device)
    left, right = (torch.randn(shape, device=device).to(dtype) for shape in ((2048, 576), (576, 1536)))
    rates = []
    for _ in range(10):
        started = time.perf_counter()
        for _ in range(20):
            product = left @ right
        product[0, 0].item()  # Waits for a GPU.
        rates.append(20 * 2 * 2048 * 576 * 1536 / (time.perf_counter() - started))
    return max(rates)


def timed(module: str, model: str, job: str, steps: int, setting: str) -> dict[str, float]:
    rows, peak = run_measured(module, model, job, steps + WARM_UP_STEPS, setting)
    seconds = [row["seconds"] for row in rows[WARM_UP_STEPS:]]
    means = {key: fmean(row[key] for row in rows[WARM_UP_STEPS:]) for key in rows[0]}
    return means | {"peak": peak, "shortest": min(seconds), "longest": max(seconds)}


def cells(step: dict[str, float], trl_seconds: float, seconds_per_token: float) -> list[str]:
    phases, skipped, limit = ["–"] * 4, "–", "–"
    if "seconds_sample" in step:
        parts = [step[f"seconds_{phase}"] for phase in ("sample", "learn", "sync")]
        phases = [f"{seconds:.2f}" for seconds in (*parts, step["seconds"] - sum(parts))]
        skipped = f"{step['skipped_share']:.0%}"
        # A forward pass to sample and one to learn; a backward pass, at twice the cost, where it is not skipped.
        passes = (step["response_tokens"] + step["prompt_tokens"]) * (2 + 2 * (1 - step["skipped_share"]))
        limit = f"{passes * seconds_per_token / step['seconds']:.0%}"
    speed, length = f"{step['response_tokens'] / step['seconds']:.0f}", f"{step['response_tokens'] / 64:.0f}"
    ratio = f"{trl_seconds / step['seconds']:.2f}"
    seconds_cell = f"{step['seconds']:.1f} ({step['shortest']:.1f}–{step['longest']:.1f})"
    return [seconds_cell, *phases, speed, length, skipped, f"{step['peak']:.1f}", limit, ratio]


def main() -> None:
    engines = ["vllm", "transformers"] if importlib.util.find_spec("vllm") else ["transformers"]
    has_bfloat16 = compute_dtype("auto", default_device()) == torch.bfloat16
    trl = ["bfloat16-8", "bfloat16-16", "autocast-16"] if has_bfloat16 else ["float32-8", "float32-16"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--steps", type=int, default=3)
    parser.add_argument("--jobs", nargs="+", default=list(jobs()))
    parser.add_argument("--engines", nargs="*", default=engines, help="also: vllm-compiled")
    parser.add_argument("--trl", nargs="+", default=trl, help="see time_trl.py")
    arguments = parser.parse_args()
    model = loadable(arguments.model)
    flops = matmul_flops()
    seconds_per_token = 2 * empty_model(model_config(model)).num_parameters() / flops
    print(f"Matrix products: {flops / 1e9:.0f} GFLOPS. × TRL is against its fastest setting.\n")
    print(f"| job | trainer | {' | '.join(COLUMNS)} |\n{'|---' * (len(COLUMNS) + 2)}|")
    for job in arguments.jobs:
        steps = {f"TRL {s}": timed("benchmarks.time_trl", model, job, arguments.steps, s) for s in arguments.trl}
        fastest = min(step["seconds"] for step in steps.values())
        steps |= {f"lmrl {e}": timed("benchmarks.time_lmrl", model, job, arguments.steps, e) for e in arguments.engines}
        for name, step in steps.items():
            print(f"| {job} | {name} | {' | '.join(cells(step, fastest, seconds_per_token))} |", flush=True)


if __name__ == "__main__":
    main()
