"""The training loop that all lmrl algorithms share."""

import contextlib
import logging
import time
from collections.abc import Iterator
from typing import Any, ClassVar

import ray
from ray.rllib.callbacks.utils import make_callback
from ray.rllib.utils.metrics import ENV_RUNNER_RESULTS
from ray.tune import PlacementGroupFactory
from ray.tune.result import TRIAL_INFO

from lmrl import plugins
from lmrl.config.base import LMConfig
from lmrl.config.recipe import Recipe, RunSettings
from lmrl.errors import UserError
from lmrl.evaluation.records import record_of, summarise
from lmrl.sampling.engine import choose_engine
from lmrl.sampling.groups import Group, Request, Skipped
from lmrl.sampling.tasks import TRAIN, tasks_of
from lmrl.training import checkpoints, cluster, placement, run_folder
from lmrl.training.learner_pool import LearnerPool
from lmrl.training.metrics import batch_metrics, fill_rllib_keys, warnings_for
from lmrl.training.preflight import preflight
from lmrl.training.run_log import RunLog
from lmrl.training.runner_pool import LocalRunner, RemoteRunners
from lmrl.training.saving import SavingAlgorithm

logger = logging.getLogger("lmrl")
_MAX_SKIPPED_IN_A_ROW = 200


class LMAlgorithm(SavingAlgorithm):
    config_class: ClassVar[type[LMConfig]] = LMConfig
    _notices: list[str]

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
        self._row: dict[str, Any] = {"iteration": self.iteration + 1, "prompts_too_long": 0, "env_errors": 0}
        results = super().step()
        self._describe_evaluation(evaluation := results.get("evaluation", {}))
        row = self._row
        for name, figures in evaluation.items():
            row |= {f"eval/{name}/{key}": value for key, value in figures.items() if isinstance(value, int | float)}
        row["seconds"] = time.perf_counter() - started
        row["tokens_per_second"] = row["response_tokens"] / (row["seconds"] - row.get("seconds_evaluate", 0))
        self.log.metrics(row)
        fill_rllib_keys(results, row)
        notices, self._notices = self._notices, []
        return results | row | {"notices": "\n".join(notices)}

    def notify(self, message: str) -> None:
        """Tells the user once: in the log, and through the result, which `lmrl train` displays."""
        if message not in self._told:
            if len(self._told) < 1000:
                self._told.add(message)
            self._notices.append(message)
            logger.warning(message)

    def __init__(self, config: Any = None, **kwargs: Any) -> None:
        trial_info = config.get(TRIAL_INFO) if isinstance(config, dict) else None
        config = self._as_config(config)
        config.import_user_code()
        config.validate()
        self._notices = []
        self._told: set[str] = set()
        self._row = {}
        # `lmrl train` has made these checks and shown their remarks.
        self.set_sizes = preflight(config, (lambda _: None) if config.run_folder else self.notify, try_a_step=False)
        config.user_folders = list(dict.fromkeys(config.user_folders + plugins.user_folders))
        self.given_config = config
        cluster.init()
        super().__init__(placement.placed(config, ray.util.get_current_placement_group() is not None), **kwargs)
        self._trial_info = trial_info

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "config_class" in vars(cls):
            LMConfig.algorithms.setdefault(cls.config_class, cls)

    @classmethod
    def get_default_config(cls) -> LMConfig:
        config = cls.config_class()
        config.algo_class = cls
        return config

    @classmethod
    def default_resource_request(cls, config: Any) -> PlacementGroupFactory:
        config = cls._as_config(config)
        config.validate()
        config = placement.placed(config, under_tune=True)
        bundles = [actor.resources or {"CPU": 0.001} for actor in placement.actors_of(config)]
        return PlacementGroupFactory(bundles, strategy=config.placement_strategy)

    def setup(self, config: LMConfig) -> None:
        if not config.run_folder:
            self.notify(f"Sampling with the {choose_engine(config.engine)} engine.")
        super().setup(config)

    def _set_up_metrics(self) -> None:
        """RLlib calls this once its actors stand and before `on_algorithm_init`, which should find all of this."""
        super()._set_up_metrics()
        self.learners = LearnerPool(self.learner_group)
        self.runners: LocalRunner | RemoteRunners = (
            RemoteRunners(self.env_runner_group, self.learners, self.config, self._on_runner_restart)
            if self.config.num_env_runners
            else LocalRunner(self.env_runner, self.learners)
        )
        for remark in self.learners.call(lambda learner: learner.remarks):
            self.notify(remark)
        self.log = RunLog(self.folder, tensorboard=bool(self.config.run_folder) or not self._storage)
        if not self.config.run_folder:
            name = f"{type(self).__module__}:{type(self).__qualname__}"
            run_folder.write_config(self.folder, Recipe(name, self.given_config, RunSettings(), abridged=True))
        elif checkpoints.listed(self.folder):
            self.load_checkpoint(self.folder)

    def cleanup(self) -> None:
        self.log.close()
        super().cleanup()

    def restore_env_runners(self, env_runner_group: Any) -> list[int]:
        return []  # `RemoteRunners` takes them back as soon as they are up, also within an iteration.

    @classmethod
    def _should_create_evaluation_env_runners(cls, eval_config: Any) -> bool:
        return False

    @staticmethod
    def _get_env_id_and_creator(env_specifier: Any, config: Any) -> tuple[Any, None]:
        return env_specifier, None  # Runners make their environments themselves.

    @classmethod
    def _as_config(cls, config: Any) -> LMConfig:
        if isinstance(config, LMConfig):
            return config.copy(copy_frozen=False)
        if config and "class" in config:
            return LMConfig.from_state(config)
        return cls.get_default_config().update_from_dict(config or {})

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

    def _on_runner_restart(self, number: int) -> None:
        self.notify(f"Env runner {number} died, and was restarted with weights version {self.runners.version}.")
        self._make_on_env_runners_recreated_callbacks(
            config=self.config, env_runner_group=self.env_runner_group, restored_env_runner_indices=[number]
        )

    def _call_back(self, name: str, **arguments: Any) -> None:
        arguments |= {"algorithm": self, "metrics_logger": self.metrics}
        make_callback(name, self.callbacks, getattr(self.config, f"callbacks_{name}"), kwargs=arguments)

    @contextlib.contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self._row[f"seconds_{phase}"] = time.perf_counter() - started
