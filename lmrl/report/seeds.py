"""Compares arms over their seeds: each arm's mean with a t interval, and differences that are paired by seed."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean, stdev

from scipy import stats

from lmrl.errors import UserError
from lmrl.files.jsonl import Record
from lmrl.report.runs import Run, named_arms
from lmrl.report.tables import Table, cell

_POWER = 0.8


def t_interval(values: Sequence[float]) -> list[float] | None:
    """95% for the mean. One value gives none."""
    if len(values) < 2:
        return None
    half = float(stats.t.ppf(0.975, len(values) - 1)) * stdev(values) / math.sqrt(len(values))
    return [fmean(values) - half, fmean(values) + half]


def band(values: Sequence[float]) -> list[float]:
    """What a report draws around a mean. The interval of two seeds would be too wide to read, so they give a range."""
    return (t_interval(values) if len(values) > 2 else None) or [min(values), max(values)]


def is_share(key: str) -> bool:
    """Whether this figure of an evaluation lies between 0 and 1, and is shown in percent."""
    return key.startswith("pass@") or key.endswith("_share") or key == "majority"


def bounded(interval: list[float], key: str) -> list[float]:
    """With few seeds, an interval reaches beyond the values that this figure of an evaluation can have."""
    if key.startswith(("reward", "env/", "teacher_kl")):
        return interval
    low, high = interval
    return [max(low, 0.0), min(high, 1.0) if is_share(key) else high]


def compare_arms(runs: Sequence[Run], metric: str | None = None) -> dict[str, Record]:
    """For each evaluation set, the `arms` at their last evaluation, their `differences` from the first, and `notes`."""
    arms = named_arms([run for run in runs if run.config or run.evaluations])
    sets = dict.fromkeys(row["set"] for run in runs for row in run.evaluations)
    comparisons = {name: _compare(arms, name, metric) for name in sets}
    if metric and comparisons and all(each["metric"] != metric for each in comparisons.values()):
        known = dict.fromkeys(key for run in runs for row in run.evaluations for key in _figures_in(row))
        raise UserError(f"No evaluation set has {metric!r} in every run. The runs have {', '.join(known)}.")
    return comparisons


def _figures_in(row: Record) -> list[str]:
    return [key for key, value in row.items() if isinstance(value, int | float)]


def _compare(arms: Mapping[str, Sequence[Run]], of_set: str, wanted: str | None) -> Record:
    notes: list[str] = []
    last = {name: _last_evaluations(runs, of_set, notes) for name, runs in arms.items()}
    rows = [row for by_seed in last.values() for row in by_seed.values()]
    in_all = (key for key in (wanted, "pass@1") if key and all(key in _figures_in(row) for row in rows))
    metric = next(in_all, "reward_mean")
    if wanted and metric != wanted:
        notes.append(f"Not every run has {wanted} for {of_set}, so that set is compared by {metric}.")
    if len({row["iteration"] for row in rows}) > 1:
        notes.append("The last evaluations are not all of the same iteration.")
    skipped = sum(row.get("skipped_problems", 0) for row in rows)
    if skipped:
        notes.append(f"These evaluations skipped {skipped} problems in all, so they rest on fewer than were asked for.")
    values = {name: {seed: row[metric] for seed, row in by_seed.items()} for name, by_seed in last.items()}
    first, *later = values
    return {
        "metric": metric,
        "arms": [_arm(name, list(by_seed.values()), metric) for name, by_seed in last.items()],
        "differences": [{"name": name} | _difference(values[first], values[name]) for name in later],
        "notes": notes,
    }


def _last_evaluations(runs: Sequence[Run], of_set: str, notes: list[str]) -> dict[object, Record]:
    """By seed. A run that has failed or is still going counts only if it has got as far as the others."""
    last = {run.name: row for run in runs for row in run.evaluations if row["set"] == of_set and row.get("problems")}
    furthest = max((row["iteration"] for row in last.values()), default=0)
    by_seed: dict[object, Record] = {}
    behind = []
    for run in runs:
        row = last.get(run.name)
        seed = run.config.get("debugging.seed", run.name)
        is_finished = (run.folder / "model").is_dir()
        if not row or not (is_finished or row["iteration"] == furthest > 0):
            behind.append(run.name)
        elif by_seed.setdefault(seed, row) is not row:
            notes.append(f"{run.name} is left out, since it repeats the seed {seed}.")
    if behind:
        notes.append(f"Runs that have not reached the last evaluation are left out: {', '.join(behind)}.")
    return by_seed


def _arm(name: str, rows: Sequence[Record], metric: str) -> Record:
    pass_at_k = [key for row in rows for key in row if key.startswith("pass@")]
    keys = dict.fromkeys(["pass@1", "reward_mean", *pass_at_k, metric])
    known = [key for key in keys if rows and all(row.get(key) is not None for row in rows)]
    means = keys | {key: fmean(row[key] for row in rows) for key in known}
    interval = t_interval([row[metric] for row in rows])
    return {"name": name, "seeds": len(rows), **means, "interval": interval and bounded(interval, metric)}


def _difference(first: Mapping[object, float], second: Mapping[object, float]) -> Record:
    """`detectable` is the smallest true difference that so many seeds would show four times in five."""
    paired = [second[seed] - first[seed] for seed in first if seed in second]
    found: Record = {"seeds": len(paired), "paired": True, "difference": None, "interval": None, "detectable": None}
    if len(paired) > 1:
        difference = fmean(paired)
        error = stdev(paired) / math.sqrt(len(paired))
        degrees = len(paired) - 1.0
    elif min(len(first), len(second)) > 1:  # Arms with other seeds get Welch's interval.
        variances = [(stdev(arm.values()) ** 2 / len(arm), len(arm) - 1) for arm in (first, second)]
        difference = fmean(second.values()) - fmean(first.values())
        error = math.sqrt(sum(v for v, _ in variances))
        degrees = error**4 / sum(v**2 / n for v, n in variances) if error else 1.0
        found |= {"seeds": min(len(first), len(second)), "paired": False}
    else:
        return found | {"difference": paired[0] if paired else None}
    half = float(stats.t.ppf(0.975, degrees)) * error
    detectable = half + float(stats.t.ppf(_POWER, degrees)) * error
    return found | {
        "difference": difference,
        "interval": [difference - half, difference + half],
        "detectable": detectable,
    }


def arms_table(comparison: Record) -> Table:
    metric = comparison["metric"]
    form = ".1%" if is_share(metric) else ".3f"
    rows = [[arm["name"], str(arm["seeds"]), cell(arm[metric], form, arm["interval"])] for arm in comparison["arms"]]
    return [["arm", "seeds", f"{metric} [95% interval over seeds]"], *rows]


def arms_sentences(comparison: Record) -> list[str]:
    """What each difference means, and then the notes."""
    scale, form, unit = (100, ".1f", " points") if is_share(comparison["metric"]) else (1, ".3f", "")
    sentences = []
    for each in comparison["differences"]:
        pair = f"{each['name']} against {comparison['arms'][0]['name']}"
        if each["difference"] is None:
            sentences.append(f"{pair}: too few of their seeds were evaluated.")
            continue
        text = f"{pair}: {scale * each['difference']:+{form}}{unit}"
        if not each["interval"]:
            sentences.append(f"{text}. One seed cannot tell a difference from chance.")
            continue
        low, high = (scale * end for end in each["interval"])
        if each["paired"]:
            how = "paired by seed"
        else:
            how = "not paired, since the seeds differ"
        verdict = "within chance" if low <= 0 <= high else "beyond chance"
        text += f" (95% interval {low:+{form}} to {high:+{form}}, {how}). That is {verdict}."
        if math.isclose(low, high, abs_tol=1e-9):
            sentences.append(f"{text} But all seeds give the same difference, so the interval is too narrow to trust.")
            continue
        sentences.append(
            f"{text} With {each['seeds']} seeds, a true difference of {scale * each['detectable']:{form}}{unit} would "
            f"show {_POWER:.0%} of the time, and a smaller one is easily missed."
        )
    return sentences + comparison["notes"]
