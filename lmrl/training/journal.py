"""What an algorithm says about itself: each iteration's row of metrics, its logs, and notices for the user."""

import contextlib
import math
import time
from collections.abc import Iterator, Mapping
from typing import Any

from lmrl.config.tasks import TRAIN, Task
from lmrl.env_api.info import ANSWER
from lmrl.errors import messages
from lmrl.errors.messages import logger
from lmrl.evaluation.origin import name_set
from lmrl.evaluation.records import summarise
from lmrl.types import Skipped


class Journal:
    """Collects the metrics of the iteration under way, and the messages that the user has yet to see."""

    def __init__(self) -> None:
        self.row: dict[str, Any] = {}
        """The metrics of the iteration under way."""
        self.latest_evaluation: dict[str, float] = {}
        self.evaluated_at: int | None = None
        """The number of iterations behind the weights of the latest evaluation."""
        self.phase: str | None = None
        """What is being timed. After a failure, it is the phase that failed."""
        self.iterations_begun = 0
        self._started = 0.0
        self._notices: list[str] = []
        self._told: set[str] = set()
        self._has_shown_details = False

    def begin(self, iteration: int) -> None:
        self._started = time.perf_counter()
        self.iterations_begun += 1
        self.row = {"iteration": iteration, "prompts_too_long": 0, "env_errors": 0, "env_timeouts": 0}

    def finish(self) -> dict[str, Any]:
        row = self.row
        row["seconds"] = time.perf_counter() - self._started
        row["tokens_per_second"] = row["response_tokens"] / (row["seconds"] - row.get("seconds_evaluate", 0))
        return row

    @contextlib.contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        started = time.perf_counter()
        self.phase = phase
        yield
        self.phase = None
        self.row[f"seconds_{phase}"] = time.perf_counter() - started

    def count_skipped(self, skipped: Skipped) -> None:
        """Counts a problem that gave no group, and reports the first few."""
        self.row[skipped.counter] = self.row.get(skipped.counter, 0) + 1
        if skipped.is_timeout:
            self.row["env_timeouts"] = self.row.get("env_timeouts", 0) + 1
        if self.row[skipped.counter] <= 3 and skipped.counter != "problems_held_out":  # The plan has announced those.
            logger.warning(f"Skipped: {skipped.message}")
        if skipped.details and not self._has_shown_details:
            self._has_shown_details = True
            logger.warning(skipped.details)

    def record_evaluation(self, evaluation: Mapping[str, Any], iterations: int) -> dict[str, float]:
        """Reports an evaluation, and returns its figures as metrics."""
        for name, figures in evaluation.items():
            title = name_set(name, [figures])
            if figures["problems"]:
                counts = f"{figures['problems']} problems × {figures['samples']}"
                skipped = figures.get("skipped_problems")
                if skipped:
                    counts += f"; {skipped} more were skipped"
                if figures["pass@1"] is None:
                    if "teacher_kl" not in figures:  # Distillation has a figure of its own, and needs no accuracy.
                        logger.warning(figures["why_no_accuracy"])
                    score = f"mean reward {figures['reward_mean']:.3f}"
                else:
                    score = f"pass@1 {figures['pass@1']:.1%}"
                if "teacher_kl" in figures:
                    score += f", teacher_kl {figures['teacher_kl']:.3f}"
                if figures["pass@1"] == 0 and figures["reward_mean"] > 0:
                    logger.warning(
                        f"On {name}, responses earn some reward, but none counts as right. A right response needs a "
                        "reward of 1, or `correct` in its info. If your reward gives partial credit, watch "
                        f"eval/{name}/reward_mean instead of pass@1, and use it for run.keep_best."
                    )
                logger.warning(f"{title} after {iterations} iterations: {score} ({counts})")
            else:
                logger.warning(
                    f"{title} after {iterations} iterations: all problems were skipped, so there is no figure."
                )
        if evaluation:
            self.latest_evaluation = _flat(evaluation)
            self.evaluated_at = iterations
        return _flat(evaluation)

    def standing_evaluation(self, tasks: Mapping[str, Task]) -> dict[str, float]:
        """Returns the latest figures, or NaN before the first, since a scheduler needs its metric in every result."""
        blank = {name: summarise([_blank_record(task)]) for name, task in tasks.items() if name != TRAIN}
        return dict.fromkeys(_flat(blank), math.nan) | self.latest_evaluation

    def listening(self) -> contextlib.AbstractContextManager[None]:
        """Keeps what the block logs for the next result, which `lmrl train` displays. Each message is given once."""
        return messages.intercepted(self._keep_if_new)

    def _keep_if_new(self, message: str) -> bool:
        if message in self._told:
            return False
        if len(self._told) < 1000:
            self._told.add(message)
        self._notices.append(message)
        return True

    def get_state(self) -> dict[str, Any]:
        return {"evaluation": dict(self.latest_evaluation), "evaluated_at": self.evaluated_at}

    def set_state(self, state: dict[str, Any]) -> None:
        self.latest_evaluation = dict(state["evaluation"])
        self.evaluated_at = state["evaluated_at"]

    def take_notices(self) -> str:
        notices = self._notices
        self._notices = []
        return "\n".join(notices)


def _flat(evaluation: Mapping[str, Any]) -> dict[str, float]:
    figures = ((f"eval/{name}/{key}", value) for name, of_set in evaluation.items() for key, value in of_set.items())
    return {key: value for key, value in figures if isinstance(value, int | float)}


def _blank_record(task: Task) -> dict[str, Any]:
    response = {"responses": "a b c d e", "rewards": 0.0, "tokens": 1, "truncated": False, "infos": {ANSWER: ""}}
    if task.measures_teacher_kl:
        response["teacher_log_ratios"] = 0.0
    return {key: [value] * task.samples for key, value in response.items()}
