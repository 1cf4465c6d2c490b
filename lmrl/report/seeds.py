"""Compares arms over their seeds: each arm's mean with a t interval, and differences that are paired by seed."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean, stdev

from scipy import optimize, stats

from lmrl.errors import UserError
from lmrl.evaluation import origin
from lmrl.files.jsonl import Record
from lmrl.report.runs import Run, check_seeds, named_arms
from lmrl.report.tables import Table, cell
from lmrl.storage.run_folder import RunFolder

_POWER = 0.8
_FEWEST_FOR_A_VERDICT = 3
"""The spread of two seeds is often near 0 by chance, above all with few problems."""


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
    """For each evaluation set, the `arms` at their last evaluation, their `differences` from the first, and `notes`.

    Raises `NotComparable` if an arm's runs differ in more than their seed, or if the arms had other problems.
    """
    arms = named_arms([run for run in runs if run.config or run.evaluations])
    for seeds in arms.values():
        check_seeds(seeds)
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
    of_arms = {name: row["origin"] for name, by_seed in last.items() for row in by_seed.values()}
    origin.require_equal(of_arms, origin.PROBLEMS, f"Arms can be compared on {of_set} only if it is the same for all.")
    origins = [row["origin"] for row in rows]
    notes += origin.list_caveats(origins)
    iterations = sorted({row["iteration"] for row in rows})
    if len(iterations) > 1:
        notes.append(f"The last evaluations are of different iterations, from {iterations[0]} to {iterations[-1]}.")
    skipped = sum(row.get("skipped_problems", 0) for row in rows)
    if skipped:
        notes.append(f"These evaluations skipped {skipped} problems in all, so they rest on fewer than were asked for.")
    values = {name: {seed: row[metric] for seed, row in by_seed.items()} for name, by_seed in last.items()}
    first, *later = values
    return {
        "title": origin.name_set(of_set, origins),
        "metric": metric,
        "arms": [_arm(name, list(by_seed.values()), metric) for name, by_seed in last.items()],
        "differences": [{"name": name} | _difference(values[first], values[name]) for name in later],
        "notes": notes,
    }


def _last_evaluations(runs: Sequence[Run], of_set: str, notes: list[str]) -> dict[object, Record]:
    """By seed. A run counts only if it has got as far as the others, or if `run.patience` has ended it."""
    last = {run.name: row for run in runs for row in run.evaluations if row["set"] == of_set and row.get("problems")}
    furthest = max((row["iteration"] for row in last.values()), default=0)
    longest = max(run.config.get("run.iterations", 0) for run in runs)
    by_seed: dict[object, Record] = {}
    behind = []
    for run in runs:
        row = last.get(run.name)
        seed = run.config.get("debugging.seed", run.name)
        is_finished = RunFolder(run.folder).model.is_dir() and run.config.get("run.iterations", 0) == longest
        is_finished = is_finished and (run.config.get("run.patience") or run.last_iteration >= longest)
        if not row or not (is_finished or row["iteration"] == furthest > 0):
            behind.append(run.name)
        elif seed in by_seed:
            notes.append(f"{run.name} is left out, since it repeats the seed {seed}.")
        else:
            by_seed[seed] = row | {"origin": origin.origin_in(row) | {"last_iteration": run.last_iteration}}
    if behind:
        notes.append(f"Runs that have not reached the last evaluation are left out: {', '.join(behind)}.")
    return by_seed


def _arm(name: str, rows: Sequence[Record], metric: str) -> Record:
    pass_at_k = [key for row in rows for key in row if key.startswith("pass@")]
    keys = dict.fromkeys(["pass@1", "reward_mean", *pass_at_k, metric])
    known = [key for key in keys if rows and all(row.get(key) is not None for row in rows)]
    means = keys | {key: fmean(row[key] for row in rows) for key in known}
    interval = t_interval([row[metric] for row in rows])
    spread: Record = {"interval": None, "margin": None}
    if interval:
        spread = {"interval": bounded(interval, metric), "margin": (interval[1] - interval[0]) / 2}
    return {"name": name, "seeds": len(rows), **means, **spread}


def _difference(first: Mapping[object, float], second: Mapping[object, float]) -> Record:
    """`detectable` is the smallest true difference that so many seeds would show four times in five."""
    paired = [second[seed] - first[seed] for seed in first if seed in second]
    found: Record = {"seeds": len(paired), "paired": True, "difference": None, "interval": None, "detectable": None}
    found["beyond_chance"] = None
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
    found |= {"difference": difference, "interval": [difference - half, difference + half]}
    if half > 1e-9:
        found["detectable"] = _detectable_effect(degrees) * error
        if found["seeds"] >= _FEWEST_FOR_A_VERDICT:
            found["beyond_chance"] = abs(difference) > half
    return found


def _detectable_effect(degrees: float) -> float:
    """Returns the true difference, in standard errors, at which the two-sided t test has the wanted power."""
    critical = stats.t.ppf(0.975, degrees)

    def excess_power(effect: float) -> float:
        return stats.nct.sf(critical, degrees, effect) + stats.nct.sf(critical, degrees, -effect) - _POWER

    return float(optimize.brentq(excess_power, 0, 2 * critical))


def why_no_verdict(difference: Record) -> str | None:
    """Says why a difference cannot be told from chance, or returns None if it can."""
    if difference["beyond_chance"] is not None:
        return None
    if difference["difference"] is None:
        return "Too few seeds were evaluated."
    if not difference["interval"]:
        return "One seed cannot tell a difference from chance."
    if difference["detectable"] is None:
        return "All seeds give the same difference, so an interval would be too narrow to trust."
    return "Two seeds are too few to tell a difference from chance."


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
            sentences.append(f"{pair}: {why_no_verdict(each)}")
            continue
        text = f"{pair}: {scale * each['difference']:+{form}}{unit}"
        if each["detectable"] is None:
            sentences.append(f"{text}. {why_no_verdict(each)}")
            continue
        low, high = (scale * end for end in each["interval"])
        if each["paired"]:
            how = "paired by seed"
        else:
            how = "not paired, since the seeds differ"
        verdict = "That is beyond chance." if each["beyond_chance"] else "That is within chance."
        text += f" (95% interval {low:+{form}} to {high:+{form}}, {how}). {why_no_verdict(each) or verdict}"
        sentences.append(
            f"{text} With {each['seeds']} seeds, a true difference of {scale * each['detectable']:{form}}{unit} would "
            f"show {_POWER:.0%} of the time, and a smaller one is easily missed."
        )
    return sentences + comparison["notes"]
