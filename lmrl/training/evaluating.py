"""Samples an evaluation set on the training runners."""

from collections.abc import Callable
from contextlib import AbstractContextManager

from lmrl.cluster.learner_pool import LearnerPool
from lmrl.cluster.runner_pool import LocalRunner, RemoteRunners
from lmrl.concurrency.progress import Update
from lmrl.config.tasks import Task
from lmrl.evaluation.records import record_of
from lmrl.files.jsonl import Record
from lmrl.logprobs.types import Distribution
from lmrl.training.journal import Journal
from lmrl.types import Group, Request, Skipped


def sample_set(
    task: Task,
    problems: int,
    runners: LocalRunner | RemoteRunners,
    learners: LearnerPool,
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
            journal.count_skipped(outcome)
    records = [record_of(outcome) for outcome in outcomes]
    if task.measures_teacher_kl and (groups := [outcome for outcome in outcomes if isinstance(outcome, Group)]):
        runners.sleep()  # They may share their GPUs with the learners.
        distribution = Distribution(task.temperature, task.top_p)
        ratios = iter(learners.call(lambda learner: learner.teacher_log_ratios(groups, distribution)))
        for record in (record for record in records if "skipped" not in record):
            record["teacher_log_ratios"] = [next(ratios) for _ in record["responses"]]
    return records
