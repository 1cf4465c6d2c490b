"""One record for each evaluated problem, and the figures over a set of them."""

import math
from collections.abc import Iterable, Sequence
from statistics import fmean

from lmrl.env_api.info import ANSWER, ANSWER_KEY, REFUSED, RETRIED, declared_keys
from lmrl.evaluation.accuracy import WHY_NO_ACCURACY, interval, majority_vote, pass_at_k, right_responses
from lmrl.evaluation.diversity import rep_5, self_bleu
from lmrl.files.jsonl import Record
from lmrl.types import Group, Skipped


def record_of(outcome: Group | Skipped) -> Record:
    if isinstance(outcome, Skipped):
        return {"position": outcome.request.position, "skipped": outcome.message, "cause": outcome.counter}
    episodes = outcome.episodes
    return {
        "position": outcome.request.position,
        "problem": outcome.prompt,
        **({"pictures": outcome.pictures.digest, "source_row": outcome.source_row} if outcome.pictures else {}),
        "answers": outcome.answer,
        "responses": [episode.response for episode in episodes],
        "rewards": [episode.reward for episode in episodes],
        "tokens": [episode.length for episode in episodes],
        "truncated": [episode.truncated for episode in episodes],
        "starts_in_thinking": outcome.starts_in_thinking,
        "infos": [episode.info for episode in episodes],
        **({"replaced_characters": outcome.replaced_characters} if outcome.replaced_characters else {}),
        **({"dialogues": [episode.dialogue() for episode in episodes]} if episodes[0].turns else {}),
    }


def info_means(infos: Iterable[Record]) -> dict[str, float]:
    infos = list(infos)
    values: dict[str, list[float]] = {}
    for info in infos:
        for name, value in info.items():
            if isinstance(value, int | float):
                values.setdefault(name, []).append(value)
    counts = {name: len(infos) if REFUSED in name or RETRIED in name else len(each) for name, each in values.items()}
    return {name: math.fsum(each) / counts[name] for name, each in values.items()}


def right_in(record: Record) -> list[bool] | None:
    """Which of a record's responses are right; None if its reward cannot tell."""
    return right_responses(record["rewards"], record.get("infos", ()))


def default_ks(samples: int) -> list[int]:
    return sorted({2**power for power in range(samples.bit_length())} | {samples})


def summarise(records: Sequence[Record], ks: Sequence[int] | None = None) -> Record:
    """Each figure is a mean over problems, or None where it is undefined."""
    skipped = sum("skipped" in record for record in records)
    records = [record for record in records if "skipped" not in record]
    samples = min((len(record["rewards"]) for record in records), default=0)
    figures: Record = {"problems": len(records), "samples": samples, "skipped_problems": skipped}
    if not records:
        return figures | {"pass@1": None}
    infos = [info for record in records for info in record["infos"]]
    return figures | {
        **accuracy_figures(records, ks or default_ks(samples)),
        "reward_mean": fmean(fmean(record["rewards"]) for record in records),
        "rep_5": _mean(_mean(map(rep_5, record["responses"])) for record in records),
        "self_bleu": _mean(self_bleu(record["responses"]) for record in records),
        "response_words_mean": fmean(fmean(len(text.split()) for text in record["responses"]) for record in records),
        "response_tokens_mean": _mean(_mean(record.get("tokens", ())) for record in records),
        "truncated_share": _mean(_mean(record.get("truncated", ())) for record in records),
        "replaced_characters": sum(record.get("replaced_characters", 0) for record in records),
        **teacher_kl_figure(records),
        **_declared_figures(infos),
        **{f"env/{name}": mean for name, mean in info_means(infos).items()},
    }


def teacher_kl_figure(records: Sequence[Record]) -> Record:
    """A mean over tokens, like the training metric. It is left out unless a teacher has scored every record."""
    if not all(record.get("teacher_log_ratios") and record.get("tokens") for record in records):
        return {}
    log_ratio, tokens = (sum(sum(record[key]) for record in records) for key in ("teacher_log_ratios", "tokens"))
    return {"teacher_kl": log_ratio / tokens}


def _declared_figures(infos: Sequence[Record]) -> Record:
    figures: Record = {}
    for key in declared_keys():
        if key.figure and key.failure:
            figures[key.figure] = sum(info.get(key.name, 0) for info in infos)
        elif key.figure:
            figures[key.figure] = _mean(info.get(key.name) for info in infos)
    return figures


def accuracy_figures(records: Sequence[Record], ks: Sequence[int]) -> Record:
    right = [oks for oks in map(right_in, records) if oks is not None]
    if len(right) < len(records):
        undefined = dict.fromkeys([*(f"pass@{k}" for k in ks), "majority"])
        return undefined | {"intervals": {}, "why_no_accuracy": WHY_NO_ACCURACY}
    passes = {f"pass@{k}": [pass_at_k(len(oks), sum(oks), k) for oks in right] for k in ks}
    votes = [[info.get(ANSWER_KEY, info.get(ANSWER)) for info in record["infos"]] for record in records]
    has_votes = any(vote is not None for of_problem in votes for vote in of_problem)
    return {
        **{name: fmean(scores) for name, scores in passes.items()},
        "majority": fmean(map(majority_vote, votes, right)) if has_votes else None,
        "intervals": {name: interval(scores) for name, scores in passes.items()},
    }


def averaged(runs: Sequence[Sequence[Record]], each: Sequence[Record]) -> Record:
    """Over several checkpoints on the same problems: the mean of their figures, as in the paper's tables."""
    numeric = [name for name, value in each[0].items() if not isinstance(value, dict | str)]
    figures = each[0] | {name: _mean(of_run.get(name) for of_run in each) for name in numeric}
    # Checkpoints share the problems, so a problem's scores are averaged before the interval is taken.
    by_problem: dict[int, list[list[bool]]] = {}
    for record in (record for records in runs for record in records if "skipped" not in record):
        by_problem.setdefault(record["position"], []).append(right_in(record) or [False] * len(record["rewards"]))
    intervals = {}
    for name in each[0].get("intervals", ()):
        k = int(name.removeprefix("pass@"))
        scores = [[pass_at_k(len(oks), sum(oks), k) for oks in of_problem] for of_problem in by_problem.values()]
        intervals[name] = interval([fmean(of_problem) for of_problem in scores])
    counts = {name: min(of_run[name] for of_run in each) for name in ("problems", "samples")}
    failures = [key.figure for key in declared_keys() if key.figure and key.failure]
    totals = {name: sum(of_run.get(name, 0) for of_run in each) for name in failures}
    return figures | counts | totals | {"intervals": intervals}


def _mean(values: Iterable[float | None]) -> float | None:
    defined = [value for value in values if value is not None]
    return fmean(defined) if defined else None
