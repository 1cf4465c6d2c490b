"""Writes the word-problem demo's files: MAWPS in three splits, and demonstrations and a test set from SVAMP."""

import argparse
import random
import re
import sys
from collections import Counter
from pathlib import Path

from benchmarks.words import sources
from benchmarks.words.demonstrations import demonstrations, svamp_text
from benchmarks.words.wording import stories
from lmrl import UserError
from lmrl.files import jsonl
from lmrl.files.jsonl import Record

LARGEST_NUMBER = 200
"""A model of this size cannot compute with larger numbers."""
MULTI_STEP = "multiarith"
"""This part of MAWPS always takes two steps. It is evaluated as a set of its own, and not trained on."""
TRAINED_PER_STORY = 8
SVAMP_PROBLEMS = 200
HELD_OUT_SHARES = {"held_out": 0.2, "validation": 0.12}


def is_small_and_whole(number: float) -> bool:
    return float(number).is_integer() and 0 <= number <= LARGEST_NUMBER


def tidied(text: str) -> str:
    """Part of MAWPS has a space before each punctuation mark."""
    return re.sub(r" (?=[.,?!](?!\d)|'s\b)", "", " ".join(text.split()))


def mawps_problems(file: Path) -> list[Record]:
    """Each problem once, if its answer is a small whole number."""
    rows = [row for row in jsonl.read(file) if is_small_and_whole(row["target"])]
    by_text = {tidied(row["input"]): row for row in rows}
    return [{"problem": text, "answer": int(row["target"]), "type": row["type"]} for text, row in by_text.items()]


def split_by_story(problems: list[Record]) -> dict[str, list[Record]]:
    """Whole stories go to one split. Each split gets its share of each of MAWPS's types of problem."""
    groups = stories([problem["problem"] for problem in problems])
    random.Random(0).shuffle(groups)
    totals = Counter(problem["type"] for problem in problems)
    splits: dict[str, list[Record]] = {"train": [], "validation": [], "held_out": []}
    for story, positions in enumerate(groups):
        members = [problems[position] | {"story": story} for position in positions]
        for name, share in HELD_OUT_SHARES.items():
            counts = Counter(problem["type"] for problem in splits[name] + members)
            if all(count <= share * totals[kind] for kind, count in counts.items()):
                break
        else:
            name = "train"
        splits[name] += members
    return splits


def few_of_each_story(problems: list[Record]) -> list[Record]:
    """Some stories have dozens of problems. Training on all of them teaches those stories, and no others."""
    seen: Counter[int] = Counter()
    kept = []
    for problem in random.Random(0).sample(problems, len(problems)):
        seen[problem["story"]] += 1
        if seen[problem["story"]] <= TRAINED_PER_STORY:
            kept.append(problem)
    return kept


def unseen_svamp_problems(file: Path, seen: list[Record]) -> list[Record]:
    """A second test set: a sample of the SVAMP problems whose story is in no demonstration or training problem."""
    rows = [row for row in jsonl.read(file) if is_small_and_whole(row["Answer"])]
    problems = [{"problem": svamp_text(row), "answer": int(row["Answer"])} for row in rows]
    groups = stories([row["problem"] for row in problems + seen])
    unseen = [problems[position] for group in groups if max(group) < len(problems) for position in sorted(group)]
    distinct = list({row["problem"]: row for row in unseen}.values())
    return random.Random(0).sample(distinct, min(SVAMP_PROBLEMS, len(distinct)))


def prepare(files: dict[str, Path], out: Path) -> dict[str, list[Record]]:
    """Writes a JSONL file for each split and for the demonstrations, and returns their rows by name."""
    splits = split_by_story(mawps_problems(files["mawps"]))
    written = {name: [row for row in rows if row["type"] != MULTI_STEP] for name, rows in splits.items()}
    written["train"] = few_of_each_story(written["train"])
    written["multi_step"] = [row for row in splits["held_out"] if row["type"] == MULTI_STEP]
    written["demonstrations"] = demonstrations(jsonl.read(files["svamp"]))
    written["svamp"] = unseen_svamp_problems(files["svamp"], written["demonstrations"] + written["train"])
    for name, rows in written.items():
        jsonl.replace(out / f"{name}.jsonl", rows)
    return written


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the folder to write to")
    parser.add_argument("--data", type=Path, help="a folder with mawps.jsonl and svamp.jsonl (default: download them)")
    parser.add_argument("--url", default=sources.BASE_URL, help="where to download from")
    arguments = parser.parse_args()
    try:
        if arguments.data:
            files = sources.files_in(arguments.data)
        else:
            files = sources.download(arguments.out / "downloads", arguments.url)
        written = prepare(files, arguments.out)
    except UserError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    print(f"Wrote to {arguments.out}: " + ", ".join(f"{len(rows)} {name}" for name, rows in written.items()) + ".")


if __name__ == "__main__":
    main()
