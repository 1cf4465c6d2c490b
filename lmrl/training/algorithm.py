"""The training loop, and all else that RLlib and Tune call on an algorithm. Begin at `training_step`."""

import contextlib
import tempfile
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, ClassVar, cast

import numpy as np
import ray
import torch
from pyarrow.fs import FileSystem
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.callbacks.utils import make_callback
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.env.env_runner_group import EnvRunnerGroup
from ray.rllib.utils.metrics import ENV_RUNNER_RESULTS
from ray.tune import Checkpoint, PlacementGroupFactory
from ray.tune.result import TRIAL_INFO

from lmrl import plugins
from lmrl.cluster import start
from lmrl.cluster.learner_pool import LearnerPool
from lmrl.cluster.runner_pool import LocalRunner, RemoteRunners
from lmrl.concurrency import progress
from lmrl.config.base import LMConfig
from lmrl.config.param_space import unknown_keys
from lmrl.config.recipe import Recipe, RunSettings, plain, without_rows
from lmrl.config.settings import one_of
from lmrl.config.tasks import TRAIN, tasks_of
from lmrl.errors import UnsupportedError, UserError
from lmrl.evaluation.records import summarise
from lmrl.learning.optimizers import check_state_layout, state_layout
from lmrl.learning.policy import LanguagePolicy
from lmrl.learning.state import MODEL
from lmrl.models import hub_access
from lmrl.patches import ray_private
from lmrl.planning import placement, savings
from lmrl.sampling.engines.base import choose_engine
from lmrl.sampling.runner import LMEnvRunner
from lmrl.storage import checkpoints, fingerprints, model_card, model_folder, resuming, run_folder, snapshots
from lmrl.storage.export import export_buckets
from lmrl.storage.run_log import RunLog
from lmrl.training import model_weights
from lmrl.training.batching import gather
from lmrl.training.evaluating import sample_set
from lmrl.training.journal import Journal, logger
from lmrl.training.metrics import LogprobGapMonitor, batch_metrics, fill_rllib_keys, warnings_for
from lmrl.training.preflight import check_lora_modules, examine, export_teacher
from lmrl.training.supervisor import Supervisor
from lmrl.training.unsupported import refusing_unsupported_methods
from lmrl.types import Group

ray_private.let_mlflow_take_any_metric()
ray_private.spare_tune_its_logger_imports()


@refusing_unsupported_methods
@ray_private.algorithm_hooks
class LMAlgorithm(Algorithm):
    """The RLlib algorithm behind OPO and all others. It owns the runners, the learners, the logs and the checkpoints.

    A new algorithm names its `config_class`, which names its learner. It needs nothing else.

    Args:
        config: An `LMConfig`, or the dict that Tune makes of one.

    Example:
        algorithm = OPOConfig().environment("lmrl/Reverse-v0").language_model("some/model").build_algo()
        for _ in range(10):
            print(algorithm.train()["reward_mean"])
        algorithm.export("trained")
        algorithm.stop()
    """

    config_class: ClassVar[type[LMConfig]] = LMConfig
    runner_class: ClassVar[type] = LMEnvRunner
    learners: LearnerPool
    runners: LocalRunner | RemoteRunners
    """Both are set by `take_over_actors`."""
    position = 0
    """Training problems drawn so far. With the seed, this is all the state that data order and sampling have."""

    # The loop

    def training_step(self) -> None:
        """Samples a batch, updates the weights once, and sends them to the samplers."""
        with self.journal.timed("sample"):
            groups = self.sample_batch()
        with self.journal.timed("learn"):
            results = self.learners.update(groups)
        with self.journal.timed("sync"):
            self.runners.send_weights(self.runners.version + 1)
        self._log_batch(groups, results)

    def sample_batch(self) -> list[Group]:
        """`prompts_per_batch` rewarded groups. With `overlap`, the learners begin on those that end first."""
        groups, self.position = gather(
            self.config, self.runners, self.learners, self.journal, self.position, self.overlaps
        )
        self.runners.sleep()
        return groups

    def evaluate(self, parallel_train_future: Future | None = None) -> dict[str, Any]:
        """Samples each of `evaluation.sets` on the training runners.

        Returns:
            By set, its figures, such as `pass@1`.
        """
        self.log.rewind(self.iteration)
        self._call_back("on_evaluate_start")
        results, was_asleep = {}, self.runners.asleep
        showing = progress.Relay(self.folder).reporting if self.config.run_folder else progress.showing
        with self.journal.timed("evaluate"):
            for name, task in tasks_of(self.config).items():
                if name != TRAIN:
                    problems = self.set_sizes[name] or 0
                    records = sample_set(task, problems, self.runners, self.learners, self.journal, showing)
                    results[name] = summarise(records)
                    self.log.evaluation(self.runners.version, name, records, results[name])
        if was_asleep:  # A batch is waiting for its update, which needs the engines' memory.
            self.runners.sleep()
        self._call_back("on_evaluate_end", evaluation_metrics=results)
        return results

    def step(self) -> dict[str, Any]:
        """One iteration, with any evaluation that is due. `train()` calls this."""
        self.log.rewind(self.iteration)
        with self._supervisor.saving_on_failure(), savings.explained(self.journal, self.config):
            self._supervisor.repeat_failed_evaluation()
            initial_evaluation = {}
            if self.iteration == 0 and self.config.eval_at_start:
                initial_evaluation = self._supervisor.evaluated(self.evaluate())
            self.journal.begin(self.iteration + 1)
            results = super().step()  # RLlib calls `training_step`, and then `evaluate` if that is due.
            self._supervisor.trained()
            self.journal.row.update(self._supervisor.evaluated(results.get("evaluation", {})))
        row = self.journal.finish()
        self.log.metrics(row)
        fill_rllib_keys(results, row)
        for key, value in initial_evaluation.items():
            results[key.replace("eval/", "eval_start/", 1)] = value
        is_under_users_tuner = ray_private.trial_storage(self) and not self.config.run_folder
        if is_under_users_tuner:
            results.update(self.journal.standing_evaluation(tasks_of(self.config)))
        results.update(row)
        results["notices"] = self.take_notices()
        return results

    def _log_batch(self, groups: list[Group], results: dict[str, Any]) -> None:
        advantages = results.pop("advantages")
        self.log.rollouts(self.iteration + 1, groups[: self.config.log_groups], advantages)
        row = self.journal.row
        row.update(batch_metrics(groups))
        row.update(results)
        row["zero_advantage_share"] = float(np.mean(advantages == 0))
        row["runner_restarts"] = self.runners.restarts
        self.metrics.aggregate(self.runners.call("get_metrics"), key=ENV_RUNNER_RESULTS)
        for warning in warnings_for(row, self._gap_monitor.limit, self._gap_monitor.likely_cause(row)):
            self.notify(warning)

    def notify(self, message: str) -> None:
        """Shows the user a message, once."""
        self.journal.notify(message)

    def take_notices(self) -> str:
        """The messages since the last call, one to a line."""
        return self.journal.take_notices()

    def _call_back(self, name: str, **arguments: object) -> None:
        arguments |= {"algorithm": self, "metrics_logger": self.metrics}
        make_callback(name, self.callbacks, getattr(self.config, f"callbacks_{name}"), kwargs=arguments)

    # The model

    def get_weights(self, policies: Sequence[str] | None = None) -> dict[str, model_weights.Arrays]:
        """A copy of the trained weights in float32. With LoRA, those are the adapters.

        Args:
            policies: RLlib's module ids. The only one is "default_policy".

        Returns:
            `{"default_policy": {name: NumPy array}}`, with the names of `get_module().state_dict()`.
        """
        if policies is not None and DEFAULT_MODULE_ID not in policies:
            return {}
        return {DEFAULT_MODULE_ID: model_weights.read(self.learners)}

    def set_weights(self, weights: Mapping[str, Mapping[str, np.ndarray | torch.Tensor]]) -> None:
        """Replaces weights on all learners and samplers. The optimizer's state and the iteration stay as they are.

        Args:
            weights: What `get_weights` returns, or some of it. The names of the transformers model work too.
        """
        if list(weights) != [DEFAULT_MODULE_ID]:
            raise UserError(f"set_weights takes {{{DEFAULT_MODULE_ID!r}: {{name: array}}}}, as get_weights returns.")
        model_weights.write(self.learners, weights[DEFAULT_MODULE_ID])
        self.runners.send_weights(self.runners.version)

    def get_module(self, module_id: str = DEFAULT_MODULE_ID) -> LanguagePolicy | None:
        """A copy of the present policy, on the CPU and in float32. Its `model` is the transformers model.

        Changing the copy does not change the algorithm; `set_weights` does.

        Returns:
            The module, or None for another id than "default_policy".
        """
        if module_id != DEFAULT_MODULE_ID:
            return None
        module = self.config.get_rl_module_spec(spaces=self.spaces).build()
        arrays = model_weights.read(self.learners)
        module.load_state_dict({name: torch.from_numpy(array) for name, array in arrays.items()}, strict=False)
        return module

    def export(self, path: str | Path, precision: str = "float32", adapter: bool = False) -> str:
        """Writes the present policy and its tokenizer as a Hugging Face folder, which transformers and vLLM load.

        Args:
            path: A new folder, or one that holds an earlier export, which is replaced.
            precision: "float32", "bfloat16" or "float16".
            adapter: Writes the LoRA adapter alone, for peft. By default it is merged into the model.

        Returns:
            The folder's absolute path.
        """
        out = Path(path).expanduser().absolute()
        one_of("float32", "bfloat16", "float16").check("precision", precision)
        if "://" in str(path):
            raise UserError(f"export can write only to a local folder, not to {path}.")
        if adapter and not self.config.lora_rank:
            raise UserError("This algorithm does not train with LoRA, so it has no adapter.")
        if out.resolve() == Path(self.config.model_path).resolve():
            raise UserError(f"{out} is the model that this run starts from. Choose another folder.")
        model_folder.check(out, overwrite=True)
        out.parent.mkdir(parents=True, exist_ok=True)
        self._export(out, precision, adapter)
        return str(out)

    def _export(self, out: Path, precision: str, adapter: bool, extra_files: dict[str, str] | None = None) -> None:
        facts = self._facts() | {"iteration": self.runners.version}  # Within `step`, `iteration` is one behind.
        export_buckets(self.learners.state_buckets(MODEL), facts, out, precision, adapter, self.notify, extra_files)

    def export_model(self, export_formats: str | Sequence[str], export_dir: str | None = None) -> dict[str, str]:
        """Tune's way to call `export`, for the format "model", and `save_to_path`, for "checkpoint".

        Returns:
            For each format, its folder inside `export_dir`. That is the log folder by default.
        """
        writers: dict[str, Callable[[Path], str]] = {"model": self.export, "checkpoint": self.save_to_path}
        formats = [export_formats] if isinstance(export_formats, str) else list(export_formats)
        if not set(formats) <= writers.keys():
            raise UnsupportedError(
                f"export_model writes the formats 'model' and 'checkpoint', not {formats}. "
                "`export(path)` writes a Hugging Face folder."
            )
        return {name: writers[name](Path(export_dir or self.logdir, name)) for name in formats}

    # Starting and stopping

    def __init__(self, config: LMConfig | dict[str, Any] | None = None, **kwargs: object) -> None:
        trial_info = config.get(TRIAL_INFO) if isinstance(config, dict) else None
        self.journal = Journal()
        is_stored = isinstance(config, dict) and "class" in config
        config = self._as_config(config, self.notify)
        config.import_user_code()
        config.validate()
        # `lmrl train` has made these checks and shown their remarks.
        remark = (lambda _: None) if config.run_folder else self.notify
        if not config.run_folder and not is_stored:
            check_lora_modules(config)
        self._findings = examine(config, remark, try_a_step=False)
        self.set_sizes, self.fingerprints = self._findings.set_sizes, self._findings.fingerprints
        config.user_folders = list(dict.fromkeys(config.user_folders + plugins.user_folders))
        self.given_config = config
        """The config as the user gave it, before `auto` resources were resolved."""
        start.connect()
        hub_access.offer()
        under_tune = ray.util.get_current_placement_group() is not None
        config = placement.placed(config, under_tune)
        self._gpu_holder = None if under_tune else placement.hold_own_gpu(config)
        self._pairs = None if under_tune else placement.reserve_pairs(config)
        loading = contextlib.nullcontext() if under_tune else progress.showing("Loading the model")
        try:
            with loading, ray_private.actors_in(self._pairs) if self._pairs else contextlib.nullcontext():
                super().__init__(config, **kwargs)
        except BaseException:
            self._release_devices()
            raise
        ray_private.set_trial_info(self, trial_info)

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        if "config_class" in vars(cls):
            LMConfig.algorithms.setdefault(cls.config_class, cls)

    @classmethod
    def get_default_config(cls) -> LMConfig:
        config = cls.config_class()
        config.algo_class = cls
        config.env_runner_cls = config.env_runner_cls or cls.runner_class
        return config

    @classmethod
    def default_resource_request(cls, config: LMConfig | dict[str, Any]) -> PlacementGroupFactory:
        config = cls._as_config(config, logger.warning)
        config.validate()
        hub_access.offer()
        export_teacher(config, logger.warning)
        return placement.placement_group(config)

    @classmethod
    def _as_config(cls, given: LMConfig | dict[str, Any] | None, warn: Callable[[str], None]) -> LMConfig:
        if isinstance(given, LMConfig):
            config = given.copy(copy_frozen=False)
        elif given and "class" in given:
            config = LMConfig.from_state(given)
        else:
            config = cls.get_default_config()
            for warning in unknown_keys(given or {}, config):
                warn(warning)
            config.update_from_dict(given or {}).language_model(config.model_path).evaluation(sets=config.eval_sets)
        config.env_runner_cls = config.env_runner_cls or cls.runner_class
        return config

    def setup(self, config: LMConfig) -> None:
        if not config.run_folder:
            self.notify(f"Sampling with the {choose_engine(config.engine)} engine.")
        super().setup(config)

    def take_over_actors(self) -> None:
        """Wraps the runners and learners, opens the logs, and under `lmrl train` resumes from the newest checkpoint.

        RLlib's `setup` calls this once it has started the actors, through a hook in `patches/ray_private.py`.
        """
        self.learners = LearnerPool(self.learner_group)
        self.runners = (
            RemoteRunners(self.env_runner_group, self.learners, self.config, self._on_runner_restart)
            if self.config.num_env_runners
            else LocalRunner(self.env_runner, self.learners)
        )
        if self.config.offload and self.config.engine_shares_device:
            self.runners.send_weights(self.runners.version)  # The engines slept while the learners started.
        for remark in self.learners.call(lambda learner: learner.remarks):
            self.notify(remark)
        self.overlaps = self.config.overlap and self.learners.call(lambda learner: learner.can_overlap)
        if self.given_config.overlap is True and not self.overlaps:
            self.notify(
                "training.overlap is off: it works only with one optimizer step per batch, and with a learner that "
                "declares `needs_only_the_group`."
            )
        in_float32 = self.learners.call(lambda learner: learner.policy.scorer.compute_dtype.itemsize == 4)
        self._gap_monitor = LogprobGapMonitor(self.config.max_logprob_gap, in_float32)
        storage = ray_private.trial_storage(self)
        mirror = None if self._trial_folder else storage
        self.log = RunLog(
            self.folder, tensorboard=bool(self.config.run_folder) or not storage, mirror=mirror, warn=self.notify
        )
        self._supervisor = Supervisor(self)
        if not self.config.run_folder:
            name = f"{type(self).__module__}:{type(self).__qualname__}"
            run_folder.write_config(self.folder, Recipe(name, self.given_config, RunSettings(), abridged=True))
        elif run_folder.has_checkpoint(self.folder):
            self.load_checkpoint(self.folder)

    def cleanup(self) -> None:
        self.log.close()
        super().cleanup()
        self._release_devices()

    def _release_devices(self) -> None:
        if self._pairs:
            ray.util.remove_placement_group(self._pairs)
        self._gpu_holder = self._pairs = None  # An actor ends with its last handle.

    def restore_env_runners(self, env_runner_group: EnvRunnerGroup) -> list[int]:
        return []  # `RemoteRunners` takes them back as soon as they are up, also within an iteration.

    def _on_runner_restart(self, number: int) -> None:
        self.notify(f"Env runner {number} died, and was restarted with weights version {self.runners.version}.")
        ray_private.announce_restart(self, number)

    def get_auto_filled_metrics(self, *args: object, **kwargs: object) -> dict[str, Any]:
        return without_rows(super().get_auto_filled_metrics(*args, **kwargs))

    # Checkpoints

    @property
    def folder(self) -> Path:
        """Where metrics and rollouts go: the run's folder, the trial's, or else RLlib's log folder."""
        return Path(self.config.run_folder or self._trial_folder or self.logdir)

    @property
    def _trial_folder(self) -> str | None:
        storage = ray_private.trial_storage(self)
        return storage[1] if storage and storage[0].type_name == "local" else None

    def save(self, checkpoint_dir: str | None = None) -> Any:
        """Tune's way to save. With no folder given, a trial writes straight into its own folder or the run's."""
        saved = super().save(checkpoint_dir) if checkpoint_dir or not self._trial_folder else self._save_in_place()
        if self.journal.evaluated_at != self.iteration:
            # Results repeat the latest evaluation for Tune's schedulers. These weights have not earned that score.
            metrics = (saved.metrics or {}).items()
            saved.metrics = {key: value for key, value in metrics if not key.startswith(("eval/", "evaluation"))}
        return saved

    def _save_in_place(self) -> Any:
        # Tune would write to a temporary folder and copy that, which takes twice the space and is not atomic.
        if self.config.run_folder:
            path = self.folder / checkpoints.name_for(self.iteration)
            self.save_to_path(path)
            run_folder.note_checkpoint(path, self.config.keep_checkpoints)
        else:
            path = snapshots.unused_name(self.folder, self.iteration)
            self.save_to_path(path)
        return ray_private.saved_at(self, path)

    def restore(self, checkpoint_path: Any) -> None:
        """Tune's way to restore, from a path or from what `save` returned.

        A trial of `lmrl train` ignores the argument. Under PBT, the checkpoint may be another trial's.
        """
        if self.config.run_folder:
            return  # The trial has already taken the newest checkpoint, which Tune may not have heard of.
        from_tune = getattr(checkpoint_path, "checkpoint", None)
        if from_tune and self._trial_folder and Path(from_tune.path).parent != self.folder:
            with snapshots.borrowed(Path(from_tune.path), self.folder, self.notify) as copy:
                super().restore(type(checkpoint_path)(from_tune.from_directory(copy), checkpoint_path.metrics))
        else:
            super().restore(str(checkpoint_path) if isinstance(checkpoint_path, Path) else checkpoint_path)

    def save_to_path(
        self, path: str | Path | None = None, *, filesystem: FileSystem | None = None, **options: object
    ) -> str:
        """Writes a checkpoint, from which training goes on exactly. `storage/checkpoints.py` lists what it holds.

        Args:
            path: A folder for this checkpoint alone. By default, a new temporary one.
            filesystem: Where `path` is, if not on this machine.

        Returns:
            The path.
        """
        if options.get("state") is not None:
            raise UnsupportedError("save_to_path saves the algorithm as it is. Call `set_state(state)` first.")
        path = path or tempfile.mkdtemp(prefix="lmrl-checkpoint-")
        facts = self._facts() | {"import_from": self.config.user_folders, "tensor_bytes": self.learners.model_sizes()}
        constructor = {"class": ray_private.class_of(self), "ctor_args_and_kwargs": self.get_ctor_args_and_kwargs()}
        snapshots.write(path, filesystem, self.learners.state_buckets(), facts, constructor, self.metrics.get_state())
        return str(path)

    def restore_from_path(self, path: str | Path, *, filesystem: FileSystem | None = None, **options: object) -> None:
        """Loads a checkpoint of the same model into this algorithm, which keeps its own config."""
        if options.get("component") is not None:
            raise UnsupportedError("A checkpoint is restored whole. To replace the weights alone, use `set_weights`.")
        with snapshots.opened(path, filesystem, self.notify) as (folder, manifest):
            self._restore_from(folder, manifest)

    @classmethod
    def from_checkpoint(
        cls, path: str | Path | Checkpoint, filesystem: FileSystem | None = None, *, config: LMConfig | None = None
    ) -> "LMAlgorithm":
        """Builds the algorithm that saved a checkpoint. This runs pickled code, so open only what you trust.

        Args:
            path: A checkpoint, or a run's folder for its newest.
            filesystem: Where `path` is, if not on this machine.
            config: Replaces the stored config. It may differ where that of `lmrl train --resume` may: in resources,
                evaluation and the learning rate, for example, but not in the model, the data or the batch.
        """
        with snapshots.opened(path, filesystem, logger.warning) as (folder, manifest):
            algorithm_class, stored = snapshots.constructor_in(folder, manifest)
            changes = []
            if config is not None:
                now = cast(LMAlgorithm, algorithm_class)._as_config(config, logger.warning)
                changes = resuming.changes_between(LMConfig.from_state(stored), now, folder)
            algorithm = algorithm_class(config or stored)
            algorithm._restore_from(folder, manifest)
            resuming.record(algorithm.folder, changes, algorithm.iteration + 1, algorithm.notify)
        return algorithm

    def get_ctor_args_and_kwargs(self) -> tuple[tuple, dict[str, Any]]:
        # A restored algorithm must not write into the folder of the run that saved it.
        of_this_run = {"run_folder": None, "keep_checkpoints": None, "keep_best": None, "omp_threads": None}
        return (self.given_config.get_state() | of_this_run,), {}

    def get_state(self, *args: object, **kwargs: object) -> dict[str, Any]:
        """The weights, optimizer state and counters, all in memory at once. For large models, use `save_to_path`."""
        buckets = [{name: tensor.cpu().clone() for name, tensor in p.items()} for p in self.learners.state_buckets()]
        return self._counters_to_save() | {"pieces": buckets}  # "pieces" is the released name for buckets.

    def set_state(self, state: dict[str, Any]) -> None:
        """Restores what `get_state` returned, and sends the weights to the samplers."""
        if not {"pieces", "learner", "iteration", "position"} <= state.keys():
            raise UserError(
                "set_state needs the whole dict that `get_state` returns. To set only the weights, use `set_weights`."
            )
        check_state_layout(state, self.config)
        self.learners.restore(state["pieces"], state["learner"])
        ray_private.set_iteration(self, state["iteration"])
        self.position, self.journal.latest_evaluation = state["position"], dict(state.get("evaluation", {}))
        self.journal.evaluated_at = state.get("evaluated_at")
        self.runners.send_weights(state["learner"]["version"])

    def _counters_to_save(self) -> dict[str, Any]:
        return {
            "iteration": self.iteration,
            "position": self.position,
            "learner": self.learners.call(lambda learner: learner.state.counters()),
            "optimizer": state_layout(self.config),
            "evaluation": dict(self.journal.latest_evaluation),
            "evaluated_at": self.journal.evaluated_at,
        }

    def _facts(self) -> dict[str, Any]:
        """What a checkpoint and an exported model both say about themselves."""
        sections = self.config.as_sections()
        training = model_card.training_facts(ray_private.class_of(self).__name__, sections)
        return self._counters_to_save() | {
            "language_model": sections["language_model"],
            "training": training | {"opening": plain(self._findings.opening, abridged=False)},
            "fingerprints": self.fingerprints,
        }

    def _restore_from(self, folder: Path, manifest: dict[str, Any]) -> None:
        if manifest["tensor_bytes"] != self.learners.model_sizes():
            raise UserError(
                f"The checkpoint {folder} was saved with another model or LoRA setting than this config has. Restore "
                "it with the config that it was trained with."
            )
        fingerprints.check(manifest, self.fingerprints, self.config)
        self.set_state(manifest | {"pieces": checkpoints.read_buckets(folder)})
        self.metrics.set_state(snapshots.metrics_in(folder))
