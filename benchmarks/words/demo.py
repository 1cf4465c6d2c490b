"""Runs `make demo`'s recipe with several seeds, checks what each run has learned, and draws their curves."""

import argparse
import random
import re
import subprocess
import sys
import time
from itertools import permutations
from pathlib import Path

from ray.rllib.core import DEFAULT_MODULE_ID
from safetensors.torch import load_file

from benchmarks.words import check, plot
from benchmarks.words.prepare import MULTI_STEP, mawps_problems
from benchmarks.words.wording import stories
from lmrl.config.recipe import load_recipe
from lmrl.envs.word_problems import WordProblemsEnv
from lmrl.files import jsonl
from lmrl.files.jsonl import Record

RECIPE = "word_problems"
PUBLIC_PROBLEMS = 400


def train(folder: Path, seed: int) -> None:
    """Runs the whole command, unless the folder holds a finished run."""
    if not (folder / "model").exists():
        started = time.perf_counter()
        command = [sys.executable, "-m", "lmrl", "train", RECIPE, f"debugging.seed={seed}", "--out", str(folder)]
        subprocess.run([*command, "--overwrite"], check=True)
        print(f"Seed {seed} took {time.perf_counter() - started:.0f} s.", flush=True)


def held_out_problems() -> list[Record]:
    """The problems of one wording count as one story, since they succeed or fail together."""
    config = load_recipe(RECIPE).config
    with WordProblemsEnv(config.env_config | config.eval_sets["held_out"]["env_config"]) as env:
        return [{**problem.data, "story": problem.data["wording"]} for problem in env.problem_set]


def takes_one_step(problem: Record) -> bool:
    """Whether one operation on two of the problem's numbers gives the answer."""
    numbers = map(float, re.findall(r"\d+(?:\.\d+)?", problem["problem"]))
    results = [result for a, b in permutations(numbers, 2) for result in (a + b, a - b, a * b, a / b if b else None)]
    return problem["type"] != MULTI_STEP and problem["answer"] in results


def public_problems(mawps: Path) -> list[Record]:
    """A fixed sample of MAWPS's one-step problems."""
    problems = random.Random(0).sample(list(filter(takes_one_step, mawps_problems(mawps))), PUBLIC_PROBLEMS)
    groups = stories([problem["problem"] for problem in problems])
    return [problems[position] | {"story": story} for story, positions in enumerate(groups) for position in positions]


def public_responses(problems: list[Record], runs: list[Path]) -> list[dict[str, str]]:
    """Those of the untrained model, and then those of each run's model. The problems are posed as in training."""
    config = load_recipe(RECIPE).config
    algorithm = config.evaluation(sets={"held_out": {"env_config": {"data": problems}, "samples": 1}}).build_algo()
    found = []
    for run in [None, *runs]:
        if run:
            algorithm.set_weights({DEFAULT_MODULE_ID: load_file(run / "model/model.safetensors")})
        algorithm.evaluate()
        found.append(check.first_and_last(algorithm.folder / "evaluation/held_out")[1])
    algorithm.stop()
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a folder for the runs and the picture; finished runs are kept")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--mawps", type=Path, help="mawps.jsonl, to measure how the gain carries over")
    parser.add_argument("--show", type=int, default=20, help="how many problems to print with their responses")
    arguments = parser.parse_args()
    runs = [arguments.out / f"seed_{seed}" for seed in range(arguments.seeds)]
    for seed, run in enumerate(runs):
        train(run, seed)
        before, after = check.first_and_last(run / "evaluation/held_out")
        print(f"Seed {seed}, unseen wordings:\n{check.report(held_out_problems(), before, after, arguments.show)}")
    plot.draw(runs, arguments.out / "demo.png")
    if arguments.mawps:
        problems = public_problems(arguments.mawps)
        before, *afters = public_responses(problems, runs)
        jsonl.replace(arguments.out / "mawps_responses.jsonl", [before, *afters])
        for seed, after in enumerate(afters):
            print(f"Seed {seed}, MAWPS:\n{check.report(problems, before, after, arguments.show)}")


if __name__ == "__main__":
    main()
