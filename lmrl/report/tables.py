"""Figures as rows of text, for the terminal and the page alike."""

import math
from collections.abc import Mapping, Sequence

from lmrl.env_api.info import declared_keys
from lmrl.evaluation.origin import name_set
from lmrl.files.jsonl import Record

Table = list[list[str]]

_COLUMNS = {
    "majority": ("majority vote", ".1%"),
    "rep_5": ("Rep-5", ".4f"),
    "self_bleu": ("Self-BLEU", ".4f"),
    "response_words_mean": ("words", ".1f"),
    "response_tokens_mean": ("tokens", ".1f"),
    "truncated_share": ("cut off", ".1%"),
}
BASELINE_NAMES = {
    "none": "no baseline",
    "mean": "group mean",
    "leave_one_out": "leave-one-out",
    "opo": "length (OPO)",
    "logit_norm": "logit norm",
    "exact": "exact norm",
    "otb": "each token (OTB)",
}


def cell(value: float | None, form: str, interval: Sequence[float] | None = None) -> str:
    if value is None:
        return "–"
    return f"{value:{form}}" + (f" [{interval[0]:{form}}, {interval[1]:{form}}]" if interval else "")


def evaluation_table(by_name: Mapping[str, Record]) -> Table:
    ks = sorted({int(key[5:]) for figures in by_name.values() for key in figures if key.startswith("pass@")})
    columns = {"problems": ("problems", ".0f"), "samples": ("samples", ".0f")}
    columns |= {f"pass@{k}": (f"pass@{k}", ".1%") for k in ks} | _COLUMNS
    pairs = [(figures.get("reward_mean") or 0, figures.get("pass@1") or 0) for figures in by_name.values()]
    if not all(math.isclose(*pair) for pair in pairs):  # The reward gives partial credit.
        columns["reward_mean"] = ("mean reward", ".3f")
    failures = {key.figure: f"{key.failure}s" for key in declared_keys() if key.figure and key.failure}
    for name, title in {"skipped_problems": "skipped", **failures}.items():
        if any(figures.get(name) for figures in by_name.values()):
            columns[name] = (title, ".0f")
    rows = [["", *(title for title, _ in columns.values())]]
    for name, figures in by_name.items():
        intervals = figures.get("intervals", {})
        title = name_set(name, [figures])
        rows.append([title, *(cell(figures.get(key), form, intervals.get(key)) for key, (_, form) in columns.items())])
    return rows


def comparison_table(comparison: Record) -> Table:
    """Accuracy before and after, and its two factors: finishing, and being right when finished."""
    figures = {
        "pass@1": ("right (pass@1)", ".1%"),
        "finished": ("finished", ".1%"),
        "right_when_finished": ("right when finished", ".1%"),
        "reward_mean": ("mean reward", ".3f"),
    }
    if any(comparison.get("skipped_problems", ())):
        figures["skipped_problems"] = ("skipped problems", "d")
    if "teacher_kl" in comparison:
        figures["teacher_kl"] = ("teacher_kl", ".3f")
    rows = [[title, *(cell(value, form) for value in comparison[key])] for key, (title, form) in figures.items()]
    return [["", *comparison["labels"]], *rows]


def comparison_summary(comparison: Record) -> str:
    """The difference in accuracy, and what lies behind it, in sentences."""
    if comparison["difference"] is None:
        return " ".join([*comparison["caveats"], comparison["why_no_accuracy"]])
    low, high = comparison["interval"]
    sentences = [
        *comparison["caveats"],
        f"Accuracy changed by {100 * comparison['difference']:+.1f} points "
        f"(95% interval {100 * low:+.1f} to {100 * high:+.1f}, paired by problem).",
    ]
    if low <= 0 <= high:
        sentences.append("That is within chance.")
    from_finishing = comparison["difference_from_finishing"]
    if from_finishing:
        sentences.append(f"Of that, {100 * from_finishing:+.1f} points come from how often responses finish.")
        rest = 100 * (comparison["difference"] - from_finishing)
        sentences.append(f"The other {rest:+.1f} come from the finished responses' answers, or just from their format.")
    gained = comparison["problems_gained"]
    lost = comparison["problems_lost"]
    sentences.append(f"Problems that improved: {gained}. Problems that got worse: {lost}.")
    return " ".join(sentences)


def probe_tables(summary: Record) -> list[Table]:
    def cells(figures: Record, forms: dict[str, str]) -> list[str]:
        return [cell(figures[key], form, figures[f"{key}_interval"]) for key, form in forms.items()]

    predictors = [["predictor of ‖∇ log π‖²", "Pearson", "Spearman", "exponent (1 if proportional)"]]
    for name, figures in summary["predictors"].items():
        forms = dict.fromkeys(["pearson", "spearman", "exponent"], ".2f")
        predictors.append([name.replace("_", " "), *cells(figures, forms)])
    baselines = [["baseline", "variance, held out", "÷ leave-one-out", "shrinkage", "÷ leave-one-out, as trained"]]
    for name, figures in summary["baselines"].items():
        forms = {"variance": ".4g", "ratio": ".3f", "shrinkage": ".3f", "ratio_as_trained": ".3f"}
        baselines.append([BASELINE_NAMES[name], *cells(figures, forms)])
    if "error" not in summary["baselines"]["opo"]:  # An older probe has no bias.
        return [predictors, baselines]
    trained = [["as trained, ÷ leave-one-out", "variance", "bias²", "their sum", "sum ÷ OPO's"]]
    for name, figures in summary["baselines"].items():
        forms = dict.fromkeys(["scaled_variance", "bias", "error", "error_to_opo"], "z.3f")
        trained.append([BASELINE_NAMES[name], *cells(figures, forms)])
    return [predictors, trained, baselines]
