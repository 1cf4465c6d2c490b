"""Looks after a run between its updates: warns of faults, keeps the best model, and saves when an iteration fails."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ray.rllib.algorithms.algorithm import Algorithm

from lmrl.files import jsonl
from lmrl.patches import ray_private
from lmrl.storage import checkpoints, run_folder
from lmrl.training import best_model
from lmrl.training.health import HealthMonitor


class Supervisor:
    """The part of `LMAlgorithm.step` that has no effect on what is learned."""

    def __init__(self, algorithm: Algorithm) -> None:
        self._algorithm = algorithm
        self._health: HealthMonitor | None = None

    @property
    def _monitor(self) -> HealthMonitor:
        """It starts from the logs, so that a resumed run knows its history and repeats no warning."""
        if self._health is None:
            folder = self._algorithm.folder
            evaluations = list(jsonl.read(folder / "evaluation.jsonl"))
            self._health = HealthMonitor.after(jsonl.read(folder / "metrics.jsonl"), evaluations)
        return self._health

    def trained(self) -> None:
        """Call this when the journal holds the metrics of an update."""
        self._warn(self._monitor.observe(dict(self._algorithm.journal.row)))

    def evaluated(self, evaluation: Mapping[str, Any]) -> dict[str, float]:
        """Takes what `evaluate` returned for the present weights, and returns it as metrics."""
        algorithm = self._algorithm
        iteration = algorithm.runners.version
        metrics = algorithm.journal.evaluated(evaluation, iteration)
        for name, figures in evaluation.items():
            self._warn(self._monitor.observe_evaluation({"iteration": iteration, "set": name} | figures))
        if evaluation and algorithm.config.keep_best:
            criterion = best_model.Criterion(*algorithm.config.keep_best)
            best_model.keep_if_best(criterion, algorithm.folder, iteration, self._export, algorithm.notify)
        return metrics

    def repeat_failed_evaluation(self) -> None:
        """After resuming, makes up for the evaluation in which the run had failed."""
        algorithm = self._algorithm
        is_first_step = self._health is None
        if not is_first_step or not algorithm.config.eval_sets:
            return
        rows = list(jsonl.read(algorithm.folder / "metrics.jsonl"))
        if rows and rows[-1].get("evaluation_failed"):
            file = algorithm.folder / "evaluation.jsonl"  # Some sets may have finished before the failure.
            jsonl.replace(file, [row for row in jsonl.read(file) if row["iteration"] < algorithm.iteration])
            self.evaluated(algorithm.evaluate())

    def _export(self, out: Path, extra_files: dict[str, str]) -> None:
        self._algorithm._export(out, self._algorithm.config.export_precision, False, extra_files)

    def _warn(self, messages: list[str]) -> None:
        for message in messages:
            self._algorithm.notify(f"Warning: {message}")

    @contextlib.contextmanager
    def saving_on_failure(self) -> Iterator[None]:
        """Wraps an iteration of `lmrl train`. If it fails, the iterations before it are saved."""
        if not self._algorithm.config.run_folder:  # In Python, the caller still has the algorithm.
            yield
            return
        position, counters = self._algorithm.position, self._counters()
        try:
            yield
        except Exception:
            with contextlib.suppress(Exception):  # A dead learner or a full disk must not hide the first failure.
                self._save_finished_iterations(position, counters)
            raise

    def _counters(self) -> dict[str, int]:
        return self._algorithm.learners.call(lambda learner: learner.state.counters())

    def _save_finished_iterations(self, position: int, counters: dict[str, int]) -> None:
        """`position` and `counters` are from before the iteration that failed."""
        algorithm, row = self._algorithm, self._algorithm.journal.row
        if self._counters() == counters:
            algorithm.position = position  # The failed batch is drawn again after resuming.
        elif row.get("iteration", 0) > algorithm.iteration and "grad_norm" in row:
            # The update is whole, and only its evaluation failed.
            algorithm.log.metrics(algorithm.journal.finish() | {"evaluation_failed": 1})
            ray_private.set_iteration(algorithm, row["iteration"])
        else:
            return  # The weights are those of no whole iteration.
        path = algorithm.folder / checkpoints.name_for(algorithm.iteration)
        if algorithm.iteration and not path.exists():
            algorithm.save_to_path(path)
            run_folder.note_checkpoint(path, keep=None)  # After a failure, an older one may be wanted.
