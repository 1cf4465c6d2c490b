"""Sets up an algorithm on RLlib: checks its config, asks for resources, and starts its runners and learners."""

import logging
from pathlib import Path
from typing import Any, ClassVar

import ray
from ray.rllib.algorithms.algorithm import Algorithm
from ray.tune import PlacementGroupFactory
from ray.tune.result import TRIAL_INFO

from lmrl import plugins
from lmrl.config.base import LMConfig
from lmrl.config.recipe import Recipe, RunSettings
from lmrl.sampling.engine import choose_engine
from lmrl.training import checkpoints, cluster, placement, run_folder
from lmrl.training.learner_pool import LearnerPool
from lmrl.training.preflight import preflight
from lmrl.training.run_log import RunLog
from lmrl.training.runner_pool import LocalRunner, RemoteRunners

logger = logging.getLogger("lmrl")


class ActorAlgorithm(Algorithm):
    config_class: ClassVar[type[LMConfig]] = LMConfig

    def __init__(self, config: Any = None, **kwargs: Any) -> None:
        trial_info = config.get(TRIAL_INFO) if isinstance(config, dict) else None
        config = self._as_config(config)
        config.import_user_code()
        config.validate()
        self._notices: list[str] = []
        self._told: set[str] = set()
        # `lmrl train` has made these checks and shown their remarks.
        self.set_sizes = preflight(config, (lambda _: None) if config.run_folder else self.notify, try_a_step=False)
        config.user_folders = list(dict.fromkeys(config.user_folders + plugins.user_folders))
        self.given_config = config
        """Before its resources were resolved for this cluster."""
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

    @property
    def folder(self) -> Path:
        """Where metrics and rollouts go: the run's folder, the trial's, or else RLlib's log folder."""
        return Path(self.config.run_folder or (self._storage.trial_fs_path if self._stores_locally else self.logdir))

    @property
    def _stores_locally(self) -> bool:
        return bool(self._storage) and self._storage.storage_filesystem.type_name == "local"

    def notify(self, message: str) -> None:
        """Tells the user once: in the log, and through the result, which `lmrl train` displays."""
        if message not in self._told:
            if len(self._told) < 1000:
                self._told.add(message)
            self._notices.append(message)
            logger.warning(message)

    def take_notices(self) -> str:
        notices, self._notices = self._notices, []
        return "\n".join(notices)

    def _on_runner_restart(self, number: int) -> None:
        self.notify(f"Env runner {number} died, and was restarted with weights version {self.runners.version}.")
        self._make_on_env_runners_recreated_callbacks(
            config=self.config, env_runner_group=self.env_runner_group, restored_env_runner_indices=[number]
        )
