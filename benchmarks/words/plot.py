"""Draws the training reward and the held-out accuracy of some runs on word problems."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from lmrl.files import jsonl


def draw(runs: list[Path], out: Path) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    training, held_out = figure.subplots(1, 2, width_ratios=[2, 1])
    for seed, run in enumerate(runs):
        rows = list(jsonl.read(run / "metrics.jsonl"))
        training.plot([row["iteration"] for row in rows], [row["reward_mean"] for row in rows], label=f"seed {seed}")
        accuracies = [row["pass@1"] for row in jsonl.read(run / "evaluation.jsonl") if row["set"] == "held_out"]
        held_out.plot(["before OPO", "after OPO"], [accuracies[0], accuracies[-1]], marker="o")
    training.set(title="Training accuracy (sampled)", xlabel="Iteration", ylim=(0, 0.9))
    held_out.set(title="Held-out accuracy (greedy)", ylim=(0, 0.9), xmargin=0.3)
    training.legend(frameon=False, loc="lower right")
    for axes in (training, held_out):
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(out, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path, help="one run for each seed, from seed 0 on")
    parser.add_argument("--out", type=Path, default=Path("runs/words.png"))
    arguments = parser.parse_args()
    draw(arguments.runs, arguments.out)


if __name__ == "__main__":
    main()
