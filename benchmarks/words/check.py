"""Checks the word-problem demo's result with code that the reward does not share, and says what was learned."""

import argparse
import operator
import random
import re
from collections import defaultdict
from fractions import Fraction
from pathlib import Path
from statistics import fmean, quantiles

from lmrl.cli.console import table
from lmrl.errors import excerpt
from lmrl.files import jsonl
from lmrl.files.jsonl import Record

_STEP = re.compile(r"(\d+) ([-+*/]) (\d+) = (\d+)")
_OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_RESAMPLES = 2000


def ends_with_the_gold(response: str, gold: int) -> bool:
    return re.findall(r"= (\S+)$", response.strip()) == [str(gold)]


def last_number_is_the_gold(response: str, gold: int) -> bool:
    """A unit may follow the answer, as in `3 * 4 = 12 dollars`."""
    return re.findall(r"-?\d+(?:\.\d+)?", response)[-1:] == [str(gold)]


def _computed(left: Fraction, sign: str, right: Fraction) -> Fraction | None:
    return None if sign == "/" and not right else _OPERATIONS[sign](left, right)


def has_the_right_operations(response: str, gold: int) -> bool:
    """Whether the response's steps would give the gold, had each been computed without a slip."""
    corrected: dict[str, Fraction] = {}
    value = None
    for left, sign, right, stated in _STEP.findall(response):
        value = _computed(corrected.get(left, Fraction(left)), sign, corrected.get(right, Fraction(right)))
        if value is None:
            return False
        corrected = {stated: value}
    return value == gold


def has_right_arithmetic(response: str) -> bool:
    """Whether there are steps and each is a true equation, whatever it has to do with the problem."""
    steps = _STEP.findall(response)
    return bool(steps) and all(_computed(Fraction(a), sign, Fraction(b)) == int(c) for a, sign, b, c in steps)


def interval_over_stories(differences: list[float], stories: list[int]) -> tuple[float, float]:
    """A 95% bootstrap interval that draws whole stories, since the problems of one story succeed or fail together."""
    by_story = defaultdict(list)
    for difference, story in zip(differences, stories, strict=True):
        by_story[story].append(difference)
    groups, rng = list(by_story.values()), random.Random(0)
    means = [fmean(d for group in rng.choices(groups, k=len(groups)) for d in group) for _ in range(_RESAMPLES)]
    cuts = quantiles(means, n=40)
    return cuts[0], cuts[-1]


def report(problems: list[Record], before: dict[str, str], after: dict[str, str], shown: int) -> str:
    """`before` and `after` hold a response for each problem's text."""
    checks = {
        "last number is the gold": last_number_is_the_gold,
        "ends with the gold": ends_with_the_gold,
        "ends with an equation": lambda response, _: bool(re.search(r"= \d+$", response.strip())),
        "right operations": has_the_right_operations,
        "right arithmetic": lambda response, _: has_right_arithmetic(response),
    }
    scores = {
        name: [[check(side[row["problem"]], row["answer"]) for row in problems] for side in (before, after)]
        for name, check in checks.items()
    }
    rows = [[name, *(f"{fmean(side):.1%}" for side in sides)] for name, sides in scores.items()]
    differences = [float(new - old) for old, new in zip(*scores["last number is the gold"], strict=True)]
    stories = [row.get("story", position) for position, row in enumerate(problems)]
    low, high = interval_over_stories(differences, stories)
    lines = []
    for row in random.Random(0).sample(problems, min(shown, len(problems))):
        lines.append(f"{excerpt(row['problem'], 300)}  gold: {row['answer']}")
        lines += [f"  before: {excerpt(before[row['problem']])}", f"  after:  {excerpt(after[row['problem']])}"]
    gain = f"{100 * fmean(differences):+.1f} points (95% interval {100 * low:+.1f} to {100 * high:+.1f}"
    lines += ["", table([["separate check", "before", "after"], *rows]), f"{gain}, over {len(set(stories))} stories)."]
    return "\n".join(lines)


def first_and_last(evaluations: Path) -> list[dict[str, str]]:
    """For the first and the last evaluation in the folder, a response to each problem's text."""
    files = sorted(evaluations.glob("*.jsonl"))
    return [{row["problem"]: row["responses"][0] for row in jsonl.read(file)} for file in (files[0], files[-1])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", type=Path, help="a split that `prepare` wrote")
    parser.add_argument("evaluations", type=Path, help="the run's folder of evaluations on that split")
    parser.add_argument("--show", type=int, default=4, help="how many problems to print with their responses")
    arguments = parser.parse_args()
    before, after = first_and_last(arguments.evaluations)
    print(report(list(jsonl.read(arguments.problems)), before, after, arguments.show))


if __name__ == "__main__":
    main()
