"""The `AlgorithmConfig` that all lmrl algorithms share: builders and validation. The settings are in `fields.py`."""

import copy
import inspect
from typing import Any, ClassVar, Self

import gymnasium
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.utils.from_config import NotProvided

from lmrl import hub_access, plugins
from lmrl.config.fields import Fields
from lmrl.config.settings import declared
from lmrl.config.tasks import tasks_of
from lmrl.errors import UserError, suggest
from lmrl.patches import ray_private
from lmrl.paths import absolute_paths, template_text
from lmrl.types import ModelSource

# RLlib's settings that are not declared in `Fields` and work all the same.
_HONOURED = ("callbacks_", "env_runner_cls", "log_sys_usage", "local_gpu_idx")


@ray_private.config_hooks
class LMConfig(Fields, AlgorithmConfig):
    default_learner: ClassVar[type | None] = None
    algorithms: ClassVar[dict[type, type]] = {}
    """For each config class, the algorithm that first named it as its `config_class`."""
    min_group_size = 2
    """A baseline that is computed within a group needs two responses."""

    def __init__(self, algo_class: type | None = None) -> None:
        known = (self.algorithms[base] for base in type(self).__mro__ if base in self.algorithms)
        AlgorithmConfig.__init__(self, algo_class=algo_class or next(known, None))
        for name, declaration in declared(type(self)).items():
            setattr(self, name, copy.deepcopy(declaration.default))
        self.env_runner_cls = getattr(self.algo_class, "runner_class", None)
        self.create_local_env_runner = False  # With remote runners, no second engine in the trial's process.
        self.delay_between_env_runner_restarts_s = 0.0
        self.log_sys_usage = False
        ray_private.leave_runners_unsynced(self)
        self.run_folder: str | None = None
        """Set by `lmrl train`. A trial goes on from the newest checkpoint there."""
        self.keep_checkpoints: int | None = None
        """Set by `lmrl train`, since it must hold across Tune experiments."""
        self.learner_bytes_beside_engine = 0.0
        """Set once the actors are placed."""
        self.user_folders: list[str] = []
        self.gymnasium_specs: dict[str, Any] = {}

    def environment(self, env: Any = NotProvided, **settings: Any) -> Self:
        if isinstance(added := settings.get("env_config"), dict):
            # Tune changes the working directory, so paths are pinned while they still mean what the user meant.
            merged = added if "grid_search" in (*added, *self.env_config) else self.env_config | added
            settings["env_config"] = absolute_paths(merged)
        elif "env_config" in settings:
            settings["env_config"] = absolute_paths(added)
        if isinstance(env, str) and env in gymnasium.registry and not env.startswith("lmrl/"):
            self.gymnasium_specs[env.replace("/", " ")] = gymnasium.registry[env]  # Optuna takes no `/` in a key.
        return self._apply("environment", {"env": env, **settings})

    def language_model(self, path: Any = NotProvided, **settings: Any) -> Self:
        settings["chat_template"] = template_text(settings.get("chat_template", NotProvided))
        return self._apply("language_model", absolute_paths({"path": path}) | settings)

    def env_runners(self, **settings: Any) -> Self:
        return self._apply("env_runners", settings)

    def training(self, **settings: Any) -> Self:
        return self._apply("training", settings)

    def learners(self, **settings: Any) -> Self:
        return self._apply(
            "learners", settings | {"learner_class": _imported(settings.get("learner_class", NotProvided))}
        )

    def callbacks(self, callbacks_class: Any = NotProvided, **settings: Any) -> Self:
        return self._apply("callbacks", settings | {"callbacks_class": _imported(callbacks_class)})

    def resources(self, **settings: Any) -> Self:
        return self._apply("resources", settings)

    def evaluation(self, **settings: Any) -> Self:
        return self._apply("evaluation", settings | {"sets": absolute_paths(settings.get("sets", NotProvided))})

    def reporting(self, **settings: Any) -> Self:
        return self._apply("reporting", settings)

    def fault_tolerance(self, **settings: Any) -> Self:
        return self._apply("fault_tolerance", settings)

    def debugging(self, **settings: Any) -> Self:
        return self._apply("debugging", settings)

    @classmethod
    def sections(cls) -> dict[str, dict[str, str]]:
        """The attribute behind each key of each builder method."""
        found: dict[str, dict[str, str]] = {}
        for name, declaration in declared(cls).items():
            found.setdefault(declaration.section, {})[declaration.key or name] = name
        return found

    def as_sections(self) -> dict[str, dict[str, Any]]:
        return {
            section: {key: getattr(self, name) for key, name in keys.items()}
            for section, keys in self.sections().items()
        }

    def _apply(self, section: str, settings: dict[str, Any]) -> Self:
        sections = self.sections()
        builder = getattr(AlgorithmConfig, section, None)
        inherited = inspect.signature(builder).parameters if builder else {}
        for key, value in settings.items():
            if value is NotProvided:
                continue
            if key in sections[section]:
                setattr(self, sections[section][key], value)
            elif builder and key in inherited:
                builder(self, **{key: value})  # `validate` refuses it if lmrl would ignore it.
            else:
                homes = [name for name, keys in sections.items() if key in keys]
                hint = f"It belongs to {homes[0]}." if homes else suggest(key, sections[section])
                raise UserError(f"{section} has no setting {key!r}. {hint}")
        return self

    @property
    def loss_uses_kl(self) -> bool:
        """Whether the learner's `token_loss` reads `tokens.kl`."""
        return False

    @property
    def needs_reference(self) -> bool:
        return self.loss_uses_kl or self.kl_interval is not None

    @property
    def source(self) -> ModelSource:
        return ModelSource.of(self.as_sections()["language_model"])

    @property
    def longest_sequence(self) -> int:
        response = max(task.max_response_tokens for task in tasks_of(self).values())
        return self.engine_options.get("max_model_len") or self.max_prompt_tokens + response

    @property
    def engine_shares_device(self) -> bool:
        """Whether the engine must give up its GPU memory while a learner computes. For a placed config."""
        gpus = 0 if self.num_gpus_per_env_runner == "auto" else self.num_gpus_per_env_runner
        return gpus > 0 and (gpus < 1 or not self.num_env_runners and not self.num_learners)

    @property
    def engines_on_device(self) -> int:
        gpus = 0 if self.num_gpus_per_env_runner == "auto" else self.num_gpus_per_env_runner
        return max(1, min(self.num_env_runners, int(1 / gpus))) if gpus and not self.colocated else 1

    def import_user_code(self) -> None:
        """Makes known in this process what the user's own process knew."""
        hub_access.adopt()
        for folder in self.user_folders:
            plugins.search_also(folder)
        for spec in self.gymnasium_specs.values():
            gymnasium.registry.setdefault(spec.id, spec)

    def validate(self) -> None:
        for name, declaration in declared(type(self)).items():
            declaration.rule.check(f"{declaration.section}.{declaration.key or name}", getattr(self, name))
        self._refuse_ignored()
        if self.group_size < self.min_group_size:
            raise UserError(
                f"env_runners.group_size must be at least {self.min_group_size}: "
                "this baseline compares a response with the others in its group."
            )
        if self.sharded and self.num_learners < 2:
            raise UserError("learners.sharded needs learners.num_learners of 2 or more.")
        if self.colocated and (self.num_env_runners != self.num_learners or self.tensor_parallel_size > 1):
            raise UserError(
                "learners.colocated pairs each learner with a runner on one device: env_runners.num_env_runners "
                f"must be {self.num_learners} like learners.num_learners, and tensor_parallel_size 1."
            )
        if self.colocated and self.overlap is True:
            raise UserError(
                "With learners.colocated, runners and learners take turns, so training.overlap cannot be true."
            )
        if self.refill_limit and self.group_size < 2:
            raise UserError(
                "training.refill_limit compares a group's rewards, so env_runners.group_size must be 2 or more."
            )
        if self.tensor_parallel_size > 1 and (self.engine == "transformers" or not self.num_env_runners):
            raise UserError("env_runners.tensor_parallel_size needs the vLLM engine and num_env_runners of 1 or more.")
        if (self.evaluation_interval or self.eval_at_start) and not self.eval_sets:
            raise UserError("Evaluation is asked for, but evaluation.sets names nothing to evaluate on.")
        if self.lr_decay and (self.decay_iterations or 0) <= self.warmup_iterations:
            raise UserError("training.lr_decay needs training.decay_iterations, above training.warmup_iterations.")
        tasks_of(self)
        super().validate()

    def _refuse_ignored(self) -> None:
        ours = declared(type(self))
        defaults = type(self)()
        for name in vars(AlgorithmConfig()):
            if name in ours or name in ray_private.CONFIG_BOOKKEEPING or name.startswith(_HONOURED):
                continue
            if getattr(self, name) != getattr(defaults, name):
                hint = " The batch is prompts_per_batch × group_size responses." if "batch_size" in name else ""
                raise UserError(
                    f"{name.strip('_')} is an RLlib setting that {type(self).__name__.removesuffix('Config')} "
                    f"would ignore, so it cannot be changed.{hint}"
                )

    def get_default_learner_class(self) -> type:
        if self.default_learner is None:
            raise UserError(f"{type(self).__name__} must name its `default_learner`.")
        return self.default_learner

    def get_default_rl_module_spec(self) -> RLModuleSpec:
        return RLModuleSpec(module_class=self.learner_class.module_class)

    def module_settings(self) -> dict[str, Any]:
        return self.as_sections()["language_model"] | {"seed": self.seed, "longest_sequence": self.longest_sequence}

    def get_evaluation_config_object(self) -> Self:
        return self  # Evaluation runs on the training runners.

    @property
    def is_atari(self) -> bool:
        return False  # RLlib would create the environment to find out.


def _imported(value: Any) -> Any:
    if isinstance(value, list):
        return [_imported(item) for item in value]
    return plugins.import_object(value) if isinstance(value, str) and ":" in value else value
