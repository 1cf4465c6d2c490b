"""lmrl's verdict against Math-Verify's own, on the Qwen team's responses: python -m benchmarks.grading_speed."""

import os
import time
from pathlib import Path
from statistics import median

from lmrl.envs.grading import Grader, GradingOptions
from lmrl.files import jsonl

ROUNDS = 5


def seconds(rows: list[dict], unmodified: bool) -> float:
    """With a new worker, so that nothing is cached from the round before."""
    grader = Grader(GradingOptions(unmodified_verdict=unmodified, grader_workers=1))
    grader.grade(["1"], "1")
    started = time.perf_counter()
    for row in rows:
        for response in row["response"]:
            grader.grade([row["answer"]], response, row["question"])
    elapsed = time.perf_counter() - started
    grader.close()
    return elapsed


def main() -> None:
    rows = list(jsonl.read(Path(os.environ["LMRL_PUBLIC_DATA"], "qwen_math_cot_100x8.jsonl")))
    rounds = [(seconds(rows, False), seconds(rows, True)) for _ in range(ROUNDS)]
    ratios = [ours / theirs for ours, theirs in rounds]
    ours, theirs = map(median, zip(*rounds, strict=True))
    print(f"lmrl {ours:.2f} s, unmodified {theirs:.2f} s: {median(ratios):.2f} ({min(ratios):.2f}–{max(ratios):.2f})")


if __name__ == "__main__":
    main()
