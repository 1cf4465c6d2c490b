"""The training loop that all lmrl algorithms share."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

from ray.rllib.callbacks.utils import make_callback
from ray.rllib.utils.metrics import ENV_RUNNER_RESULTS

from lmrl.errors import UserError
from lmrl.evaluation.records import record_of, summarise
from lmrl.sampling.groups import Group, Request, Skipped
from lmrl.sampling.tasks import TRAIN, tasks_of
from lmrl.training.metrics import batch_metrics, fill_rllib_keys, warnings_for
from lmrl.training.saving import SavingAlgorithm

_MAX_SKIPPED_IN_A_ROW = 200


class LMAlgorithm(SavingAlgorithm):
    def __init__(self, config: Any = None, **kwargs: Any) -> None:
        self._row: dict[str, Any] = {}
        """The metrics of the iteration under way."""
        super().__init__(config, **kwargs)

    def training_step(self) -> None:
        with self._timed("sample"):
            groups = self.sample_batch()
        with self._timed("learn"):
            results = self.learners.update(groups)
        with self._timed("sync"):
            self.runners.send_weights(self.runners.version + 1)
        self._log_batch(groups, results)

    def sample_batch(self) -> list[Group]:
        """`prompts_per_batch` rewarded groups. A problem that is skipped is replaced by the next."""
        groups: list[Group] = []
        skipped_in_a_row = 0
        while missing := self.config.prompts_per_batch - len(groups):
            requests = [Request(TRAIN, self.position + offset) for offset in range(missing)]
            for outcome in self.runners.sample(requests, self.config.group_size):
                if isinstance(outcome, Group):
                    groups.append(outcome)
                    skipped_in_a_row = 0
                    continue
                self._count_skipped(outcome)
                if (skipped_in_a_row := skipped_in_a_row + 1) >= _MAX_SKIPPED_IN_A_ROW + self.config.prompts_per_batch:
                    raise UserError(f"{skipped_in_a_row} problems in a row were skipped. The last: {outcome.message}")
            self.position += missing
        self.runners.call("sleep")
        return sorted(groups, key=lambda group: group.request.position)

    def evaluate(self, parallel_train_future: Any = None) -> dict[str, Any]:
        """Figures for each evaluation set, sampled by the training runners."""
        self.log.rewind(self.iteration)
        self._call_back("on_evaluate_start")
        results = {}
        with self._timed("evaluate"):
            for name, task in tasks_of(self.config).items():
                if name == TRAIN:
                    continue
                requests = [Request(name, position) for position in range(self.set_sizes[name] or 0)]
                outcomes = sorted(self.runners.sample(requests, task.samples), key=lambda o: o.request.position)
                for skipped in (outcome for outcome in outcomes if isinstance(outcome, Skipped)):
                    self._count_skipped(skipped)
                records = [record_of(outcome) for outcome in outcomes]
                results[name] = summarise(records)
                self.log.evaluation(self.runners.version, name, records, results[name])
        self._call_back("on_evaluate_end", evaluation_metrics=results)
        return results

    def step(self) -> dict[str, Any]:
        self.log.rewind(self.iteration)
        if self.iteration == 0 and self.config.eval_at_start:
            self._describe_evaluation(self.evaluate())
        started = time.perf_counter()
        self._row = {"iteration": self.iteration + 1, "prompts_too_long": 0, "env_errors": 0}
        results = super().step()
        self._describe_evaluation(evaluation := results.get("evaluation", {}))
        row = self._row
        for name, figures in evaluation.items():
            row |= {f"eval/{name}/{key}": value for key, value in figures.items() if isinstance(value, int | float)}
        row["seconds"] = time.perf_counter() - started
        row["tokens_per_second"] = row["response_tokens"] / (row["seconds"] - row.get("seconds_evaluate", 0))
        self.log.metrics(row)
        fill_rllib_keys(results, row)
        return results | row | {"notices": self.take_notices()}

    def _log_batch(self, groups: list[Group], results: dict[str, Any]) -> None:
        self.log.rollouts(self.iteration + 1, groups[: self.config.log_groups], results.pop("advantages"))
        self._row |= batch_metrics(groups) | results
        self._row["responses_lifetime"] = self.runners.version * self._row["responses"]
        self._row["runner_restarts"] = self.runners.restarts
        self.metrics.aggregate(self.runners.call("get_metrics"), key=ENV_RUNNER_RESULTS)
        for warning in warnings_for(self._row, self.config.max_logprob_gap):
            self.notify(warning)

    def _count_skipped(self, skipped: Skipped) -> None:
        self._row[skipped.counter] = self._row.get(skipped.counter, 0) + 1
        if self._row[skipped.counter] <= 3:
            self.notify(f"Skipped: {skipped.message}")

    def _describe_evaluation(self, evaluation: dict[str, Any]) -> None:
        for name, figures in evaluation.items():
            if figures["problems"]:
                counts = f"{figures['problems']} problems × {figures['samples']}"
                self.notify(
                    f"{name} after {self.runners.version} iterations: pass@1 {figures['pass@1']:.1%} ({counts})"
                )

    def _call_back(self, name: str, **arguments: Any) -> None:
        arguments |= {"algorithm": self, "metrics_logger": self.metrics}
        make_callback(name, self.callbacks, getattr(self.config, f"callbacks_{name}"), kwargs=arguments)

    @contextlib.contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self._row[f"seconds_{phase}"] = time.perf_counter() - started
