"""The `AlgorithmConfig` that all lmrl algorithms share: what follows from its settings, and their validation.

`fields.py` declares the settings, and `builders.py` has the methods that set them.
"""

import contextlib
import copy
import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import gymnasium
import ray
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.core.learner.learner import Learner
from ray.rllib.core.learner.learner_group import LearnerGroup
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.utils.from_config import NotProvided

from lmrl import plugins
from lmrl.concurrency import signals
from lmrl.config import yaml_text
from lmrl.config.builders import Builders
from lmrl.config.fields import Fields
from lmrl.config.layout import Layout
from lmrl.config.other_names import hint_for
from lmrl.config.pickling import check_picklable
from lmrl.config.settings import declared
from lmrl.config.tasks import tasks_of
from lmrl.env_api.spaces import UnicodeText
from lmrl.errors import UserError, refuse_secrets, secrets, suggest, with_variables
from lmrl.models import hub_access
from lmrl.patches import ray_nodes, ray_private
from lmrl.patches.switch import PATCH_NAMES
from lmrl.types import ModelSource

# RLlib's settings that are not declared in `Fields` and work all the same.
HONOURED_RLLIB_SETTINGS = ("callbacks_", "env_runner_cls", "log_sys_usage", "local_gpu_idx")
# By a word in the name of a setting that lmrl refuses, what to use instead.
_INSTEAD = {
    "batch_size": "The batch is prompts_per_batch × group_size responses.",
    "model": "The model is chosen with `language_model`.",
    "module": "The model is chosen with `language_model`.",
    "polic": "An algorithm trains one model, which is chosen with `language_model`.",
    "input_": "To train on existing responses, use `lmrl sft`.",
    "evaluation": "Evaluation runs on the training runners; describe it with `evaluation(sets=…)`.",
}
_SEE_THE_BUILDERS = "`help(config.training)` and the other builders list the settings that apply."


@dataclass(frozen=True)
class UserProcess:
    """What the process knew in which the user has built the config. The actors must know it too."""

    folders: Sequence[str] = ()
    """Where the user's modules are looked for."""
    gymnasium_specs: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """The environments that the user has registered."""
    omp_threads: int | None = None
    """The user's `OMP_NUM_THREADS`. Where `cpu_threads` is `auto`, each process computes with that many."""


@dataclass(frozen=True)
class Planned:
    """What the actors need to know of a run's `Plan`."""

    model: ModelSource
    teacher: ModelSource | None
    layout: Layout
    held_out: frozenset[str] = frozenset()
    """The problems that training leaves out, as `Task.held_out` has them."""


@ray_private.config_hooks
class LMConfig(Builders, Fields, AlgorithmConfig):
    """The RLlib config of all lmrl algorithms. `help(config.training)` and the like list each builder's settings.

    A new algorithm's config names its `default_learner`, and declares further settings with `setting`.

    Args:
        algo_class: The algorithm to build. By default, the one whose `config_class` this is.

    Example:
        class MyConfig(lmrl.LMConfig):
            default_learner = MyLearner
            margin: float = setting("training", 0.1, POSITIVE)

        config = MyConfig().language_model("some/model").training(lr=1e-6, margin=0.2)
    """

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
        self.user_process = UserProcess(omp_threads=_users_omp_threads())
        self.planned: Planned | None = None
        """None in the user's config. A `Plan` sets it in the copy that RLlib hands to the actors."""

    def remember_user(self, **facts: Any) -> None:
        """Notes fields of the `UserProcess`, while the config is being built."""
        self.user_process = replace(self.user_process, **facts)

    def with_changes(self, **attributes: object) -> Self:
        """Returns a copy in which these attributes have other values. It shares all other values with this config."""
        config = copy.copy(self)
        ray_private.unfreeze(config)
        for name, value in attributes.items():
            setattr(config, name, value)
        return config

    def with_planned(self, planned: Planned) -> Self:
        """Returns a copy for RLlib, which reads its actors' resources from the config and knows no `auto`."""
        layout = planned.layout
        return self.with_changes(
            planned=planned,
            num_gpus_per_env_runner=layout.gpus_per_runner,
            num_gpus_per_learner=layout.gpus_per_learner,
            num_cpus_per_env_runner=layout.cpus_per_runner,
            num_cpus_per_learner=layout.cpus_per_learner,
            num_cpus_for_main_process=layout.cpus_for_main,
        )

    def with_layout(self, layout: Layout | None = None, **changes: Any) -> Self:
        """Returns a planned copy with another layout, or with changes to the present one."""
        layout = replace(layout or self.layout, **changes)
        planned = self.planned or Planned(self.source, self.teacher_source, layout)
        return self.with_planned(replace(planned, layout=layout))

    @classmethod
    def sections(cls) -> dict[str, dict[str, str]]:
        """The attribute behind each key of each builder method."""
        found: dict[str, dict[str, str]] = {}
        for name, declaration in declared(cls).items():
            found.setdefault(declaration.section, {})[declaration.key or name] = name
        return found

    def as_sections(self) -> dict[str, dict[str, Any]]:
        """All settings, as the sections of a YAML file."""
        return {
            section: {key: getattr(self, name) for key, name in keys.items()}
            for section, keys in self.sections().items()
        }

    def _apply(self, section: str, settings: dict[str, Any]) -> Self:
        sections = self.sections()
        builder = getattr(AlgorithmConfig, section, None)
        inherited = inspect.signature(builder).parameters if builder else {}
        unknown = []
        for key, value in settings.items():
            if value is NotProvided:
                continue
            if secrets.is_reference(value):
                value = self._from_variable(sections[section].get(key), value)
            if key in sections[section]:
                setattr(self, sections[section][key], value)
            elif builder and key in inherited:
                builder(self, **{key: value})  # `validate` refuses it if lmrl would ignore it.
            else:
                unknown.append(f"{section} has no setting {key!r}. {hint_for(key, sections[section], type(self))}")
        if unknown:
            raise UserError("\n".join(unknown))
        return self

    def _from_variable(self, attribute: str | None, reference: str) -> object:
        """A plain setting is no secret, so its `${env:NAME}` is resolved at once. The text may stand for a number."""
        text = with_variables(reference)
        if attribute and declared(type(self))[attribute].rule.holds(text):
            return text
        return yaml_text.parse(text, reference)

    def to_dict(self) -> dict[str, Any]:
        """Returns what Tune is given, which it logs and pickles."""
        if not ray_private.is_frozen(self):
            refuse_secrets(self.as_sections())
            check_picklable(self.as_sections())
        settings = super().to_dict()
        if isinstance(self.lora_rank, int | None):  # Otherwise it is a search space, and each trial finds its own rate.
            settings["lr"] = self.resolved_lr
        return settings

    @property
    def loss_uses_kl(self) -> bool:
        """Whether the learner's `token_loss` reads `tokens.kl`."""
        return False

    @property
    def needs_reference(self) -> bool:
        """Whether the learners keep a copy of the initial model."""
        return self.loss_uses_kl or self.kl_interval is not None

    @property
    def source(self) -> ModelSource:
        """Where the actors load the model from. Until the run is planned, that is what the user has named."""
        if self.planned:
            return self.planned.model
        return ModelSource.of(self.as_sections()["language_model"])

    @property
    def teacher_source(self) -> ModelSource | None:
        """The same for the teacher."""
        if self.planned:
            return self.planned.teacher
        if not self.teacher_to_load:
            return None
        return ModelSource(self.teacher_to_load, getattr(self, "teacher_revision", None), self.trust_remote_code)

    @property
    def layout(self) -> Layout:
        """The numbers that `auto` stands for. Until the run is planned, they are those of a CPU."""
        if self.planned:
            return self.planned.layout
        return Layout.of(self)

    @property
    def longest_sequence(self) -> int:
        """The most tokens that a prompt with its response can have, in training or evaluation."""
        response = max(task.max_response_tokens for task in tasks_of(self).values())
        return self.engine_options.get("max_model_len") or self.max_prompt_tokens + response

    @property
    def resolved_lr(self) -> float | list[list[float]]:
        """`lr` as a number or a schedule."""
        if self.lr is None:
            return self.default_lr
        return self.lr

    def import_user_code(self) -> None:
        """Makes known in this process what the user's own process knew."""
        hub_access.adopt()
        if hub_access.in_worker():
            signals.handle_instead()
        for folder in self.user_process.folders:
            plugins.search_also(folder)
        for spec in self.user_process.gymnasium_specs.values():
            gymnasium.registry.setdefault(spec.id, spec)

    def validate(self) -> None:
        """Raises a `UserError` for the first setting that is wrong, or that lmrl would ignore."""
        refuse_secrets(self.as_sections())
        for name, declaration in declared(type(self)).items():
            declaration.rule.check(f"{declaration.section}.{declaration.key or name}", getattr(self, name))
        self._refuse_ignored()
        for name in self.patches if isinstance(self.patches, list) else ():
            if name not in PATCH_NAMES:
                raise UserError(f"debugging.patches: there is no patch {name!r}. {suggest(name, PATCH_NAMES)}")
        if self.group_size < self.min_group_size:
            raise UserError(
                f"env_runners.group_size must be at least {self.min_group_size}: "
                "this baseline compares a response with the others in its group."
            )
        if not self.lora_rank and (self.lora_alpha or self.lora_modules):
            raise UserError(
                "language_model.lora_alpha and lora_modules need language_model.lora_rank. Without it, the whole "
                "model would be trained."
            )
        if self.sharded and self.num_learners < 2:
            raise UserError("learners.sharded needs learners.num_learners of 2 or more.")
        if self.colocated and (self.num_env_runners != self.num_learners or self.tensor_parallel_size > 1):
            raise UserError(
                "learners.colocated pairs each learner with a runner on one device. So env_runners.num_env_runners "
                f"must be {self.num_learners}, the same as learners.num_learners, and env_runners.tensor_parallel_size "
                "must be 1."
            )
        if self.colocated and self.overlap is True:
            raise UserError(
                "With learners.colocated, runners and learners take turns, so training.overlap cannot be true."
            )
        if self.refill_limit and self.group_size < 2:
            raise UserError(
                "training.refill_limit compares a group's rewards, so env_runners.group_size must be 2 or more."
            )
        if not self.learns_from_rewards and (self.refill_limit or self.length_penalty_share):
            raise UserError(
                "training.refill_limit and length_penalty_share act on rewards, but this algorithm does not learn from "
                "rewards. Set both to 0."
            )
        if self.tensor_parallel_size > 1 and (self.engine == "transformers" or not self.num_env_runners):
            raise UserError("env_runners.tensor_parallel_size needs the vLLM engine and num_env_runners of 1 or more.")
        if (self.evaluation_interval or self.eval_at_start) and not self.eval_sets:
            raise UserError(
                "Evaluation is turned on, but evaluation.sets is empty. Add a set to evaluate on, or turn off "
                "evaluation.evaluation_interval and evaluation.at_start."
            )
        if self.lr_decay and (self.decay_iterations or 0) <= self.warmup_iterations:
            raise UserError(
                "training.lr_decay needs training.decay_iterations to be set, and to be greater than "
                "training.warmup_iterations."
            )
        tasks_of(self)
        super().validate()

    def _refuse_ignored(self) -> None:
        if self.is_multi_agent:
            raise UserError(f"multi_agent is not supported. {_INSTEAD['polic']}")
        ours = declared(type(self))
        defaults = type(self)()
        for name in vars(AlgorithmConfig()):
            if name in ours or name in ray_private.CONFIG_BOOKKEEPING or name.startswith(HONOURED_RLLIB_SETTINGS):
                continue
            if getattr(self, name) != getattr(defaults, name):
                hint = next((text for word, text in _INSTEAD.items() if word in name), _SEE_THE_BUILDERS)
                raise UserError(
                    f"{name.strip('_')} is an RLlib setting that {type(self).__name__.removesuffix('Config')} "
                    f"would ignore, so it cannot be changed. {hint}"
                )

    def build_algo(self, *arguments: Any, **options: Any) -> Any:
        """Builds the algorithm, with a copy of this config."""
        check_picklable(self.as_sections())
        return super().build_algo(*arguments, **options)

    def build_learner(self, *, env: gymnasium.Env | None = None, spaces: dict | None = None) -> Learner:
        """A learner on its own, in this process. It needs neither `env` nor `spaces`."""
        return super().build_learner(env=env, spaces=spaces or _text_spaces())

    def build_learner_group(self, *, spaces: dict | None = None, **options: object) -> LearnerGroup:
        """The learners on their own, with no runners. They need neither `env` nor `spaces`."""
        if self.num_learners and not ray.is_initialized():  # RLlib would start Ray with Ray's own defaults.
            raise UserError("Remote learners need a cluster. Call lmrl.init() first.")
        with contextlib.ExitStack() as stack:
            if self.num_learners and ray_nodes.is_on_loopback():
                stack.enter_context(ray_private.learners_meeting_in_a_file())
            return super().build_learner_group(spaces=spaces or _text_spaces(), **options)

    def get_multi_agent_setup(self, *, spaces: dict | None = None, **options: object) -> tuple:
        """RLlib's description of the one policy, whose observations and actions are text."""
        return super().get_multi_agent_setup(spaces=spaces or _text_spaces(), **options)

    @property
    def total_train_batch_size(self) -> int:
        """The responses in one batch."""
        return self.prompts_per_batch * self.group_size

    def validate_train_batch_size_vs_rollout_fragment_length(self) -> None:
        """There is nothing to check, since runners return whole groups and no fragments."""

    def get_default_learner_class(self) -> type:
        if self.default_learner is None:
            raise UserError(f"{type(self).__name__} must name its `default_learner`.")
        return self.default_learner

    def get_default_rl_module_spec(self) -> RLModuleSpec:
        return RLModuleSpec(module_class=self.learner_class.module_class)

    def module_settings(self) -> dict[str, Any]:
        """Returns what the RLlib module is built from."""
        placed = {"sharded": self.sharded, "on_gpu": bool(self.num_gpus_per_learner)}
        return (
            self.as_sections()["language_model"]
            | vars(self.source)
            | placed
            | {"seed": self.seed, "longest_sequence": self.longest_sequence}
        )

    def get_evaluation_config_object(self) -> Self:
        return self  # Evaluation runs on the training runners.

    @property
    def is_atari(self) -> bool:
        return False  # RLlib would create the environment to find out.


def _users_omp_threads() -> int | None:
    """In Ray's workers, the variable is one that Ray has set."""
    threads = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    if not threads.isdecimal() or hub_access.in_worker():
        return None
    return int(threads) or None


def _text_spaces() -> dict[str, tuple[UnicodeText, UnicodeText]]:
    return {DEFAULT_MODULE_ID: (UnicodeText(), UnicodeText())}
