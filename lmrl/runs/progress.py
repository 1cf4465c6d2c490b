"""What `lmrl train` shows in place of Ray's and vLLM's logs: a line for each iteration, and sample responses."""

import textwrap
from collections import deque
from collections.abc import Callable
from datetime import timedelta
from itertools import groupby
from pathlib import Path
from statistics import fmean
from typing import Any

from ray import tune
from ray.tune.experiment import Trial

from lmrl.concurrency import progress
from lmrl.files import jsonl
from lmrl.runs.failures import failure_of, would_recur

_SHOWN_CHARACTERS = 600


class Progress(tune.Callback):
    """The Tune callback that prints a line for each iteration of `lmrl train`, and the trial's notices and errors."""

    def __init__(
        self,
        iterations: int,
        show: Callable[[str], None],
        remark: Callable[[str], None],
        folder: Path | None = None,
        show_every: int = 0,
        number: int | None = None,
    ) -> None:
        """`number` tells the trials of a sweep apart. Tune shows each callback the events of all trials."""
        self.trial_name, self._is_alone = "trial" if number is None else f"trial_{number}", number is None
        self._folder, self._show_every = folder, show_every
        self._relay = progress.Relay(folder) if folder else None
        self._iterations, self._show, self._remark = iterations, show, remark
        self._seconds: deque[float] = deque(maxlen=20)
        self.iteration = 0
        self.stopping = self.has_ended = False
        self.failure: Exception | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {}  # Tune stores callbacks with its own files; the terminal cannot go with them.

    def on_trial_start(self, iteration: int, trials: list[Any], trial: Trial, **_: object) -> None:
        if self._relay:
            self._relay.forget()

    def on_step_end(self, iteration: int, trials: list[Any], **_: object) -> None:
        """Tune calls this several times a second."""
        if self._relay:
            starting = "First iteration" if self._relay.has_reported else "Loading the model and starting"
            self._relay.poll(otherwise=None if self.iteration else starting)

    def close(self) -> None:
        """Takes any progress bar off the terminal."""
        if self._relay:
            self._relay.hide()

    def on_trial_result(
        self, iteration: int, trials: list[Any], trial: Trial, result: dict[str, Any], **_: object
    ) -> None:
        if not self._is_own(trial):
            return
        self.close()
        is_first, self.iteration = not self.iteration, result["iteration"]
        self._seconds.append(result["seconds"])
        left = timedelta(seconds=round(fmean(self._seconds) * (self._iterations - self.iteration)))
        for notice in result["notices"].splitlines():
            self._remark(notice)
        of_teacher = f"teacher_kl {result['teacher_kl']:5.3f}  " if "teacher_kl" in result else ""
        self._show(
            f"{self.iteration:>{len(str(self._iterations))}}/{self._iterations}  reward {result['reward_mean']:6.3f}  "
            f"length {result['response_tokens_mean']:7.1f}  entropy {result['entropy']:5.3f}  {of_teacher}"
            f"{result['tokens_per_second']:6.0f} tokens/s  {left} left"
        )
        if self._folder and self._show_every and (is_first or self.iteration % self._show_every == 0):
            rollouts = list(jsonl.read(self._folder / "rollouts" / f"{self.iteration:06d}.jsonl"))
            if rollouts:
                self._remark(_sample_of(rollouts))

    def on_trial_recover(self, iteration: int, trials: list[Any], trial: Trial, **_: object) -> None:
        if not self._is_own(trial):
            return
        failure = failure_of(trial)
        if would_recur(failure) or self.stopping:
            if self._is_alone:
                self.failure = failure
                raise failure
            # Raising would end the other trials too. Tune has already queued this one, so it gets one more start.
            trial.max_failures, self.has_ended = 0, self.stopping
        self._remark(f"{failure} Restarting from the last checkpoint.")

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Trial, **_: object) -> None:
        if self._is_own(trial):
            self.failure, self.has_ended = failure_of(trial), True

    def on_trial_complete(self, iteration: int, trials: list[Any], trial: Trial, **_: object) -> None:
        self.has_ended |= self._is_own(trial)

    def _is_own(self, trial: Trial) -> bool:
        return self._is_alone or str(trial) == self.trial_name


def _sample_of(rollouts: list[jsonl.Record]) -> str:
    """The prompt whose rewards differ most, with its best and its worst response."""
    groups = [sorted(rows, key=lambda row: row["reward"]) for _, rows in groupby(rollouts, lambda row: row["group"])]
    group = max(groups, key=lambda rows: rows[-1]["reward"] - rows[0]["reward"])
    parts = [_quoted("Prompt", group[0]["prompt"])]
    shown = {"Best response": group[-1], "Worst response": group[0]}
    if len(group) == 1:
        shown = {"Response": group[0]}
    elif group[-1]["reward"] == group[0]["reward"]:
        shown = {f"Best and worst response, since all {len(group)} earned the same": group[0]}
    for title, row in shown.items():
        parts.append(_quoted(f"{title} (reward {row['reward']:.3g}{', cut off' * row['truncated']})", row["response"]))
    return "\n".join(parts)


def _quoted(title: str, text: str) -> str:
    """Every line is marked, so that a model's text cannot pass for lmrl's."""
    if len(text) > _SHOWN_CHARACTERS:
        text = f"{text[: _SHOWN_CHARACTERS // 2]} […] {text[-_SHOWN_CHARACTERS // 2 :]}"
    return f"  {title}:\n{textwrap.indent(text or ' ', '  | ', lambda line: True).rstrip()}"
