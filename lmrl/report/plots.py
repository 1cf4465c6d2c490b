"""The report's plots, drawn with Matplotlib."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from lmrl.errors import printable
from lmrl.evaluation.origin import name_set
from lmrl.files.jsonl import Record
from lmrl.report.runs import Run, sampled_tokens
from lmrl.report.seeds import band, bounded, is_share
from lmrl.report.tables import BASELINE_NAMES

Arms = Mapping[str, Sequence[Run]]
Series = dict[float, float]

CURVES = {
    "reward_mean": "Reward",
    "entropy": "Entropy (nats a token)",
    "kl": "KL from the initial model (nats a token)",
    "teacher_kl": "KL from the teacher (nats a token)",
    "response_tokens_mean": "Response length (tokens)",
    "grad_norm": "Gradient norm",
    "truncated_share": "Share of responses cut off",
    "turns_mean": "Turns in an episode",
    "lr": "Learning rate",
    "logprob_gap": "logprob_gap (sampler against learner)",
}
_MOST_ENV_CURVES = 36
_PHASES = ("sample", "learn", "sync", "evaluate")


def training_plots(arms: Arms) -> dict[str, str]:
    """Images by title. A plot for which no run has numbers is left out."""
    plots: dict[str, Callable[[Axes], None]] = {}
    runs = [run for seeds in arms.values() for run in seeds]
    for key, title in CURVES.items():
        if any(series(run.metrics, key) for run in runs):
            plots[title] = partial(draw_bands, arms=arms, values=partial(_metric, key), key=key)
    for key in _env_keys(runs)[:_MOST_ENV_CURVES]:
        plots[key] = partial(draw_bands, arms=arms, values=partial(_metric, key))
    if any(series(run.metrics, "seconds") for run in runs):
        plots["Seconds an iteration, by phase"] = lambda axes: _phases(axes, arms)
    rows = [row for run in runs for row in run.evaluations]
    accuracies: dict[str, Callable[[Run], Series]] = {}
    for name in dict.fromkeys(row["set"] for row in rows):
        title = name_set(name, [row for row in rows if row["set"] == name])
        accuracies[f"pass@1 on {title}"] = partial(_pass_at_1, name)
    accuracies = {title: accuracy for title, accuracy in accuracies.items() if any(map(accuracy, runs))}
    for title, accuracy in accuracies.items():
        plots[title] = partial(draw_bands, arms=arms, values=accuracy, key="pass@1")
    if any(series(run.metrics, "kl") for run in runs):
        for title, accuracy in (accuracies | {"Reward": partial(_metric, "reward_mean")}).items():
            plots[f"{title} against KL"] = partial(_against_kl, arms=arms, accuracy=accuracy)
    return {title: _image(draw) for title, draw in plots.items()}


def _env_keys(runs: Sequence[Run]) -> list[str]:
    """The environment's metrics, with rewards first. A counter that is 0 throughout needs no curve."""
    rows = [row for run in runs for row in run.metrics]
    keys = dict.fromkeys(key for row in rows for key in row if key.startswith("env/"))
    rewards = [key for key in keys if key.endswith("/reward") or key.startswith("env/reward/")]
    return rewards + [key for key in keys if key not in rewards and any(row.get(key) for row in rows)]


def probe_plots(rows: Sequence[Record], summary: Record | None) -> dict[str, str]:
    images = {}
    norms = [row["grad_norm_sq"] for row in rows]
    colours = [f"C{row.get('problem', 0) % 10}" for row in rows]
    predictors: dict[str, list] = {
        "length": [sampled_tokens(row) for row in rows],
        "logit norm": [row.get("logit_norm_sq") for row in rows],
    }
    for name, values in predictors.items():

        def scatter(axes: Axes, name: str = name, values: list = values) -> None:
            axes.scatter(values, norms, c=colours, s=7, alpha=0.6, linewidths=0, rasterized=True)
            axes.set(xscale="log", yscale="log", xlabel=name, ylabel="squared gradient norm")
            axes.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))  # The default's labels overlap.
            axes.xaxis.set_major_formatter("{x:g}")

        if rows and None not in values:
            images[f"Gradient norm against {name}, coloured by prompt"] = _image(scatter)
    if summary:
        images["Variance relative to leave-one-out, with 95% intervals"] = _image(lambda axes: _ratios(axes, summary))
    return images


def series(rows: Sequence[Record], key: str, by: str = "iteration") -> Series:
    return {row[by]: row[key] for row in rows if isinstance(row.get(key), int | float)}


def _metric(key: str, run: Run) -> Series:
    return series(run.metrics, key)


def _pass_at_1(name: str, run: Run) -> Series:
    return series([row for row in run.evaluations if row["set"] == name], "pass@1")


def draw_bands(axes: Axes, arms: Arms, values: Callable[[Run], Series], key: str = "") -> None:
    """The mean over an arm's seeds, in a band: its 95% interval from three seeds on, and else their range.

    If `key` names a share, such as pass@1, the band stays between 0 and 1.
    """
    for number, (label, seeds) in enumerate(arms.items()):
        each = [values(run) for run in seeds]
        steps = sorted({step for one in each for step in one})
        if steps:
            table = np.array([[one.get(step, np.nan) for step in steps] for one in each], float)
            style = {"color": f"C{number % 10}", "marker": "." if len(steps) < 30 else "", "linewidth": 1.2}
            axes.plot(steps, np.nanmean(table, 0), label=_literal(label), **style)  # type: ignore[arg-type]
            bands = [band(column[~np.isnan(column)].tolist()) for column in table.T]
            if is_share(key):
                bands = [bounded(interval, key) for interval in bands]
            low, high = np.array(bands).T
            axes.fill_between(steps, low, high, color=f"C{number % 10}", alpha=0.15, linewidth=0)
    axes.set_xlabel("iteration")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _against_kl(axes: Axes, arms: Arms, accuracy: Callable[[Run], Series]) -> None:
    for number, (label, seeds) in enumerate(arms.items()):
        points = []
        for run in (run for run in seeds if series(run.metrics, "kl")):
            kl = {0: 0.0} | series(run.metrics, "kl")
            points += [(kl[step], value) for step, value in accuracy(run).items() if step in kl]
        if points:
            x, y = zip(*points, strict=True)
            axes.scatter(x, y, s=10, alpha=0.6, color=f"C{number % 10}", label=_literal(label))
    axes.set_xlabel(CURVES["kl"])


def _phases(axes: Axes, arms: Arms) -> None:
    def mean(seeds: Sequence[Run], key: str) -> float:
        return float(np.mean([row.get(key) or 0 for run in seeds for row in run.metrics] or [0]))

    parts = {phase: np.array([mean(seeds, f"seconds_{phase}") for seeds in arms.values()]) for phase in _PHASES}
    parts["other"] = np.array([mean(seeds, "seconds") for seeds in arms.values()]) - sum(parts.values())
    start = np.zeros(len(arms))
    for phase, seconds in parts.items():
        axes.barh(range(len(arms)), seconds, height=0.5, left=start, label=phase)
        start += seconds
    axes.set_yticks(range(len(arms)), [_literal(label[:32]) for label in arms], fontsize=7)
    axes.set(xlabel="seconds", ylim=(len(arms), -1))


def _ratios(axes: Axes, summary: Record) -> None:
    names = [name for name in summary["baselines"] if name != "none"]
    trained = ("error", "as trained, with its bias²")
    if "error" in summary["baselines"]["opo"]:
        trained = trained
    else:
        trained = ("ratio_as_trained", "as trained, ÷ shrinkage²")
    for shift, key, label in ((-0.12, "ratio", "held out"), (0.12, *trained)):
        figures = [summary["baselines"][name] for name in names]
        places = np.arange(len(names)) + shift
        (points,) = axes.plot(np.array([f[key] for f in figures], float), places, "o", label=label)
        ends = np.array([f[f"{key}_interval"] or [np.nan] * 2 for f in figures])
        axes.hlines(places, *ends.T, color=points.get_color())
    axes.axvline(1, color="grey", linewidth=0.8)
    axes.set_yticks(range(len(names)), [BASELINE_NAMES[name] for name in names])


def _literal(label: str) -> str:
    """Matplotlib reads text between dollar signs as a formula, and hides a label that starts with an underscore."""
    return " " + printable(label).replace("$", r"\$")


def _image(draw: Callable[[Axes], None]) -> str:
    figure = Figure(figsize=(5.2, 3.7), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.2)
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # About glyphs that the font lacks.
        draw(axes)
        if axes.get_legend_handles_labels()[0]:
            labels = axes.get_legend_handles_labels()[1]
            figure.legend(
                loc="outside lower center", ncols=max(1, 70 // (max(map(len, labels)) + 6)), fontsize=8, frameon=False
            )
        figure.savefig(buffer, format="svg", dpi=200, metadata=dict.fromkeys(["Date", "Creator"]))
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
