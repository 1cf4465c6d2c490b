"""The study's tables, verdicts and figure: FOLDER [pilot]."""

import json
import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from benchmarks.study import protocol
from benchmarks.study.run import path_of

EVALUATED = {"pass@1": "pass@1", "pass@16": "pass@16", "Rep-5": "rep_5", "Self-BLEU": "self_bleu"}
LEVEL = 0.05 / len(protocol.CLAIMS)


def runs_of(folder: Path, arm: str, lr: float, seeds: list[int]) -> list[dict]:
    return [json.loads(path_of(folder, arm, lr, seed).read_text()) for seed in seeds]


def measures(run: dict) -> dict[str, float]:
    window = np.ones(protocol.WINDOW) / protocol.WINDOW
    accuracy, kl, entropy = (
        np.convolve(run["curves"][key], window, "valid") for key in ("reward_mean", "kl", "entropy")
    )
    values = {name: run["after"][key] for name, key in EVALUATED.items()} | {"KL": kl[-1], "entropy": entropy[-1]}
    reached = np.flatnonzero(accuracy >= protocol.EQUAL_ACCURACY)
    values["KL at equal accuracy"] = kl[reached[0]] if len(reached) else np.nan
    return values | {"pass@16 − pass@1": values["pass@16"] - values["pass@1"]}


def mean_and_margin(values: np.ndarray, level: float) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    return float(values.mean()), float(stats.t.ppf(1 - level / 2, len(values) - 1) * stats.sem(values))


def shown(values: Iterable[float], level: float = 0.05, sign: str = "") -> str:
    array = np.array(list(values))
    if np.isnan(array).mean() > 0.5:
        return "–"
    mean, margin = mean_and_margin(array, level)
    return f"{mean:{sign}.3f} ± {margin:.3f}".replace("-", "−")


def verdict(expected: str, first: np.ndarray, second: np.ndarray) -> str:
    mean, margin = mean_and_margin(first - second, LEVEL)
    bound = f"smaller than {abs(mean) + margin:.2g}"
    if expected == "same":
        band = protocol.SAME_WITHIN * second.mean()
        return "**held**" if abs(mean) + margin < band else "**failed**" if abs(mean) - margin > band else bound
    return bound if abs(mean) <= margin else "**held**" if (mean > 0) == (expected == "higher") else "**failed**"


def print_table(rows: list[list[str]]) -> None:
    print("\n".join(f"| {' | '.join(row)} |" for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]]), end="\n\n")


def by_measure(runs: list[dict]) -> dict[str, np.ndarray]:
    each = [measures(run) for run in runs]
    return {name: np.array([values[name] for values in each]) for name in each[0]}


def draw(arms: dict[str, list[dict]], path: Path) -> None:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    panels = figure.subplots(1, 3)
    for name, runs in arms.items():
        mean = {key: np.mean([run["curves"][key] for run in runs], 0) for key in runs[0]["curves"]}
        panels[0].plot(mean["reward_mean"], linewidth=1)
        panels[1].plot(mean["kl"], mean["reward_mean"], linewidth=1, label=name)
        panels[2].plot(mean["entropy"], linewidth=1)
    for axes, (x, y) in zip(panels, [("batch", "accuracy"), ("KL", "accuracy"), ("batch", "entropy")], strict=True):
        axes.set(xlabel=x, ylabel=y)
    panels[1].legend(fontsize=7)
    figure.savefig(path, dpi=90)


def pilot(folder: Path) -> None:
    """The best rate of each arm, and the differences that the study's seeds would detect four times in five."""
    rows, best = [["arm", *(f"{lr:g}" for lr in protocol.PILOT_RATES), "best"]], {}
    for arm in protocol.ARMS:
        results = {lr: by_measure(runs_of(folder, arm, lr, protocol.PILOT_SEEDS)) for lr in protocol.PILOT_RATES}
        scores = {lr: each["pass@1"].mean() for lr, each in results.items()}
        best[arm] = results[chosen := max(scores, key=scores.__getitem__)]
        rows.append([arm, *(f"{score:.3f}" for score in scores.values()), f"{chosen:g}"])
    print_table(rows)
    seeds, pairs = len(protocol.SEEDS), {claim[:2] for claim in protocol.CLAIMS}
    factor = (stats.t.ppf(1 - LEVEL / 2, seeds - 1) + stats.t.ppf(0.8, seeds - 1)) / seeds**0.5
    for name in best["OPO"]:
        variance = np.nanmean([np.var(best[first][name] - best[second][name], ddof=1) for first, second in pairs])
        print(f"{name}: {factor * variance**0.5:.2g}")


def main(folder: Path) -> None:
    arms = {arm: runs_of(folder, arm, lr, protocol.SEEDS) for arm, lr in protocol.RATES.items()}
    results = {arm: by_measure(runs) for arm, runs in arms.items()}
    columns = [*EVALUATED, "KL", "KL at equal accuracy", "entropy"]
    start = [shown(run["before"][key] for run in arms["OPO"]) for key in EVALUATED.values()]
    rows = [["supervised start", "", *start, "0", "", shown(run["curves"]["entropy"][0] for run in arms["OPO"])]]
    rows += [[arm, f"{protocol.RATES[arm]:g}", *(shown(of[name]) for name in columns)] for arm, of in results.items()]
    print_table([["arm", "lr", *columns], *rows])
    rows = [["comparison", "claim", "difference", "verdict"]]
    for claim in protocol.CLAIMS:
        first, second = (results[arm][claim.measure] for arm in claim[:2])
        left_out = int(np.isnan(first - second).sum())
        difference = shown(first - second, LEVEL, "+") + f" ({left_out} seeds never got there)" * bool(left_out)
        cells = [f"{claim.first} − {claim.second}", f"{claim.measure} {claim.expected}", difference]
        rows.append([*cells, verdict(claim.expected, first, second)])
    print_table(rows)
    shares = {arm: round(float(np.mean([run["threefold_share"] for run in runs])), 2) for arm, runs in arms.items()}
    print(f"Groups whose longest response is at least three times their shortest: {shares}")
    draw(arms, folder / "study.png")


if __name__ == "__main__":
    (pilot if sys.argv[2:] == ["pilot"] else main)(Path(sys.argv[1]))
