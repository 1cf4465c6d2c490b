"""A line for each iteration, in place of Ray's and vLLM's logs, and the cause when a trial fails."""

import re
from collections import deque
from collections.abc import Callable
from datetime import timedelta
from statistics import fmean
from typing import Any

from ray import cloudpickle, tune
from ray.tune.experiment import Trial

from lmrl.errors import RunError, UserError, first_line

_RAISED = re.compile(r"^  .*\n(?:\w+\.)*(\w+): (?=((?s:.*)))", re.MULTILINE)
"""In a traceback, the class and the message that follow an indented frame."""


class Progress(tune.Callback):
    """The Tune callback that prints a line for each iteration of `lmrl train`, and the trial's notices and errors."""

    def __init__(self, iterations: int, show: Callable[[str], None], remark: Callable[[str], None]) -> None:
        self._iterations, self._show, self._remark = iterations, show, remark
        self._seconds: deque[float] = deque(maxlen=20)
        self.iteration = 0
        self.stopping = False
        self.failure: Exception | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {}  # Tune stores callbacks with its own files; the terminal cannot go with them.

    def on_trial_result(
        self, iteration: int, trials: list[Any], trial: Trial, result: dict[str, Any], **_: object
    ) -> None:
        self.iteration = result["iteration"]
        self._seconds.append(result["seconds"])
        left = timedelta(seconds=round(fmean(self._seconds) * (self._iterations - self.iteration)))
        for notice in result["notices"].splitlines():
            self._remark(notice)
        self._show(
            f"{self.iteration:>{len(str(self._iterations))}}/{self._iterations}  reward {result['reward_mean']:6.3f}  "
            f"length {result['response_tokens_mean']:7.1f}  entropy {result['entropy']:5.3f}  "
            f"{result['tokens_per_second']:6.0f} tokens/s  {left} left"
        )

    def on_trial_recover(self, iteration: int, trials: list[Any], trial: Trial, **_: object) -> None:
        failure = _failure_of(trial)
        if isinstance(failure, UserError) or self.stopping:
            self.failure = failure
            raise failure  # Starting again would not mend it.
        self._remark(f"{failure} Restarting from the last checkpoint.")

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Trial, **_: object) -> None:
        self.failure = _failure_of(trial)


def _failure_of(trial: Trial) -> Exception:
    error = _stored_error(trial)
    # Ray wraps an error once for each actor that it passes, also in the news that an actor died of it.
    while isinstance(inner := getattr(error, "cause", None), BaseException):
        error = inner
    if isinstance(error, UserError | RunError):
        return error
    if getattr(error, "actor_init_failed", False) and (raised := _RAISED.findall(str(error))):
        kind, message = raised[-1]  # Of an error in the trial's constructor, Ray keeps only the traceback's text.
        if kind in ["UserError", *(cls.__name__ for cls in UserError.__subclasses__())]:
            return UserError(message.strip())
        return RunError(f"The trial failed: {kind}: {first_line(RunError(message))} (details: {trial.path}/error.txt).")
    cause = f"{type(error).__name__}: {first_line(error)}" if error else "it gave no cause"
    return RunError(f"The trial failed: {cause} (details: {trial.path}/error.txt).")


def _stored_error(trial: Trial) -> BaseException | None:
    try:
        with open(trial.pickled_error_file, "rb") as file:
            return cloudpickle.load(file)
    except Exception:  # There is no such file, or the error cannot be rebuilt in this process.
        return None
