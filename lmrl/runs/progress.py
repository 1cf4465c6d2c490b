"""What `lmrl train` shows in place of Ray's and vLLM's logs: a line for each iteration, and sample responses."""

import textwrap
from collections import deque
from collections.abc import Callable
from datetime import timedelta
from itertools import groupby
from statistics import fmean
from typing import Any

from ray import tune
from ray.tune.experiment import Trial

from lmrl.concurrency import progress
from lmrl.errors import RunError, first_line
from lmrl.errors.messages import logger
from lmrl.files import jsonl
from lmrl.runs.failures import failure_of, would_recur
from lmrl.storage.run_folder import RunFolder
from lmrl.training.plan import Plan

_SHOWN_CHARACTERS = 600


class Progress(tune.Callback):
    """The Tune callback that follows one trial. It prints a line for each iteration, and the trial's messages."""

    def __init__(
        self, plan: Plan, folder: RunFolder, show: Callable[[str], None], number: int | None = None, label: str = ""
    ) -> None:
        """In a sweep, Tune shows each callback the events of all trials. `number` and `label` then tell them apart."""
        self.plan = plan
        self.folder = folder
        self._show = show
        self.label = label
        self._is_alone = number is None
        self.trial_name = "trial" if self._is_alone else f"trial_{number}"
        self._relay = progress.Relay(folder.progress)
        self._seconds: deque[float] = deque(maxlen=20)
        self.iteration = 0
        self.stopping = False
        self.has_ended = False
        self._is_complete = False
        self.failure: Exception | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {}  # Tune stores callbacks with its own files; the terminal cannot go with them.

    def on_trial_start(self, iteration: int, trials: list[Any], trial: Trial, **_: object) -> None:
        self._relay.forget()

    def on_step_end(self, iteration: int, trials: list[Any], **_: object) -> None:
        """Updates the progress bar. Tune calls this several times a second."""
        if not self._is_alone:
            return
        if self.iteration:
            self._relay.poll()
        elif self._relay.has_reported:
            self._relay.poll(otherwise="First iteration")
        else:
            self._relay.poll(otherwise="Loading the model and starting")

    def close(self) -> None:
        """Takes any progress bar off the terminal."""
        self._relay.hide()

    def on_trial_result(
        self, iteration: int, trials: list[Any], trial: Trial, result: dict[str, Any], **_: object
    ) -> None:
        if self._is_own(trial):
            self.show_result(result)

    def show_result(self, result: dict[str, Any]) -> None:
        """Prints one iteration's messages and its line, and now and then a prompt with its responses."""
        self.close()
        run = self.plan.run
        is_first = not self.iteration
        self.iteration = result["iteration"]
        self._is_complete = result["done"]
        self._seconds.append(result["seconds"])
        for notice in result["notices"].splitlines():
            logger.warning(self.label + notice)
        columns = [
            f"{self.iteration:>{len(str(run.iterations))}}/{run.iterations}",
            f"reward {result['reward_mean']:6.3f}",
            f"length {result['response_tokens_mean']:7.1f}",
            f"entropy {result['entropy']:5.3f}",
        ]
        if "teacher_kl" in result:
            columns.append(f"teacher_kl {result['teacher_kl']:5.3f}")
        left = timedelta(seconds=round(fmean(self._seconds) * (run.iterations - self.iteration)))
        columns += [f"{result['tokens_per_second']:6.0f} tokens/s", f"{left} left"]
        self._show(self.label + "  ".join(columns))
        if self._is_alone and run.show_every and (is_first or self.iteration % run.show_every == 0):
            rollouts = list(jsonl.read(self.folder.rollout_file(self.iteration)))
            if rollouts:
                logger.info(_sample_of(rollouts))

    def on_trial_recover(self, iteration: int, trials: list[Any], trial: Trial, **_: object) -> None:
        if not self._is_own(trial):
            return
        failure = failure_of(trial, self.folder)
        if would_recur(failure) or self.stopping:
            if self._is_alone:
                self.failure = failure
                raise failure
            # Raising would end the other trials too. Tune has already queued this one, so it gets one more start.
            trial.max_failures = 0
            self.has_ended = self.stopping
        logger.warning(f"{self.label}{failure} Restarting from the last checkpoint.")

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Trial, **_: object) -> None:
        if self._is_own(trial):
            self.failure = failure_of(trial, self.folder)
            self.has_ended = True

    def on_trial_complete(self, iteration: int, trials: list[Any], trial: Trial, **_: object) -> None:
        if self._is_own(trial):
            self.has_ended = True

    def raise_if_unfinished(self) -> None:
        """Raises the trial's failure, or an error if it has ended early with none."""
        if self.failure:
            raise self.failure
        if not self._is_complete:
            raise RunError(
                f"The trial ended after {self.iteration} of {self.plan.run.iterations} iterations; see the folder tune."
            )

    def describe_saved(self) -> str:
        """Says what is left of a run that was interrupted."""
        sentences = [first_line(self.failure)] if self.failure else []
        saved = self.folder.checkpoints()
        if saved:
            sentences.append(f"Training is saved in {saved[-1].name}.")
        else:
            sentences.append("No checkpoint has been saved.")
        return " ".join(sentences)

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
        facts = f"reward {row['reward']:.3g}"
        if row["truncated"]:
            facts += ", cut off"
        text = row["response"]
        if "agent_error" in row:
            facts += ", the agent failed"
            text = row["agent_error"]
        parts.append(_quoted(f"{title} ({facts})", text))
    return "\n".join(parts)


def _quoted(title: str, text: str) -> str:
    """Every line is marked, so that a model's text cannot pass for lmrl's."""
    if len(text) > _SHOWN_CHARACTERS:
        text = f"{text[: _SHOWN_CHARACTERS // 2]} […] {text[-_SHOWN_CHARACTERS // 2 :]}"
    return f"  {title}:\n{textwrap.indent(text or ' ', '  | ', lambda line: True).rstrip()}"
