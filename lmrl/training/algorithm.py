"""The training loop, and all else that RLlib and Tune call on an algorithm. Begin at `training_step`."""

import contextlib
import tempfile
from collections.abc import Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, ClassVar

from pyarrow.fs import FileSystem
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.callbacks.utils import make_callback
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.env.env_runner_group import EnvRunnerGroup
from ray.rllib.utils.metrics import ENV_RUNNER_RESULTS
from ray.tune import Checkpoint, PlacementGroupFactory
from ray.tune.result import TRIAL_INFO

from lmrl.cluster.learner_pool import LearnerPool
from lmrl.cluster.runner_pool import LocalRunner, RemoteRunners
from lmrl.config.base import LMConfig
from lmrl.config.recipe import without_rows
from lmrl.config.tasks import TRAIN, tasks_of
from lmrl.errors import UnsupportedError
from lmrl.evaluation.records import summarise
from lmrl.learning import lora
from lmrl.learning.policy import LanguagePolicy
from lmrl.patches import ray_private
from lmrl.sampling.runner import LMEnvRunner
from lmrl.storage import snapshots
from lmrl.training import model_weights, startup
from lmrl.training.batching import gather, overlaps
from lmrl.training.checkpointer import Checkpointer, algorithm_from
from lmrl.training.evaluating import sample_set
from lmrl.training.journal import Journal, logger
from lmrl.training.metrics import batch_metrics, fill_rllib_keys
from lmrl.training.problem_sampler import ProblemOrder
from lmrl.training.run_store import store_for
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
            self.config, self.runners, self.learners, self.journal, self.position, self.overlaps, self.problem_order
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
        self.runners.catch_up()
        results, was_asleep = {}, self.runners.asleep
        with self.journal.timed("evaluate"):
            for name, task in tasks_of(self.config).items():
                if name != TRAIN:
                    problems, showing = self.set_sizes[name] or 0, self.run_store.showing
                    records = sample_set(task, problems, self.runners, self.learners, self.journal, showing)
                    results[name] = summarise(records)
                    self.log.evaluation(self.runners.version, name, records, results[name])
        if was_asleep:  # A batch is waiting for its update, which needs the engines' memory.
            self.runners.sleep()
        self._call_back("on_evaluate_end", evaluation_metrics=results)
        return results

    def step(self) -> dict[str, Any]:
        """One iteration, with any evaluation that is due. `train()` calls this."""
        with self.run_store.iteration(), self._supervisor.explaining_out_of_memory():
            initial_evaluation = self._before_iteration()
            self.journal.begin(self.iteration + 1)
            results = super().step()  # RLlib calls `training_step`, and then `evaluate` if that is due.
            self.journal.row.update(self._evaluated(results.get("evaluation", {})))
        row = self.journal.finish()
        self.log.metrics(row)
        fill_rllib_keys(results, row)
        results |= {key.replace("eval/", "eval_start/", 1): value for key, value in initial_evaluation.items()}
        return results | self.run_store.further_results() | row | {"notices": self.take_notices()}

    def _before_iteration(self) -> dict[str, float]:
        """Makes any evaluation that is owed, and returns the metrics of the one at the start of the run."""
        self.log.rewind(self.iteration)
        if not self.journal.iterations_begun and self.log.take_back_failed_evaluation(self.iteration):
            self._evaluated(self.evaluate())
        return self._evaluated(self.evaluate()) if self.iteration == 0 and self.config.eval_at_start else {}

    def _evaluated(self, evaluation: dict[str, Any]) -> dict[str, float]:
        metrics = self.journal.evaluated(evaluation, self.runners.version)
        if evaluation:
            self._supervisor.evaluated(evaluation, self.runners.version)
            self.run_store.evaluated()
        return metrics

    def _log_batch(self, groups: list[Group], results: dict[str, Any]) -> None:
        advantages = results.pop("advantages")
        self.log.rollouts(self.iteration + 1, groups[: self.config.log_groups], advantages)
        self.journal.row |= batch_metrics(groups) | results | {"runner_restarts": self.runners.restarts}
        self.journal.row["zero_advantage_share"] = float((advantages == 0).mean())
        self.metrics.aggregate(self.runners.call("get_metrics"), key=ENV_RUNNER_RESULTS)
        self._supervisor.trained()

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
        """A copy of the weights that sample, as float32 numbers. With LoRA, it holds only the adapters.

        Args:
            policies: RLlib's module ids. The only one is "default_policy".

        Returns:
            `{"default_policy": {name: NumPy array}}`, with the names of `get_module().state_dict()`.
        """
        if policies is not None and DEFAULT_MODULE_ID not in policies:
            return {}
        return {DEFAULT_MODULE_ID: model_weights.read(self.learners)}

    def set_weights(self, weights: model_weights.GivenWeights) -> None:
        """Replaces weights on all learners and samplers. The optimizer's state and the iteration stay as they are.

        Args:
            weights: What `get_weights` returns, or some of it. The names of the transformers model work too.
        """
        model_weights.write(self.learners, weights)
        self.runners.send_weights(self.runners.version)

    def get_module(self, module_id: str = DEFAULT_MODULE_ID) -> LanguagePolicy | None:
        """A copy of the present policy, on the CPU and in float32. Its `model` is the transformers model.

        Changing the copy does not change the algorithm; `set_weights` does. Any other id gives None.
        """
        if module_id != DEFAULT_MODULE_ID:
            return None
        return model_weights.module(self.learners, self.config.get_rl_module_spec(spaces=self.spaces))

    def export(self, path: str | Path, precision: str = "auto", adapter: bool = False) -> str:
        """Writes the present policy and its tokenizer as a Hugging Face folder, which transformers and vLLM load.

        Args:
            path: A new folder, or one that holds an earlier export, which is replaced.
            precision: "float32", "bfloat16" or "float16". By default, the export has exactly the weights that sample.
            adapter: Writes the LoRA adapter alone, for peft. By default it is merged into the model.

        Returns:
            The folder's absolute path.
        """
        return str(self.checkpointer.export(path, precision, adapter))

    def export_model(self, export_formats: str | Sequence[str], export_dir: str | None = None) -> dict[str, str]:
        """Tune's way to call `export`, for the format "model", and `save_to_path`, for "checkpoint".

        Returns:
            For each format, its folder inside `export_dir`. That is the log folder by default.
        """
        return self.checkpointer.export_formats(export_formats, Path(export_dir or self.logdir))

    # Starting and stopping

    def __init__(self, config: LMConfig | dict[str, Any] | None = None, **kwargs: object) -> None:
        self.journal, self.checkpointer, self._devices = Journal(), Checkpointer(self), contextlib.ExitStack()
        self.given_config = startup.as_config(type(self), config, self.notify)
        """The config as the user gave it, before `auto` resources were resolved."""
        examined = startup.examined(self.given_config, self.notify, is_new=not startup.is_stored(config))
        findings = examined.run_context.findings
        self.set_sizes, self.fingerprints = findings.set_sizes, findings.fingerprints
        self.problem_order = ProblemOrder(examined, self.notify)
        with startup.placed(examined, self._devices) as placed:
            super().__init__(placed, **kwargs)
        ray_private.set_trial_info(self, config.get(TRIAL_INFO) if isinstance(config, dict) else None)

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
        return startup.resource_request(startup.as_config(cls, config, logger.warning))

    def take_over_actors(self) -> None:
        """Wraps the runners and learners, and opens the logs. `setup` calls this, through `patches/ray_private.py`."""
        self.learners = LearnerPool(self.learner_group)
        self.runners = (
            RemoteRunners(self.env_runner_group, self.learners, self.config, self._on_runner_restart)
            if self.config.num_env_runners
            else LocalRunner(self.env_runner, self.learners)
        )
        have_slept = self.config.offload and self.config.engine_shares_device  # While the learners started.
        # The engines have loaded a given adapter merged, but not with the learners' rounding.
        if have_slept or lora.continues_adapter(self.config.source, self.config.module_settings()):
            self.runners.send_weights(self.runners.version)
        startup.review_self_checks(self)
        self.overlaps = overlaps(self.config, self.learners, self.notify)
        self.run_store = store_for(self)
        self.log = self.run_store.log
        in_float32 = self.learners.call(lambda learner: learner.policy.scorer.compute_dtype.itemsize == 4)
        self._supervisor = Supervisor(self.config, self.journal, self.log, in_float32)

    def cleanup(self) -> None:
        self.log.close()
        super().cleanup()
        self._devices.close()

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
        return self.log.folder

    def save(self, checkpoint_dir: str | None = None) -> Any:
        """Tune's way to save. With no folder given, a trial writes straight into its own folder or the run's."""
        path = None if checkpoint_dir else self.run_store.save_in_place()
        saved = ray_private.saved_at(self, path) if path else super().save(checkpoint_dir)
        if self.journal.evaluated_at != self.iteration:
            # Results repeat the latest evaluation for Tune's schedulers. These weights have not earned that score.
            metrics = (saved.metrics or {}).items()
            saved.metrics = {key: value for key, value in metrics if not key.startswith(("eval/", "evaluation"))}
        return saved

    def restore(self, checkpoint_path: Any) -> None:
        """Tune's way to restore, from a path or from what `save` returned."""
        self.run_store.restore(checkpoint_path, super().restore)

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
        self.checkpointer.save(path, filesystem)
        return str(path)

    def restore_from_path(self, path: str | Path, *, filesystem: FileSystem | None = None, **options: object) -> None:
        """Loads a checkpoint of the same model into this algorithm, which keeps its own config."""
        if options.get("component") is not None:
            raise UnsupportedError("A checkpoint is restored whole. To replace the weights alone, use `set_weights`.")
        with snapshots.opened(path, filesystem, self.notify) as (folder, manifest):
            self.checkpointer.restore(folder, manifest)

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
        return algorithm_from(path, filesystem, config)

    def get_ctor_args_and_kwargs(self) -> tuple[tuple, dict[str, Any]]:
        return (self.given_config.with_context(user=self.config.run_context.user).stored_state(),), {}

    def get_state(self, *args: object, **kwargs: object) -> dict[str, Any]:
        """The weights, optimizer state and counters. What a subclass adds to the dict goes into every checkpoint."""
        return self.checkpointer.state()

    def set_state(self, state: dict[str, Any]) -> None:
        """Restores what `get_state` returned. Every way of restoring a checkpoint calls this."""
        self.checkpointer.set_state(state)
