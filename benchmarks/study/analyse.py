"""The study's tables, verdicts and figure."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from benchmarks.study import protocol
from lmrl.report.plots import CURVES, draw_bands, series
from lmrl.report.runs import Run, find_runs

EVALUATED = {"pass@1": "pass@1", "pass@4": "pass@4", "pass@16": "pass@16", "Rep-5": "rep_5", "Self-BLEU": "self_bleu"}


def measures(run: Run) -> dict[str, float]:
    if run.metrics[-1]["optimizer_steps"] != protocol.OPTIMIZER_STEPS:
        sys.exit(f"{run.folder} did not take {protocol.OPTIMIZER_STEPS} optimizer steps.")
    last = [row for row in run.metrics if row["optimizer_steps"] > protocol.OPTIMIZER_STEPS - protocol.LAST_STEPS]
    values = {name: run.evaluations[-1][key] for name, key in EVALUATED.items()}
    values |= {name: float(np.mean([row[name.lower()] for row in last])) for name in ("KL", "entropy")}
    return values | {"pass@16 − pass@1": values["pass@16"] - values["pass@1"]}


def mean_and_margin(values: list[float] | np.ndarray) -> tuple[float, float]:
    return float(np.mean(values)), float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))


def shown(values: list[float] | np.ndarray) -> str:
    return "{:.4f} ± {:.4f}".format(*mean_and_margin(values))


def verdict(expected: str, first: np.ndarray, second: np.ndarray) -> str:
    mean, margin = mean_and_margin(first - second)
    if expected == "same":
        band = protocol.SAME_WITHIN * second.mean()
        return "held" if abs(mean) + margin < band else "failed" if abs(mean) - margin > band else "could not be told"
    return "could not be told" if abs(mean) <= margin else "held" if (mean > 0) == (expected == "higher") else "failed"


def draw(arms: dict[str, list[Run]], path: Path) -> None:
    figure = Figure(figsize=(10, 6), layout="constrained")
    panels = figure.subplots(2, 2).flatten()
    for axes, key in zip(panels, ("reward_mean", "kl", "entropy", "response_tokens_mean"), strict=True):
        draw_bands(axes, arms, lambda run, key=key: series(run.metrics, key, by="optimizer_steps"))
        axes.set(title=CURVES[key], xlabel="optimizer steps")
    panels[1].legend(fontsize=8)
    figure.savefig(path, dpi=90)


def main(folder: Path) -> None:
    arms = {name: find_runs([folder / "arms" / name]) for name in protocol.ARMS}
    results = {name: [measures(run) for run in runs] for name, runs in arms.items()}
    columns = [*EVALUATED, "KL", "entropy"]
    print(f"| arm | {' | '.join(columns)} |\n{'|---' * (len(columns) + 1)}|")
    start = [shown([run.evaluations[0][key] for run in arms["OPO"]]) for key in EVALUATED.values()]
    print(f"| supervised start | {' | '.join(start)} | 0 | {shown([r.metrics[0]['entropy'] for r in arms['OPO']])} |")
    for name, seeds in results.items():
        print(f"| {name} | {' | '.join(shown([seed[column] for seed in seeds]) for column in columns)} |")
    print("\n| comparison | claim | difference | verdict |\n|---|---|---|---|")
    for claim in protocol.CLAIMS:
        first, second = (np.array([seed[claim.measure] for seed in results[arm]]) for arm in claim[:2])
        cells = [f"{claim.first} − {claim.second}", f"{claim.measure}: {claim.expected}", shown(first - second)]
        print(f"| {' | '.join(cells)} | {verdict(claim.expected, first, second)} |")
    draw(arms, folder / "study.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
