"""What lmrl takes from the private API of RLlib and Tune, each with its reason. A test fails when one changes."""

import contextlib
import importlib
import io
import pickle
import re
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import ray
import torch
from ray import tune
from ray.air._internal import usage
from ray.air._internal.mlflow import _MLflowLoggerUtil
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.core.learner.learner_group import LearnerGroup, RLlibBackendExecutor
from ray.rllib.core.learner.torch import torch_learner
from ray.rllib.env.env_runner_group import EnvRunnerGroup
from ray.train._internal.checkpoint_manager import _TrainingResult
from ray.train.torch import config as torch_backend
from ray.tune.registry import ENV_CREATOR, _global_registry
from ray.util.placement_group import PlacementGroup
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

Class = TypeVar("Class", bound=type)
pickling = importlib.import_module("ray.cloudpickle.cloudpickle")

CONFIG_BOOKKEEPING = ("algo_class", "_is_frozen", "_is_atari", "policies", "simple_optimizer", "_per_module_overrides")
"""What RLlib keeps or derives for itself in a config, and so is no setting that a user changed."""


@contextlib.contextmanager
def actors_in(bundles: PlacementGroup) -> Iterator[None]:
    """Runners and learners that start in this block go into a placement group. RLlib knows only a Tune trial's."""
    make_runner = EnvRunnerGroup._make_worker
    set_group = RLlibBackendExecutor.set_placement_group

    def in_its_bundle(group: EnvRunnerGroup | LearnerGroup, *, worker_index: int, **settings: object) -> Any:
        group._remote_args["scheduling_strategy"] = PlacementGroupSchedulingStrategy(bundles, worker_index - 1)
        return make_runner(group, worker_index=worker_index, **settings)

    EnvRunnerGroup._make_worker = in_its_bundle
    RLlibBackendExecutor.set_placement_group = lambda executor, _: set_group(executor, bundles)
    try:
        yield
    finally:
        EnvRunnerGroup._make_worker = make_runner
        RLlibBackendExecutor.set_placement_group = set_group


@contextlib.contextmanager
def learners_meeting_in_a_file() -> Iterator[None]:
    """For learners that start in this block, on one machine. PyTorch's TCP store would listen on all interfaces."""
    set_up = torch_backend._setup_torch_process_group
    file = Path(ray._private.worker._global_node.get_session_dir_path(), f"learners-{uuid.uuid4().hex}")

    def set_up_with_file(**arguments: Any) -> None:
        """Runs in a learner's process, where Ray's function is the original."""
        torch_backend._setup_torch_process_group(**arguments | {"init_method": f"file://{file}"})

    torch_backend._setup_torch_process_group = set_up_with_file
    try:
        yield
    finally:
        torch_backend._setup_torch_process_group = set_up


def registered_env(name: str) -> Any:
    """`tune.register_env` has no public counterpart for reading."""
    if _global_registry.contains(ENV_CREATOR, name):
        return _global_registry.get(ENV_CREATOR, name)
    return None


def actor_manager(group: EnvRunnerGroup | LearnerGroup) -> Any:
    """RLlib's groups wait for all their actors; lmrl must hear from each as soon as it answers or fails."""
    return group._worker_manager


def trial_storage(algorithm: Algorithm) -> tuple[Any, str] | None:
    """Under Tune, the file system and path of the trial's folder, where logs and checkpoints are written directly."""
    storage = algorithm._storage
    if storage:
        return (storage.storage_filesystem, storage.trial_fs_path)
    return None


def is_local_trial(algorithm: Algorithm) -> bool:
    """Says whether the algorithm is a Tune trial whose folder is on this machine's disk."""
    storage = trial_storage(algorithm)
    return storage is not None and storage[0].type_name == "local"


def saved_at(algorithm: Algorithm, folder: Path) -> Any:
    """What `Trainable.save` must return, for a checkpoint that Tune did not have to copy."""
    return _TrainingResult(tune.Checkpoint.from_directory(folder), dict(algorithm._last_result or {}))


def class_of(instance: object) -> Any:
    """An actor's own type is a subclass in which Ray has wrapped every method."""
    return getattr(type(instance), "__ray_actor_class__", type(instance))


def set_iteration(algorithm: Algorithm, iteration: int) -> None:
    """`Trainable.iteration` has no setter."""
    algorithm._iteration = iteration


def set_trial_info(algorithm: Algorithm, trial_info: object) -> None:
    """RLlib drops it when it turns Tune's dict into a config, which leaves `trial_id` at "default"."""
    algorithm._trial_info = trial_info


def announce_restart(algorithm: Algorithm, runner: int) -> None:
    """Runs the callbacks for a restarted runner, under their present and their deprecated name."""
    algorithm._make_on_env_runners_recreated_callbacks(
        config=algorithm.config, env_runner_group=algorithm.env_runner_group, restored_env_runner_indices=[runner]
    )


def _overriding(methods: Callable[[Any], dict[str, Any]]) -> Callable[[Class], Class]:
    def decorate(cls: Class) -> Class:
        for name, method in methods(cls).items():
            if not hasattr(cls, name):
                raise ImportError(f"This Ray has no {cls.__name__}.{name}; install the version that lmrl asks for.")
            setattr(cls, name, method)
        return cls

    return decorate


@_overriding
def algorithm_hooks(cls: type[Algorithm]) -> dict[str, Any]:
    inherited = cls._set_up_metrics

    def after_actors_start(algorithm: Algorithm) -> None:
        inherited(algorithm)
        algorithm.take_over_actors()

    return {
        # The only call between the start of the actors and `on_algorithm_init`, which should find the algorithm whole.
        "_set_up_metrics": after_actors_start,
        # Evaluation runs on the training runners, so that there is no second engine.
        "_should_create_evaluation_env_runners": classmethod(lambda cls, config: False),
        # Runners make their environments themselves; RLlib would refuse `module:Class`.
        "_get_env_id_and_creator": staticmethod(lambda env, config: (env, None)),
    }


@_overriding
def config_hooks(cls: type) -> dict[str, Any]:
    return {
        # RLlib's version announces the API stack, and checks only settings that lmrl refuses anyway.
        "_validate_new_api_stack_settings": lambda config: None,
        # The one way to hand settings to the RLModule.
        "_model_config_auto_includes": property(lambda config: config.module_settings()),
    }


def is_frozen(config: AlgorithmConfig) -> bool:
    """Whether it is the config of an algorithm that has been built."""
    return config._is_frozen


def unfreeze(config: AlgorithmConfig) -> None:
    """RLlib can unfreeze only a deep copy, which would copy any data that the config holds."""
    config._is_frozen = False


def leave_runners_unsynced(config: AlgorithmConfig) -> None:
    """lmrl's runners have no connector state, and asking them for it would wait for any that is restarting."""
    config._dont_auto_sync_env_runner_states = True


@_overriding
def learner_hooks(cls: type) -> dict[str, Any]:
    return {
        # A model that is to be sharded must not first be moved whole.
        "_map_module_to_device": lambda learner, module: None,
        # DDP would average, and would need the same number of passes on every learner.
        "_make_modules_ddp_if_necessary": lambda learner: None,
    }


@contextlib.contextmanager
def finding_device_without_ray() -> Iterator[None]:
    """For building a learner. RLlib asks Ray for its GPU, which would start a cluster with Ray's own defaults."""
    ask_ray = torch_learner.get_device

    def get_device(config: AlgorithmConfig, gpus: float) -> torch.device:
        if gpus and not ray.is_initialized():
            return torch.device("cuda", config.local_gpu_idx)
        return ask_ray(config, gpus)

    torch_learner.get_device = get_device
    try:
        yield
    finally:
        torch_learner.get_device = ask_ray


class Unpickler(pickle.Unpickler):
    """As pickle's own, but a class of a script or notebook that is still alive stays as it is now.

    cloudpickle would give that class the pickled methods, and so silently undo the user's edits.
    """

    def __init__(self, data: bytes) -> None:
        super().__init__(io.BytesIO(data))
        self._alive = set(pickling._DYNAMIC_CLASS_TRACKER_BY_ID.values())

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if found is pickling._class_setstate:
            return self._fill_class
        return found

    def _fill_class(self, cls: type, state: Any) -> type:
        if cls in self._alive:
            return cls
        return pickling._class_setstate(cls, state)


def spare_tune_its_logger_imports() -> None:
    """For usage statistics, which are off, every `fit` would import MLflow, W&B, Comet and Aim."""
    usage.tag_callbacks = lambda callbacks: False


def let_mlflow_take_any_metric() -> None:
    """MLflow refuses `pass@1`, and Tune's callback for it has no hook for names. Schedulers need the name as it is."""
    parse = _MLflowLoggerUtil._parse_dict

    def renamed(logger: _MLflowLoggerUtil, metrics: dict[str, Any]) -> dict[str, float]:
        return parse(logger, {re.sub(r"[^\w./ -]", "_", key.replace("@", "_at_")): v for key, v in metrics.items()})

    _MLflowLoggerUtil._parse_dict = renamed
