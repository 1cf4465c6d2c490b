"""Watches a run's metrics for signs that it is not learning, and says which setting to change.

It reads nothing but the logged rows, so the report finds in a stored run what training said at the time.
"""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from statistics import fmean

from lmrl.env_api.info import AGENT_ERRORS, declared_keys
from lmrl.evaluation.origin import is_same_evaluation, origin_in
from lmrl.files.jsonl import Record

_IN_A_ROW = 3
"""A single batch proves little, so a fault must last for this many."""
_NEARLY_ALL = 0.9
_TIME_TO_IMPROVE = 8
"""The iterations that a run is given to learn to stop, if only some more than half of its responses are cut off."""
_COLLAPSED_ENTROPY = 0.1
"""As a fraction of the entropy in the first iteration."""
_EXPLORING_ENTROPY = 0.04
"""A model that has only settled on a format loses most of its entropy too, but keeps more than this."""
_SUDDEN_SHARE = 0.4
_SUDDEN_ENTROPY = 2.0
"""One update that adds this much to the share of responses that are cut off, or to the entropy, has done damage."""
_IDENTICAL_GROUPS = 0.75
_FREQUENT_TIMEOUTS = 0.1


class HealthMonitor:
    """Is shown each iteration's row and each evaluation in turn. It reports every kind of fault once."""

    def __init__(self) -> None:
        self._rows: list[Record] = []
        self._best: dict[str, Record] = {}
        """By set, the evaluation with the highest pass@1."""
        self.findings: dict[str, str] = {}
        """The message for each kind of fault that was found."""

    @classmethod
    def after(cls, rows: Iterable[Record], evaluations: Sequence[Record]) -> "HealthMonitor":
        """A monitor that has seen a run's `metrics.jsonl` and `evaluation.jsonl`."""
        monitor = cls()
        for row in [{"iteration": 0}, *rows]:
            if row["iteration"]:
                monitor.observe(row)
            for figures in evaluations:
                if figures["iteration"] == row["iteration"]:
                    monitor.observe_evaluation(figures)
        return monitor

    def observe(self, row: Record) -> list[str]:
        """Takes a line of `metrics.jsonl`, and returns the messages for faults that are new."""
        self._rows.append(row)
        checks = [_wrecked, _entropy_collapse, _identical_responses]
        if "_wrecked" not in self.findings and not _wrecked(self._rows):  # These would then name only its symptoms.
            checks[1:1] = [_no_gradient, _cut_off]
        found = {check.__name__: check(self._rows) for check in checks}
        return self._new(found | _timeouts(self._rows) | _failures(self._rows))

    def observe_evaluation(self, figures: Record) -> list[str]:
        """Takes a line of `evaluation.jsonl`, and returns the messages for faults that are new."""
        if figures.get("pass@1") is None:
            return []
        best = self._best.get(figures["set"], figures)
        if not is_same_evaluation(origin_in(best), origin_in(figures)):
            best = figures
        self._best[figures["set"]] = best
        if figures["pass@1"] > best["pass@1"]:
            self._best[figures["set"]] = figures
        return self._new({"accuracy falls": _accuracy_falls(best, figures, self._rows)})

    def _new(self, found: dict[str, str | None]) -> list[str]:
        new = {kind: message for kind, message in found.items() if message and kind not in self.findings}
        self.findings.update(new)
        return list(new.values())


def _latest(rows: Sequence[Record], key: str, count: int = _IN_A_ROW) -> list[float]:
    """A metric in the last `count` rows, or nothing if one of them lacks it."""
    values = [row[key] for row in rows[-count:] if isinstance(row.get(key), int | float)]
    return values if len(values) == count else []


def _span(rows: Sequence[Record], count: int = _IN_A_ROW) -> str:
    first = rows[-count:][0]["iteration"]
    last = rows[-1]["iteration"]
    if first == last:
        return f"iteration {last}"
    return f"iterations {first} to {last}"


def _count(rows: Sequence[Record], key: str) -> int:
    """The sum of a metric that counts something in each iteration."""
    return sum(row.get(key) or 0 for row in rows)


def _total(rows: Sequence[Record], key: str) -> float:
    """Of a number in `info`, also where the name of a mix's part stands before it."""
    return sum(
        max((mean or 0 for name, mean in row.items() if name.endswith(f"/{key}") and name[:4] == "env/"), default=0)
        * (row.get("responses") or 0)
        for row in rows
    )


def _wrecked(rows: Sequence[Record]) -> str | None:
    """A sudden change that lasts, and that has earned nothing."""
    count = _IN_A_ROW + 1
    rewards = _latest(rows, "reward_mean", count)
    if not rewards or fmean(rewards[1:]) > rewards[0]:
        return None
    for key, what, jump in [
        ("truncated_share", "the share of responses that are cut off", _SUDDEN_SHARE),
        ("entropy", "the entropy", _SUDDEN_ENTROPY),
    ]:
        before, *after = _latest(rows, key, count) or [math.nan]
        if after and min(after) >= before + jump:
            return (
                f"The update of iteration {rows[-count]['iteration']} seems to have wrecked the model: {what} rose "
                f"from {before:.2g} to {fmean(after):.2g} at once, and the reward went from {rewards[0]:.3g} to "
                f"{fmean(rewards[1:]):.3g}. Start again with a tenth of training.lr."
            )
    return None


def _failures(rows: Sequence[Record]) -> dict[str, str | None]:
    """Tools or an agent that fail nearly always."""
    recent = rows[-_IN_A_ROW:]
    episodes = _count(recent, "responses")
    calls = _total(recent, "tool_calls")
    malformed = _total(recent, "malformed_calls")
    errors = _total(recent, "tool_errors") - _total(recent, "tool_timeouts")

    def message(count: float, of: float, what: str, advice: str) -> str | None:
        if len(recent) < _IN_A_ROW or round(count) < _IN_A_ROW or count < _NEARLY_ALL * of:
            return None
        return f"{count:.0f} of {of:.0f} {what} in {_span(rows)}. The errors are in rollouts/. {advice}"

    return {
        "tool errors": message(errors, calls - malformed, "calls of a tool raised an error", "Mend the tool."),
        "malformed calls": message(
            malformed, calls, "tool calls were malformed", "Check the tools' names, annotations and descriptions."
        ),
        "agent errors": message(
            _total(recent, AGENT_ERRORS), episodes, "runs of the agent failed", "Let it handle what the model writes."
        ),
    }


def _no_gradient(rows: Sequence[Record]) -> str | None:
    shares = _latest(rows, "zero_advantage_share") or _latest(rows, "skipped_share")
    if not shares or min(shares) < 1:
        return None
    if min(_latest(rows, "all_right_share"), default=0) == 1:
        advice = "Every response is right, so these problems are too easy. Use harder ones (`lmrl data filter`)."
    else:
        advice = (
            "Check in rollouts/ that a good response would earn more. If none is good enough, raise "
            "env_runners.max_response_tokens or env_runners.group_size, or use easier problems or partial credit."
        )
    return (
        f"There was no gradient in {_span(rows)}, because the rewards within each group were all equal "
        f"(mean {fmean(_latest(rows, 'reward_mean') or [math.nan]):.3g}). {advice}"
    )


def _cut_off(rows: Sequence[Record]) -> str | None:
    shares = _latest(rows, "truncated_share")
    if not shares or min(shares) < _NEARLY_ALL:
        shares = _latest(rows, "truncated_share", _TIME_TO_IMPROVE)
        if not shares or min(shares) <= 0.5:
            return None
    if rows[-1].get("cut_off/turns"):
        more_turns = ", or env_runners.max_turns"
    else:
        more_turns = ""
    return (
        f"Most responses are cut off before they end: {fmean(shares):.0%} in {_span(rows, len(shares))}. "
        f"Raise env_runners.max_response_tokens{more_turns}, or ask for shorter responses in the prompt."
    )


def _entropy_collapse(rows: Sequence[Record]) -> str | None:
    at_first = _latest(rows[:1], "entropy", 1)
    now = _latest(rows, "entropy")
    if not at_first or not now or max(now) >= min(_COLLAPSED_ENTROPY * at_first[0], _EXPLORING_ENTROPY):
        return None
    return (
        f"Entropy has collapsed from {at_first[0]:.2f} to {fmean(now):.2g} in {_span(rows)}, so the model hardly "
        "explores any more. Unless it has solved the task, lower training.lr or raise env_runners.temperature."
    )


def _identical_responses(rows: Sequence[Record]) -> str | None:
    shares = _latest(rows, "identical_share")
    if not shares or min(shares) < _IDENTICAL_GROUPS or "teacher_kl" in rows[-1]:  # A teacher corrects those too.
        return None
    return (
        f"In {fmean(shares):.0%} of the groups of {_span(rows)}, all responses are identical, and such a group teaches "
        "nothing. Raise env_runners.temperature or env_runners.top_p, or lower training.lr."
    )


def _timeouts(rows: Sequence[Record]) -> dict[str, str | None]:
    recent = rows[-_IN_A_ROW:]
    responses = _count(recent, "responses")

    total = partial(_total, recent)

    def message(what: str, count: float, of: float, unit: str, setting: str) -> str | None:
        if round(count) < _IN_A_ROW or count < _FREQUENT_TIMEOUTS * of:
            return None
        return (
            f"{what} often: {count:.0f} timeouts on {of:.0f} {unit} in {_span(rows)}. "
            f"Raise {setting}, or find what is slow."
        )

    skipped = _count(recent, "env_timeouts")
    problems = skipped + _count(recent, "groups")
    found = {
        "tools": message("Tools time out", total("tool_timeouts"), total("tool_calls"), "calls", "tool_timeout_s"),
        "env": message("The environment times out", skipped, problems, "problems", "fault_tolerance.env_timeout_s"),
    }
    for key in declared_keys():
        if key.time_limit:
            found[key.name] = message("The grader times out", total(key.name), responses, "responses", key.time_limit)
    return found


def _accuracy_falls(best: Record, now: Record, rows: Sequence[Record]) -> str | None:
    """The fall must be beyond chance, by the two evaluations' 95% intervals."""
    intervals = [each.get("intervals", {}).get("pass@1") for each in (best, now)]
    if not all(intervals):
        return None
    chance = math.hypot(best["pass@1"] - intervals[0][0], intervals[1][1] - now["pass@1"])
    rewards = [row["reward_mean"] for row in rows if best["iteration"] <= row["iteration"] <= now["iteration"]]
    half = len(rewards) // 2
    if best["pass@1"] - now["pass@1"] <= chance or not half or fmean(rewards[-half:]) <= fmean(rewards[:half]):
        return None
    return (
        f"The training reward rises while held-out accuracy falls. From iteration {best['iteration']} to "
        f"{now['iteration']}, the reward went from {fmean(rewards[:half]):.3g} to {fmean(rewards[-half:]):.3g}, and "
        f"pass@1 on {now['set']} from {best['pass@1']:.1%} to {now['pass@1']:.1%}. The model may be exploiting the "
        "reward (see `lmrl audit`) or overfitting. Lower training.lr, and set run.keep_best to keep the best model."
    )
