"""Each use of Ray's private API still means what lmrl takes it to mean."""

import inspect

import pytest
from ray import actor, tune
from ray._private import node, services
from ray.air._internal.mlflow import _MLflowLoggerUtil
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.core.learner.learner_group import LearnerGroup
from ray.rllib.core.learner.torch.torch_learner import TorchLearner
from ray.rllib.env.env_runner_group import EnvRunnerGroup
from ray.tune.execution import class_cache

from lmrl.patches import ray_private
from tests import tiny


@pytest.mark.parametrize(
    ("user", "use"),
    [
        (node.Node.start_head_processes, "self.start_api_server("),
        (node.Node.start_head_processes, "self.start_monitor()"),
        (tune.run, "air_usage.tag_callbacks(callbacks)"),
        (services.start_ray_process, "ConsolePopen("),
        (services.start_raylet, "--num_prestart_python_workers="),
        (class_cache._ActorClassCache.get, "DEFAULT_ENV_VARS.copy()"),
        (class_cache._ActorClassCache.get, "in ENV_VARS_TO_PROPAGATE"),
        (services, "ray_constants.ENABLE_RAY_CLUSTER"),
        (EnvRunnerGroup.__init__, "self._worker_manager = FaultTolerantActorManager("),
        (LearnerGroup.__init__, "self._worker_manager = FaultTolerantActorManager("),
        (EnvRunnerGroup._make_worker, "ray.remote(**self._remote_args)"),
        (LearnerGroup.__init__, "backend_executor.set_placement_group("),
        (actor._modify_class, "__ray_actor_class__ = cls"),
        (tune.Trainable.__init__, "self._storage = storage"),
        (tune.Trainable.train, "self._last_result = result"),
        (tune.Trainable.save, "-> _TrainingResult"),
        (tune.Trainable.iteration.fget, "return self._iteration"),
        (tune.Trainable.trial_id.fget, "self._trial_info.trial_id"),
        (Algorithm.__init__, "self._get_env_id_and_creator("),
        (Algorithm.setup, "self._should_create_evaluation_env_runners("),
        (Algorithm.step, "self.config._dont_auto_sync_env_runner_states"),
        (Algorithm._make_on_env_runners_recreated_callbacks, "restored_env_runner_indices"),
        (AlgorithmConfig.validate, "self._validate_new_api_stack_settings()"),
        (AlgorithmConfig.model_config.fget, "self._model_config_auto_includes"),
        (AlgorithmConfig.learner_class.fget, "self._learner_class"),
        (TorchLearner.build, "self._make_modules_ddp_if_necessary()"),
        (TorchLearner, "self._map_module_to_device("),
        (_MLflowLoggerUtil.log_metrics, "self._parse_dict("),
    ],
)
def test_ray_still_uses(user, use):
    assert use in inspect.getsource(user)


def test_metrics_are_set_up_after_the_actors_and_before_the_callback():
    source = inspect.getsource(Algorithm.setup)
    assert (
        source.rindex("build_learner_group") < source.index("_set_up_metrics()") < source.index('"on_algorithm_init"')
    )


def test_the_configs_bookkeeping():
    assert set(ray_private.CONFIG_BOOKKEEPING) <= set(vars(AlgorithmConfig()))


def test_a_registered_environment_is_found(cluster):
    tune.register_env("vowels", tiny.Vowels)
    assert ray_private.registered_env("vowels") is tiny.Vowels and ray_private.registered_env("none") is None


def test_a_hook_that_ray_lacks_is_an_error():
    with pytest.raises(ImportError, match="This Ray has no"):
        ray_private.learner_hooks(type("Bare", (), {}))
