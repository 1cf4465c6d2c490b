"""Where a step's time goes, by PyTorch's profiler: python -m benchmarks.profile_step MODEL JOB ENGINE."""

import sys
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch

from benchmarks.jobs import lmrl_config

KINDS = {
    "matrix products": ("mm", "linear_pointwise"),
    "attention": ("attention", "attn"),
    "drawing tokens": ("softmax", "cumsum", "searchsorted"),
    "Adam": ("adam",),
    "copies": ("copy", "cat", "index", "fill", "zero"),
}


def profiled(name: str, work: Callable[[], Any]) -> Any:
    with torch.profiler.profile() as profile:
        started = time.perf_counter()
        result = work()
        whole = time.perf_counter() - started
    seconds: Counter[str] = Counter()
    for event in profile.key_averages():
        kind = next(
            (kind for kind, words in KINDS.items() if any(word in event.key for word in words)), "other kernels"
        )
        seconds[kind] += event.self_cpu_time_total / 1e6
    seconds["Python"] = whole - seconds.total()
    print(f"{name}, {whole:.1f} s:", ", ".join(f"{kind} {each:.1f}" for kind, each in seconds.most_common()))
    return result


def main(model: str, job: str, engine: str) -> None:
    engine, _, compiled = engine.partition("-")
    started = time.perf_counter()
    algorithm = lmrl_config(model, job).env_runners(engine=engine, engine_compiles=bool(compiled)).build_algo()
    print(f"Started in {time.perf_counter() - started:.0f} s.")
    algorithm.train()
    groups = profiled("sampling", algorithm.sample_batch)
    print(f"logprob_gap {profiled('learning', lambda: algorithm.learners.update(groups))['logprob_gap']:.1g}")
    algorithm.stop()


if __name__ == "__main__":
    main(*sys.argv[1:])
