"""Keeps the problems that a model sometimes solves: only those give a gradient."""

from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean

from lmrl import jsonl
from lmrl.config.tasks import Task
from lmrl.errors import UserError
from lmrl.evaluation.accuracy import RIGHT
from lmrl.evaluation.existing import keys_in, problem_row
from lmrl.offline.store import Store, fill_all, origin
from lmrl.problems.factory import problem_set, remarks
from lmrl.sampling.engine import EngineSettings
from lmrl.sampling.referee import Referee


def filter_by_difficulty(
    task: Task, settings: EngineSettings, exclude: Sequence[str], out: Path, remark: Callable[[str], None]
) -> str:
    """Writes `out`, and returns what became of the problems."""
    if out.suffix != ".jsonl":
        raise UserError(f"--out must be a .jsonl file, unlike {out}.")
    # Hidden, so that it is not taken for a shard when the folder is read as data.
    responses = out.with_name(f".{out.stem}.responses.jsonl")
    if out.exists() and not responses.exists():
        raise UserError(f"{out} exists and is not the output of an earlier filter. Choose another --out.")
    referee = Referee(task)
    for line in remarks(referee.env):
        remark(line)
    problems = (problem_set(referee.env) or ())[: referee.count()]
    excluded = keys_in(exclude, remark)
    positions = [position for position, problem in enumerate(problems) if problem.key not in excluded]
    store = Store(responses, task, origin(settings, referee), positions)
    store.grade_again(referee, settings)
    fill_all(settings, [store], remark)
    rates, ungraded = {}, 0
    for record in (record for record in store.records() if "skipped" not in record):
        rates[record["position"]] = fmean(reward >= RIGHT for reward in record["rewards"])
        ungraded += sum(info.get("grader_timeout", 0) + info.get("grader_error", 0) for info in record["infos"])
    kept = sorted(position for position, rate in rates.items() if 0 < rate < 1)
    jsonl.replace(out, (problem_row(problems[position]) | {"pass_rate": rates[position]} for position in kept))
    if ungraded:
        remark(f"{ungraded} responses scored 0 because the grader timed out or failed.")
    always, never = (sum(rate == edge for rate in rates.values()) for edge in (1, 0))
    return (
        f"Kept {len(kept)} of {len(problems)} problems in {out}: {always} always solved, {never} never solved, "
        f"{len(problems) - len(positions)} excluded, {len(positions) - len(rates)} too long."
    )
