"""Samples an evaluation set on the training runners."""

from collections.abc import Callable
from contextlib import AbstractContextManager

from lmrl._progress import Update
from lmrl.cluster.runner_pool import LocalRunner, RemoteRunners
from lmrl.config.tasks import Task
from lmrl.evaluation.records import record_of
from lmrl.jsonl import Record
from lmrl.training.journal import Journal
from lmrl.types import Request, Skipped


def sample_set(
    task: Task,
    problems: int,
    runners: LocalRunner | RemoteRunners,
    journal: Journal,
    showing: Callable[[str, int], AbstractContextManager[Update]],
) -> list[Record]:
    """A record for each of the set's first `problems`, in order. `showing` displays the progress."""
    outcomes = []
    with showing(f"Evaluating {task.name}", problems) as show_done:
        for outcome in runners.sample([Request(task.name, position) for position in range(problems)], task.samples):
            outcomes.append(outcome)
            show_done(len(outcomes))
    outcomes.sort(key=lambda outcome: outcome.request.position)
    for outcome in outcomes:
        if isinstance(outcome, Skipped):
            journal.skipped(outcome)
    return [record_of(outcome) for outcome in outcomes]
