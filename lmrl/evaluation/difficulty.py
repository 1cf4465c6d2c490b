"""Keeps the problems that a model sometimes solves: only those give a gradient."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from lmrl.env_api.factory import problem_set
from lmrl.env_api.info import failures_in
from lmrl.errors import UserError
from lmrl.errors.messages import logger
from lmrl.evaluation.existing import keys_in, problem_row, with_pictures
from lmrl.evaluation.origin import name_grader
from lmrl.evaluation.records import right_in
from lmrl.evaluation.sampling import config_for, evaluation_tasks, open_reward_runner
from lmrl.evaluation.store import ResponseStore, describe_responses, describe_stored_set, fill_all
from lmrl.files import jsonl
from lmrl.storage.resolving import ResolvedModel


def filter_by_difficulty(model: ResolvedModel, settings: Mapping[str, Any], exclude: Sequence[str], out: Path) -> str:
    """Filters the one set of `settings` into `out`, and says what became of its problems."""
    if out.suffix != ".jsonl":
        raise UserError(f"--out must be a .jsonl file, not {out}.")
    # Hidden, so that it is not taken for a shard when the folder is read as data.
    responses = out.with_name(f".{out.stem}.responses.jsonl")
    if out.exists() and not responses.exists():
        raise UserError(f"{out} exists and is not the output of an earlier filter. Choose another --out.")
    config = config_for(model, settings)
    (task,) = evaluation_tasks(config).values()
    reward_runner = open_reward_runner(task, config, contextlib.ExitStack())
    posed = problem_set(reward_runner.env)
    if posed is None:
        raise UserError("Only a finite set of problems can be filtered. Give the environment its `data` or a `size`.")
    problems = [posed[position] for position in range(reward_runner.count())]
    excluded = keys_in(exclude, task.env_config.get("problem_column"))
    positions = [position for position, problem in enumerate(problems) if problem.key not in excluded]
    made_by = describe_responses(model, config, task, describe_stored_set(reward_runner, reward_runner.preview()))
    logger.info(f"Grader: {name_grader(made_by)}.")
    store = ResponseStore(responses, task, made_by, positions)
    store.grade_again(reward_runner, model, config, always=False)
    fill_all(model, config, [store])
    rates = {}
    kept = []
    ungraded = 0
    for record in (record for record in store.records() if "skipped" not in record):
        right = right_in(record)
        rates[record["position"]] = None if right is None else fmean(right)
        if len(set(record["rewards"])) > 1:  # Rewards that differ give a gradient, also with partial credit.
            kept.append(record["position"])
        ungraded += sum(bool(failures_in(info)) for info in record["infos"])
    row_of = getattr(reward_runner.env.unwrapped, "row_of", problem_row)
    rows = {position: with_pictures(row_of(problems[position]), problems[position]) for position in sorted(kept)}
    jsonl.replace(out, (row | {"pass_rate": rates[position]} for position, row in rows.items()))
    if ungraded:
        logger.warning(f"{ungraded} responses scored 0 because the grader timed out or failed.")
    always, never = (sum(rates[position] == edge for position in rates.keys() - kept) for edge in (1, 0))
    others = len(rates) - len(kept) - always - never
    equal = f"{others} with equal rewards, " if others else ""
    return (
        f"Kept {len(kept)} of {len(problems)} problems in {out}: {always} always solved, {never} never solved, {equal}"
        f"{len(problems) - len(positions)} excluded, {len(positions) - len(rates)} too long."
    )
