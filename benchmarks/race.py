"""`make bench-race`: how soon lmrl and TRL reach an accuracy, when both train GRPO on the demo's task."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from ray.rllib.core import DEFAULT_MODULE_ID

import lmrl
from benchmarks.measure import run_apart
from lmrl.cli.console import table
from lmrl.config.recipe import load_recipe
from lmrl.files import jsonl
from lmrl.files.jsonl import Record
from lmrl.learning.schedule import learning_rate
from lmrl.models.hardware import compute_dtype, default_device
from lmrl.models.source import loadable

RECIPE, ACCURACY, GAIN = "word_problems", "eval/held_out/pass@1", 0.10
Curve = list[Record]
"""For each step: its `seconds`, the `elapsed` time since the process began, and the `accuracy` if that was measured."""


def lmrl_curve(overrides: list[str], seed: int) -> Curve:
    """Times the whole command, as a user runs it. Only the time for evaluating is taken out."""
    with tempfile.TemporaryDirectory() as scratch:
        metrics, arrivals = Path(scratch, "metrics.jsonl"), []
        command = [sys.executable, "-m", "lmrl", "train", RECIPE, *overrides, f"debugging.seed={seed}"]
        started = time.time()
        with subprocess.Popen([*command, "--out", scratch], stdout=subprocess.DEVNULL) as process:
            while process.poll() is None:
                time.sleep(0.1)
                lines = metrics.read_text().count("\n") if metrics.exists() else 0
                arrivals += [time.time() - started] * (lines - len(arrivals))
        if process.returncode:
            raise RuntimeError(f"{command} failed.")
        curve, evaluating = [], 0.0
        for row, arrival in zip(jsonl.read(metrics), arrivals, strict=True):
            evaluating += row.get("seconds_evaluate", 0)
            seconds = row["seconds"] - row.get("seconds_evaluate", 0)
            curve.append({"seconds": seconds, "elapsed": arrival - evaluating, "accuracy": row.get(ACCURACY)})
    return curve


def trl_curve(config: lmrl.LMConfig, setting: str, steps: int) -> tuple[float, Curve]:
    """Returns the untrained model's accuracy too. TRL's weights are scored afterwards, by lmrl's evaluation."""
    rates = json.dumps([learning_rate(config, done, 0) for done in range(steps)])
    model, every = loadable(config.model_path), config.evaluation_interval
    with tempfile.TemporaryDirectory() as scratch:
        curve = run_apart("benchmarks.time_trl", "race", model, RECIPE, setting, rates, every, scratch)
        algorithm = config.build_algo()
        start = algorithm.evaluate()["held_out"]["pass@1"]
        for step in range(every, steps + 1, every):
            algorithm.set_weights({DEFAULT_MODULE_ID: torch.load(Path(scratch, f"{step}.pt"))})
            curve[step - 1]["accuracy"] = algorithm.evaluate()["held_out"]["pass@1"]
        algorithm.stop()
    return start, curve


def summary(start: float, curves: dict[str, Curve]) -> str:
    """When each run first had an accuracy of `start + GAIN`, and how that compares with the first curve, TRL's."""
    rows = [["trainer", "start-up, s", "step, s", "steps to target", "seconds to target", "× as soon", "last accuracy"]]
    reached = {
        name: next((n for n, row in enumerate(curve) if (row.get("accuracy") or 0) >= start + GAIN - 1e-9), None)
        for name, curve in curves.items()
    }
    seconds = {name: curves[name][step]["elapsed"] for name, step in reached.items() if step is not None}
    peer = next(iter(curves))
    for name, curve in curves.items():
        target = [str(reached[name] + 1), f"{seconds[name]:.0f}"] if name in seconds else ["not reached", "–"]
        ratio = f"{seconds[peer] / seconds[name]:.1f}" if {peer, name} <= seconds.keys() else "–"
        times = [curve[0]["elapsed"] - curve[0]["seconds"], median(row["seconds"] for row in curve)]
        rows.append([name, *(f"{each:.1f}" for each in times), *target, ratio, f"{curve[-1]['accuracy']:.1%}"])
    return f"The accuracy starts at {start:.1%}, so the target is {start + GAIN:.1%}.\n{table(rows)}"


def plot(start: float, curves: dict[str, Curve], batch: int, out: Path) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    by_time, by_responses = figure.subplots(1, 2, sharey=True)
    for name, curve in curves.items():
        points = [(0.0, 0, start)]
        for step, row in enumerate(curve, 1):
            if row.get("accuracy") is not None:
                points.append((row["elapsed"] / 60, step * batch, row["accuracy"]))
        minutes, responses, accuracies = zip(*points, strict=True)
        by_time.plot(minutes, accuracies, marker=".", label=name)
        by_responses.plot(responses, accuracies, marker=".")
    by_time.set(xlabel="Minutes, start-up included", ylabel="Held-out accuracy (greedy)")
    figure.legend(frameon=False, loc="outside upper center", ncols=len(curves))
    by_responses.set(xlabel="Responses")
    for axes in (by_time, by_responses):
        axes.axhline(start + GAIN, color="gray", linestyle=":")
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(out, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a folder for the curves and the picture")
    parser.add_argument("overrides", nargs="*", help="for the model or the evaluation, as in `lmrl train`")
    parser.add_argument("--steps", type=int, default=5, help="the first so many of the recipe's schedule")
    parser.add_argument("--every", type=int, default=1, help="the steps between evaluations")
    parser.add_argument("--seeds", type=int, default=3, help="of lmrl; TRL has the problems of seed 0")
    parser.add_argument("--trl", help="WEIGHTS-MICROBATCH-MODE, in place of the search; see time_trl.py")
    arguments = parser.parse_args()
    if arguments.steps % arguments.every:
        parser.error("--steps must be a multiple of --every.")
    overrides = [
        "algorithm=GRPO",
        # Chosen on the validation split. The recipe's rate needs over twice the steps, and TRL then an hour.
        "training.lr=5e-5",
        "training.warmup_iterations=0",
        "evaluation.at_start=false",
        f"evaluation.evaluation_interval={arguments.every}",
        f"training.decay_iterations={load_recipe(RECIPE).run.iterations}",
        f"run.iterations={arguments.steps}",
        *arguments.overrides,
    ]
    config, setting = load_recipe(RECIPE, overrides).config, arguments.trl
    if not setting:
        # Weights that are kept in bfloat16 would round most of each update away, so TRL gets float32 masters too.
        weights = "autocast" if compute_dtype("auto", default_device()) == torch.bfloat16 else "float32"
        found = run_apart("benchmarks.time_trl", "search", loadable(config.model_path), RECIPE, weights)
        print(f"TRL's search, in seconds: {found}", flush=True)
        setting = found["best"]
    ours = {f"lmrl, seed {seed}": lmrl_curve(overrides, seed) for seed in range(arguments.seeds)}
    start, theirs = trl_curve(config, setting, arguments.steps)
    curves = {f"TRL, {setting}": theirs, **ours}
    arguments.out.mkdir(parents=True, exist_ok=True)
    (arguments.out / "race.json").write_text(json.dumps({"start": start, "curves": curves}))
    plot(start, curves, config.prompts_per_batch * config.group_size, arguments.out / "race.png")
    print(summary(start, curves))


if __name__ == "__main__":
    main()
