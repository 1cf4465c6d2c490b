"""Prints a run's held-out accuracy before and after training."""

import sys
from pathlib import Path

from lmrl import jsonl

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    evaluations = list(jsonl.read(folder / "evaluation.jsonl"))
    seconds = sum(row["seconds"] - row.get("seconds_evaluate", 0) for row in jsonl.read(folder / "metrics.jsonl"))
    first, last = evaluations[0], evaluations[-1]
    print(
        f"Held-out accuracy: {first['pass@1']:.1%} before, {last['pass@1']:.1%} after {last['iteration']} iterations "
        f"({seconds:.0f} s of training)."
    )
