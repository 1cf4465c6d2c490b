"""Prints what the demo learned: a few held-out responses before and after training, and the accuracy."""

import re
import sys
from pathlib import Path
from statistics import fmean

from lmrl import jsonl
from lmrl.errors import excerpt

SHOWN_PROBLEMS = 4


def states_the_sum(problem: str, response: str) -> bool:
    """A check that shares no code with the reward."""
    first, second = map(int, re.findall(r"\d+", problem)[:2])
    return re.findall(r"\d+(?:\.\d+)?", response)[-1:] == [str(first + second)]


def main(folder: Path) -> None:
    files = sorted(folder.glob("evaluation/held_out/*.jsonl"))
    before, after = (list(jsonl.read(file)) for file in (files[0], files[-1]))
    for old, new in list(zip(before, after, strict=True))[:: max(1, len(before) // SHOWN_PROBLEMS)][:SHOWN_PROBLEMS]:
        print(old["problem"])
        for label, record in (("before", old), ("after", new)):
            print(
                f"  {label:6}  {'right' if record['rewards'][0] else 'wrong'}  {excerpt(record['responses'][0], 240)}"
            )
    accuracy = [fmean(reward for record in records for reward in record["rewards"]) for records in (before, after)]
    checked = [
        fmean(states_the_sum(record["problem"], response) for record in records for response in record["responses"])
        for records in (before, after)
    ]
    rows = list(jsonl.read(folder / "metrics.jsonl"))
    seconds = sum(row["seconds"] - row.get("seconds_evaluate", 0) for row in rows)
    print(f"\nHeld-out accuracy: {accuracy[0]:.1%} before, {accuracy[1]:.1%} after {int(files[-1].stem)} iterations.")
    print(f"Last number is the sum: {checked[0]:.1%} before, {checked[1]:.1%} after. Training took {seconds:.0f} s.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
