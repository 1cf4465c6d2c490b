"""The reader on up to a million rows, and Self-BLEU on long responses: python -m benchmarks.text_speed."""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.measure import own_peak_gb, run_apart
from lmrl.envs import MathEnv
from lmrl.evaluation.diversity import self_bleu


def load(path: str, out: str) -> None:
    started = time.perf_counter()
    problems = MathEnv(data=path).problem_set or ()
    Path(out).write_text(json.dumps([len(problems), time.perf_counter() - started, own_peak_gb()]))


def main() -> None:
    filler = "A train leaves the station at noon and travels at a steady speed. " * 3
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "rows.jsonl")
        for rows in (100_000, 1_000_000):
            with path.open("w") as file:
                file.writelines(json.dumps({"problem": f"{filler}{n}?", "answer": n}) + "\n" for n in range(rows))
            count, seconds, peak = run_apart("benchmarks.text_speed", path)
            print(f"{count:,} rows ({path.stat().st_size / 1e6:.0f} MB): {seconds:.1f} s, {peak:.2f} GB")
    rng = np.random.default_rng(0)
    problems = [[" ".join(map(str, rng.zipf(1.2, 10_000))) for _ in range(16)] for _ in range(30)]
    started = time.perf_counter()
    for responses in problems:
        self_bleu(responses)
    print(f"Self-BLEU of 30 × 16 responses of 10,000 words: {time.perf_counter() - started:.1f} s")


if __name__ == "__main__":
    load(*sys.argv[1:]) if sys.argv[1:] else main()
