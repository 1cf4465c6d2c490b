"""Compares two evaluations of the same problems, and separates finishing a response from getting it right."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean, stdev
from typing import NamedTuple

from lmrl.env_api.info import ANSWER
from lmrl.errors import UserError
from lmrl.evaluation import origin
from lmrl.evaluation.accuracy import WHY_NO_ACCURACY
from lmrl.evaluation.records import right_in, teacher_kl_figure
from lmrl.evaluation.saved import SavedEvaluation, evaluations_in, evaluations_of_run
from lmrl.files.jsonl import Record

_EXAMPLES = 5


class _Outcome(NamedTuple):
    """How one model did on one problem."""

    responses: list[str]
    rewards: list[float]
    finished: list[bool]
    right: list[bool]


def compare_paths(before: Path, after: Path | None = None) -> dict[str, Record]:
    """A comparison for each set: of the last evaluations in two places, or of the first and last in one."""
    first = evaluations_in(before)
    if after is None:
        pairs = {name: (saved[0], saved[-1]) for name, saved in first.items() if len(saved) > 1}
        if not pairs:
            raise UserError(
                f"{before} holds only one evaluation. Name a second one, or train with evaluation.at_start=true."
            )
    else:
        second = evaluations_in(after)
        if len(first) == len(second) == 1:  # Then their names do not matter.
            first = dict(zip(second, first.values(), strict=True))
        pairs = {name: (first[name][-1], second[name][-1]) for name in first if name in second}
        if not pairs:
            raise UserError(
                f"The two evaluations have no set in common: {before} has {', '.join(first)}, and {after} has "
                f"{', '.join(second)}."
            )
    comparisons = {}
    for name, (old, new) in pairs.items():
        old.check()
        new.check()
        comparison = compare(old, new)
        if comparison is None:
            raise UserError(
                f"{old.files[0]} and {new.files[0]} have no problem in common. Problems are paired by their whole "
                "prompt, so both evaluations need the same data and the same instruction. `lmrl eval --env RUN` "
                "prompts any model as that run did."
            )
        comparisons[name] = comparison if after is None else comparison | {"labels": ["before", "after"]}
    return comparisons


def compare_run(folder: Path) -> dict[str, Record]:
    """The first against the last evaluation, for each set of a run where that is possible."""
    sets = evaluations_of_run(folder)
    comparisons = {name: compare(saved[0], saved[-1]) for name, saved in sets.items() if len(saved) > 1}
    return {name: comparison for name, comparison in comparisons.items() if comparison}


def compare(before: SavedEvaluation, after: SavedEvaluation) -> Record | None:
    """The figures of `lmrl compare`, over the problems that both have; None if there are none."""
    both = before.records(), after.records()
    shared = [key for key in both[0] if key in both[1]]
    if not shared:
        return None
    records = [[side[key] for key in shared] for side in both]
    names_answers = any(ANSWER in info for side in records for record in side for info in record["infos"])
    old, new = ([_outcome(record, names_answers) for record in side] for side in records)
    origins = [*before.origins, *after.origins]
    figures: Record = {
        "labels": [before.label, after.label],
        "models": [side.origins[-1].get("model") for side in (before, after)],
        "problems": len(shared),
        "is_training_data": origin.is_training_data(origins),
        "caveats": origin.list_caveats(origins),
        "unpaired_problems": len(both[0]) + len(both[1]) - 2 * len(shared),
        "skipped_problems": [before.skipped(), after.skipped()],
        "finished": [fmean(fmean(outcome.finished) for outcome in side) for side in (old, new)],
        "reward_mean": [fmean(fmean(outcome.rewards) for outcome in side) for side in (old, new)],
    }
    if all(with_teacher := [teacher_kl_figure(side) for side in records]):
        figures["teacher_kl"] = [each["teacher_kl"] for each in with_teacher]
    if any(right_in(record) is None for side in records for record in side):
        undefined = {"pass@1": [None, None], "right_when_finished": [None, None], "difference": None, "interval": None}
        return figures | undefined | {"gained": [], "lost": [], "why_no_accuracy": WHY_NO_ACCURACY}
    problems = [{"problem": key[0], "source_row": both[1][key]["source_row"]} for key in shared]
    return figures | _accuracy(old, new, figures["finished"]) | _changes(problems, old, new)


def tabulate(rows: Mapping[str, Mapping[str, SavedEvaluation]]) -> tuple[dict[str, Record], list[str]]:
    """Takes each row's evaluations by set, and returns their figures and the caveats. Raises if a column is mixed."""
    figures: dict[str, Record] = {label: {} for label in rows}
    caveats = []
    for name in dict.fromkeys(name for by_set in rows.values() for name in by_set):
        column = {label: by_set[name] for label, by_set in rows.items() if name in by_set}
        _check_column(column)
        origins = [made_by for evaluation in column.values() for made_by in evaluation.origins]
        caveats += [f"{name}: {caveat}" for caveat in origin.list_caveats(origins)]
        for label, evaluation in column.items():
            figures[label][origin.name_set(name, origins)] = evaluation.pass_at_k()
    return figures, caveats


def _check_column(column: Mapping[str, SavedEvaluation]) -> None:
    remedy = "Their figures cannot stand in one column. Evaluate all models in the same way."
    for evaluation in column.values():
        evaluation.check()
    origins = {label: evaluation.origins[0] for label, evaluation in column.items()}
    origin.require_equal(origins, origin.OF_A_COLUMN, remedy)
    if all("reward_code" in made_by for made_by in origins.values()):
        return
    # An earlier release recorded too little, so the responses must show that the problems were the same.
    problems = {label: evaluation.records().keys() for label, evaluation in column.items()}
    of_all = set().union(*problems.values())
    for label, evaluation in column.items():
        if len(problems[label]) + evaluation.skipped() < len(of_all):
            raise origin.NotComparable(
                f"{label} has {len(problems[label])} of the {len(of_all)} problems of {', '.join(column)}. {remedy}"
            )


def paired_interval(differences: Sequence[float]) -> list[float]:
    """95% for the mean of per-problem differences in [−1, 1]: Student's t, with the problems as the sample."""
    from scipy.stats import t  # Slow to import.

    count = len(differences)
    mean = fmean(differences)
    if len(set(differences)) > 1:
        half = float(t.ppf(0.975, count - 1)) * stdev(differences) / math.sqrt(count)
    else:
        half = 3 / count  # The rule of three: so many problems could differ although none was seen to.
    return [max(-1.0, mean - half), min(1.0, mean + half)]


def _outcome(record: Record, names_answers: bool) -> _Outcome:
    """A reward that extracts answers says whether there is one. With any other, a response must only have text."""
    right = right_in(record) or [False] * len(record["rewards"])
    finished = []
    for response, info, cut_off, ok in zip(
        record["responses"], record["infos"], record["truncated"], right, strict=True
    ):
        if names_answers:
            has_answer = info.get(ANSWER) is not None
        else:
            has_answer = bool(response.strip())
        finished.append((has_answer or ok) and not cut_off)
    return _Outcome(record["responses"], record["rewards"], finished, right)


def _accuracy(old: list[_Outcome], new: list[_Outcome], finished: Sequence[float]) -> Record:
    differences = [fmean(b.right) - fmean(a.right) for a, b in zip(old, new, strict=True)]
    when_finished = [_right_share_among(side, finished=True) for side in (old, new)]
    # What the gain would be if responses finished as often as they now do, and were right as often as before.
    when_cut_off = _right_share_among(old, finished=False) or 0.0
    if when_finished[0] is not None:
        known = when_finished[0]
    else:
        known = when_finished[1] or 0.0
    return {
        "pass@1": [fmean(fmean(outcome.right) for outcome in side) for side in (old, new)],
        "right_when_finished": when_finished,
        "difference": fmean(differences),
        "interval": paired_interval(differences),
        "difference_from_finishing": (finished[1] - finished[0]) * (known - when_cut_off),
    }


def _right_share_among(outcomes: list[_Outcome], finished: bool) -> float | None:
    """Among the finished responses, or the others. Each problem has the same weight, as in pass@1."""
    total = right = 0.0
    for outcome in outcomes:
        among = [ok for ok, done in zip(outcome.right, outcome.finished, strict=True) if done == finished]
        total += len(among) / len(outcome.right)
        right += sum(among) / len(outcome.right)
    return right / total if total else None


def _changes(problems: list[Record], old: list[_Outcome], new: list[_Outcome]) -> Record:
    """How many problems are solved more often and less often, and those that changed the most."""
    changed: dict[str, list[Record]] = {"gained": [], "lost": []}
    for problem, a, b in zip(problems, old, new, strict=True):
        change = fmean(b.right) - fmean(a.right)
        if change:
            before = a.responses[a.right.index(change < 0)]
            after = b.responses[b.right.index(change > 0)]
            example = problem | {"change": change, "before": before, "after": after}
            changed["gained" if change > 0 else "lost"].append(example)
    figures: Record = {}
    for kind, examples in changed.items():
        figures[f"problems_{kind}"] = len(examples)
        figures[kind] = sorted(examples, key=lambda example: -abs(example["change"]))[:_EXAMPLES]
    return figures
