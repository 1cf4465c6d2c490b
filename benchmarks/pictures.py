"""Checks a run of the recipe `pictures` with code that the reward does not share, and with shuffled pictures. RUN"""

import random
import re
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

from lmrl import Problem
from lmrl.envs import FiguresEnv
from lmrl.files import jsonl

_WORDS = {"three": "3", "four": "4", "five": "5", "six": "6"}


class ShuffledFigures(FiguresEnv):
    """Each problem keeps its answer, and gets a random other problem's picture."""

    def problems(self) -> list[Problem]:
        problems = super().problems()
        others = random.Random(0).sample(problems, len(problems))
        return [replace(problem, images=other.images) for problem, other in zip(problems, others, strict=True)]


def number_in(response: str) -> str | None:
    """The first one, in digits or in words, whatever stands around it."""
    found = re.search(rf"\d+|{'|'.join(_WORDS)}", response.lower())
    return found and _WORDS.get(found[0], found[0])


def show(name: str, file: Path) -> int:
    """Prints how an evaluation has gone, and returns its number of problems."""
    records = list(jsonl.read(file))
    right = Counter(record["answers"] for record in records if number_in(record["responses"][0]) == record["answers"])
    rewarded = sum(record["rewards"][0] for record in records)
    print(f"{name}: {right.total()} of {len(records)} right, {rewarded:g} rewarded; by sides {sorted(right.items())}")
    return len(records)


def main(run: str) -> None:
    files = sorted(Path(run, "evaluation", "held_out").glob("*.jsonl"))
    show("before", files[0])
    size = show("after", files[-1])
    out = Path(run, "shuffled")
    command = [sys.executable, "-m", "lmrl", "eval", "--model", str(Path(run, "model")), "--out", str(out)]
    command += ["--env", "benchmarks.pictures:ShuffledFigures", "--set", "split=test", "--set", f"size={size}"]
    subprocess.run([*command, "--samples", "1", "--temperature", "0", "--max-response-tokens", "4"], check=True)
    show("shuffled", next(file for file in out.glob("*/*.jsonl") if not file.name.startswith(".")))


if __name__ == "__main__":
    main(*sys.argv[1:])
