"""`run.keep_best` and `run.patience`: which evaluation of a run is the best, and how long ago that was."""

from dataclasses import dataclass

from lmrl.config.base import LMConfig
from lmrl.config.recipe import RunSettings
from lmrl.config.tasks import tasks_of
from lmrl.errors import UserError, suggest
from lmrl.errors.messages import logger
from lmrl.evaluation.origin import Origin, is_same_evaluation, origin_in
from lmrl.files import jsonl
from lmrl.files.jsonl import Record
from lmrl.storage.run_folder import RunFolder
from lmrl.training.journal import Journal

_RECORD = "lmrl_best.json"
"""Lies beside the best model, and is replaced together with it."""


@dataclass(frozen=True)
class Criterion:
    """A metric of the form `eval/<set>/<figure>`, and whether its "max" or its "min" is best."""

    metric: str
    mode: str = "max"

    def history(self, folder: RunFolder) -> dict[int, float]:
        """Returns the metric by iteration, from the evaluations that were made in the same way as the latest."""
        _, _, figure = self.metric.split("/", 2)
        latest = self.latest_origin(folder)
        rows = [row for row in self._rows(folder) if is_same_evaluation(origin_in(row), latest)]
        return {row["iteration"]: row[figure] for row in rows if isinstance(row.get(figure), int | float)}

    def latest_origin(self, folder: RunFolder) -> Origin:
        rows = self._rows(folder)
        return origin_in(rows[-1]) if rows else {}

    def _rows(self, folder: RunFolder) -> list[Record]:
        _, name, _ = self.metric.split("/", 2)
        return [row for row in jsonl.read(folder.evaluations) if row["set"] == name]

    def is_better(self, value: float, than: float) -> bool:
        if self.mode == "max":
            return value > than
        return value < than

    def evaluations_without_gain(self, folder: RunFolder, up_to: int) -> int:
        """How many evaluations have followed the best one, up to this iteration."""
        best = None
        count = 0
        for iteration, value in self.history(folder).items():
            if iteration > up_to:
                break
            if best is None or self.is_better(value, best):
                best = value
                count = 0
            else:
                count += 1
        return count


def criterion_of(run: RunSettings, config: LMConfig) -> Criterion | None:
    """What the run's evaluations are judged by, if they are. Raises for a metric that would never be measured."""
    if not run.keep_best and not run.patience:
        return None
    if not config.evaluation_interval:
        raise UserError(
            f"run.{'keep_best' if run.keep_best else 'patience'} needs evaluations. "
            "Set evaluation.sets and evaluation.evaluation_interval."
        )
    metric = run.keep_best or f"eval/{next(iter(config.eval_sets))}/pass@1"
    known = Journal().standing_evaluation(tasks_of(config))
    is_from_info = any(metric.startswith(f"eval/{name}/env/") for name in config.eval_sets)
    if metric not in known and not is_from_info:
        raise UserError(f"run.keep_best must name an evaluation metric, not {metric!r}. {suggest(metric, known)}")
    return Criterion(metric, run.keep_best_mode)


def kept_in(folder: RunFolder) -> Record | None:
    """The `metric`, `value` and `iteration` of the model in the run's `best/`."""
    return next(jsonl.read(folder.best / _RECORD), None)


def make_way_if_best(criterion: Criterion, folder: RunFolder, iteration: int) -> dict[str, str]:
    """If this iteration's evaluation beats that of `best/`, returns the file to store there beside the new model.

    The winner of another evaluation cannot compete. It is set aside, since its checkpoint may be gone.
    """
    history = criterion.history(folder)
    if iteration not in history:
        logger.warning(
            f"The evaluation has no {criterion.metric}, so no best model is kept. Set run.keep_best to another metric."
        )
        return {}
    origin = criterion.latest_origin(folder)
    kept = kept_in(folder)
    if kept:
        # A run may be resumed with another metric, by which the kept model is then judged too.
        to_beat = history.get(kept["iteration"])
        if kept["metric"] == criterion.metric and "origin" in kept and is_same_evaluation(kept["origin"], origin):
            to_beat = kept["value"]  # The logs lack it if the run went on from an earlier checkpoint.
        if to_beat is None:
            former = folder.set_best_aside(kept["iteration"])
            logger.warning(f"best/ had won another evaluation, and begins anew. Its model is now in {former.name}.")
        elif not criterion.is_better(history[iteration], to_beat):
            return {}
    record = {"metric": criterion.metric, "value": history[iteration], "iteration": iteration, "origin": origin}
    return {_RECORD: jsonl.line(record)}


def is_over(run: RunSettings, criterion: Criterion | None, folder: RunFolder, iteration: int) -> bool:
    """Says whether a run ends after this iteration: it is the last, or `run.patience` has run out."""
    if iteration >= run.iterations:
        return True
    if not run.patience or not criterion or criterion.evaluations_without_gain(folder, iteration) < run.patience:
        return False
    logger.warning(
        f"Stopping at iteration {iteration}: {criterion.metric} has not improved in {run.patience} evaluations "
        "(run.patience)."
    )
    return True
