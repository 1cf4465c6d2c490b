"""The training loop, and all else that RLlib and Tune call on an algorithm. Begin at `training_step`."""

import contextlib
import copy
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, ClassVar

from pyarrow.fs import FileSystem
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.callbacks.utils import make_callback
from ray.rllib.core import COMPONENT_METRICS_LOGGER, DEFAULT_MODULE_ID
from ray.rllib.env.env_runner_group import EnvRunnerGroup
from ray.rllib.utils.metrics import ENV_RUNNER_RESULTS
from ray.tune import Checkpoint, PlacementGroupFactory
from ray.tune.result import DONE, TRIAL_INFO

from lmrl.cluster.learner_pool import LearnerPool
from lmrl.cluster.runner_pool import LocalRunner, RemoteRunners
from lmrl.concurrency import progress
from lmrl.config.base import LMConfig
from lmrl.config.recipe import without_rows
from lmrl.config.tasks import TRAIN, tasks_of
from lmrl.errors import UnsupportedError
from lmrl.errors.messages import logger
from lmrl.evaluation.records import summarise
from lmrl.learning import lora
from lmrl.learning.policy import LanguagePolicy
from lmrl.patches import ray_private
from lmrl.sampling.runner import LMEnvRunner
from lmrl.storage import resuming, snapshots
from lmrl.training import batching, best_model, model_weights, startup
from lmrl.training.checkpointer import Checkpointer
from lmrl.training.evaluating import sample_set
from lmrl.training.journal import Journal
from lmrl.training.metrics import batch_metrics, fill_rllib_keys
from lmrl.training.problem_sampler import ProblemOrder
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
        """Samples `prompts_per_batch` rewarded groups. With `overlap`, the learners begin on those that end first."""
        groups = batching.gather(
            self.config, self.runners, self.learners, self.journal, self.problem_order, self.overlaps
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
        results = {}
        was_asleep = self.runners.asleep
        with self.journal.timed("evaluate"):
            for name, task in tasks_of(self.config).items():
                if name != TRAIN:
                    problems = self.plan.inputs.set_sizes[name] or 0
                    records = sample_set(task, problems, self.runners, self.learners, self.journal, self._show_progress)
                    results[name] = summarise(records)
                    origin = self.plan.describe_origin(name, self.runners.version)
                    if origin["is_training_data"]:
                        results[name]["is_training_data"] = 1
                    self.log.evaluation(self.runners.version, name, records, results[name], origin)
        if was_asleep:  # A batch is waiting for its update, which needs the engines' memory.
            self.runners.sleep()
        self._call_back("on_evaluate_end", evaluation_metrics=results)
        return results

    def step(self) -> dict[str, Any]:
        """Runs one iteration, with any evaluation that is due. `train()` calls this."""
        with self.journal.listening():
            with self._managing_the_run(), self._supervisor.explaining_out_of_memory():
                completed_row = self._repeat_failed_evaluation()
                if completed_row and self.plan.folder and self.iteration == self.plan.run.iterations:
                    ray_private.set_iteration(self, self.iteration - 1)  # `train` counts this step as an iteration.
                    return completed_row | {DONE: True, "notices": self.take_notices()}
                initial_evaluation = self._evaluate_at_start()
                self.journal.begin(self.iteration + 1)
                results = super().step()  # RLlib calls `training_step`, and then `evaluate` if that is due.
                is_last = self.iteration + 1 == self.plan.last_iteration
                if is_last and self.config.evaluation_interval and not results.get("evaluation"):
                    results["evaluation"] = self.evaluate()
                self.journal.row.update(self._record_evaluation(results.get("evaluation", {})))
            row = self.journal.finish()
            self.log.metrics(row)
            fill_rllib_keys(results, row)
            results |= {key.replace("eval/", "eval_start/", 1): value for key, value in initial_evaluation.items()}
            if self.plan.folder:
                results[DONE] = best_model.is_over(
                    self.plan.run, self.plan.criterion, self.log.folder, row["iteration"]
                )
            elif ray_private.trial_storage(self):
                results |= self.journal.standing_evaluation(tasks_of(self.config))
        return results | row | {"notices": self.take_notices()}

    def _repeat_failed_evaluation(self) -> dict[str, Any] | None:
        """After resuming, makes the evaluation in which the run had failed, and returns that iteration's metrics."""
        self.log.rewind(self.iteration)
        if self.journal.iterations_begun or not self.log.take_back_failed_evaluation(self.iteration):
            return None
        return self.log.complete_last_row(self._record_evaluation(self.evaluate()))

    def _evaluate_at_start(self) -> dict[str, float]:
        """Evaluates the initial model if that is due, and returns the metrics."""
        if self.iteration == 0 and self.config.eval_at_start:
            return self._record_evaluation(self.evaluate())
        return {}

    def _record_evaluation(self, evaluation: dict[str, Any]) -> dict[str, float]:
        """Reports an evaluation of the present weights, keeps them if they are the best, and returns the metrics."""
        if not evaluation:
            return {}
        iteration = self.runners.version  # Within `step`, `self.iteration` is one behind.
        metrics = self.journal.record_evaluation(evaluation, iteration)
        self._supervisor.watch_evaluation(evaluation, self.plan.inputs.origins, iteration)
        if self.plan.run.keep_best and self.plan.criterion:
            record = best_model.make_way_if_best(self.plan.criterion, self.log.folder, iteration)
            if record:
                self.checkpointer.write_model(self.log.folder.best, self.plan.run.export_precision, False, record)
        return metrics

    def _log_batch(self, groups: list[Group], results: dict[str, Any]) -> None:
        advantages = results.pop("advantages")
        self.log.rollouts(self.iteration + 1, groups[: self.config.log_groups], advantages)
        self.journal.row |= batch_metrics(groups) | results | {"runner_restarts": self.runners.restarts}
        self.journal.row["zero_advantage_share"] = float((advantages == 0).mean())
        self.metrics.aggregate(self.runners.call("get_metrics"), key=ENV_RUNNER_RESULTS)
        self._supervisor.watch_agents(groups)
        self._supervisor.watch_update()

    def notify(self, message: str) -> None:
        """Shows the user a message, once."""
        with self.journal.listening():
            logger.warning(message)

    def take_notices(self) -> str:
        """Returns the messages since the last call, one to a line."""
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
        writers: dict[str, Any] = {"model": self.export, "checkpoint": self.save_to_path}
        if isinstance(export_formats, str):
            formats = [export_formats]
        else:
            formats = list(export_formats)
        if not set(formats) <= writers.keys():
            raise UnsupportedError(
                f"export_model writes the formats 'model' and 'checkpoint', not {formats}. "
                "`export(path)` writes a Hugging Face folder."
            )
        return {name: writers[name](Path(export_dir or self.logdir, name)) for name in formats}

    # Starting and stopping

    def __init__(self, config: startup.Given = None, **kwargs: object) -> None:
        self.journal = Journal()
        self._devices = contextlib.ExitStack()
        with self.journal.listening():
            self.plan = startup.find_plan(ray_private.class_of(self), config)
            with startup.starting(self.plan, self._devices):
                super().__init__(self.plan.config, **kwargs)
        if isinstance(config, dict):
            ray_private.set_trial_info(self, config.get(TRIAL_INFO))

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
        return startup.request_resources(cls, config)

    def take_over_actors(self) -> None:
        """Makes the algorithm's parts, once RLlib has started the actors. `patches/ray_private.py` calls this."""
        config = self.config
        self.learners = LearnerPool(self.learner_group)
        if config.num_env_runners:
            self.runners = RemoteRunners(self.env_runner_group, self.learners, config, self._on_runner_restart)
        else:
            self.runners = LocalRunner(self.env_runner, self.learners)
        have_slept = config.offload and config.layout.engine_shares_device  # While the learners started.
        # The engines have loaded a given adapter merged, but not with the learners' rounding.
        if have_slept or lora.continues_adapter(config.source, config.module_settings()):
            self.runners.send_weights(self.runners.version)
        startup.review_self_checks(config, self.learners, self.env_runner_group)
        self.overlaps = batching.can_overlap(config, self.learners)
        self.problem_order = ProblemOrder(config, self.plan.inputs.training_sets)
        self.checkpointer = Checkpointer(self.plan, self.learners, [self.problem_order, self.journal])

        self.log = startup.open_log(self.plan, ray_private.trial_storage(self), Path(self.logdir))
        self._show_progress: Any = progress.showing
        if self.plan.folder:
            self._show_progress = progress.Relay(self.log.folder.progress).reporting
        in_float32 = self.learners.call(lambda learner: learner.policy.scorer.compute_dtype.itemsize == 4)
        self._supervisor = Supervisor(config, self.journal, self.log.folder, in_float32)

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
        return self.log.folder.path

    def save(self, checkpoint_dir: str | None = None) -> Any:
        """Saves as Tune asks. With no folder given, a trial writes straight into its own folder or the run's."""
        if self.plan.folder and not checkpoint_dir:
            path = self.log.folder.checkpoint(self.iteration)
            self.save_to_path(path)
            self.log.folder.note_checkpoint(self.iteration, self.plan.run.keep_checkpoints)
            saved = ray_private.saved_at(self, path)
        elif ray_private.is_local_trial(self) and not checkpoint_dir:
            # Tune's own copying would take twice the space, and would not be atomic.
            path = snapshots.unused_name(self.folder, self.iteration)
            self.save_to_path(path)
            saved = ray_private.saved_at(self, path)
        else:
            saved = super().save(checkpoint_dir)
        if self.journal.evaluated_at != self.iteration:
            # Results repeat the latest evaluation for Tune's schedulers. These weights have not earned that score.
            metrics = (saved.metrics or {}).items()
            saved.metrics = {key: value for key, value in metrics if not key.startswith(("eval/", "evaluation"))}
        return saved

    def restore(self, checkpoint_path: Any) -> None:
        """Restores as Tune asks, from a path or from what `save` returned."""
        if self.plan.folder:
            return  # The first iteration takes the newest checkpoint, of which Tune may not have heard.
        from_tune = getattr(checkpoint_path, "checkpoint", None)
        with self.journal.listening():
            if from_tune and ray_private.is_local_trial(self) and Path(from_tune.path).parent != self.folder:
                # Under PBT, it is another trial's.
                with snapshots.borrowing(Path(from_tune.path), self.folder) as borrowed:
                    super().restore(type(checkpoint_path)(from_tune.from_directory(borrowed), checkpoint_path.metrics))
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
        self.checkpointer.save(self._get_state_to_save(), path, filesystem)
        return str(path)

    def restore_from_path(self, path: str | Path, *, filesystem: FileSystem | None = None, **options: object) -> None:
        """Loads a checkpoint of the same model into this algorithm, which keeps its own config."""
        if options.get("component") is not None:
            raise UnsupportedError("A checkpoint is restored whole. To replace the weights alone, use `set_weights`.")
        with self.journal.listening(), snapshots.reading(path, filesystem) as (folder, manifest):
            self._restore_intact(folder, manifest)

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
        with snapshots.reading(path, filesystem) as (folder, manifest), contextlib.ExitStack() as on_failure:
            plan, changes = startup.plan_restoring(folder, manifest, config)
            algorithm = plan.recipe.config.algo_class(plan)
            on_failure.callback(algorithm.stop)
            with algorithm.journal.listening():
                algorithm._restore_intact(folder, manifest)
                resuming.record_changes(algorithm.log.folder, changes, algorithm.iteration + 1)
            on_failure.pop_all()
        return algorithm

    def get_ctor_args_and_kwargs(self) -> tuple[tuple, dict[str, Any]]:
        return (self.checkpointer.stored_config(),), {}

    def get_state(self, *args: object, **kwargs: object) -> dict[str, Any]:
        """Returns the weights, the optimizer's state and the counters. What a subclass adds goes into checkpoints."""
        own = {"iteration": self.iteration, COMPONENT_METRICS_LOGGER: self.metrics.get_state()}
        return self.checkpointer.get_state() | own

    def set_state(self, state: dict[str, Any]) -> None:
        """Restores what `get_state` returned. Every way of restoring a checkpoint calls this."""
        self.checkpointer.set_state(state)
        ray_private.set_iteration(self, state["iteration"])
        if state.get(COMPONENT_METRICS_LOGGER):
            self.metrics.set_state(state[COMPONENT_METRICS_LOGGER])
        self.runners.send_weights(state["learner"]["version"])

    def _get_state_to_save(self) -> dict[str, Any]:
        with self.checkpointer.leaving_tensors_out():
            return self.get_state()

    def _restore_intact(self, folder: Path, manifest: dict[str, Any]) -> None:
        # The runners are asked, since a trial that restarts may have read other files than its plan did.
        problems_digest = self.runners.call("digest_problems")[0]
        self.set_state(self.checkpointer.load(folder, manifest, problems_digest))

    # A run that `lmrl.train` manages

    @contextlib.contextmanager
    def _managing_the_run(self) -> Iterator[None]:
        """Wraps an iteration. A managed run resumes before its first, and saves the finished ones if it fails."""
        if not self.plan.folder:
            yield
            return
        if not self.journal.iterations_begun:  # Not earlier, since a subclass's constructor would undo it.
            self._resume_or_begin()
        before = copy.deepcopy(self._get_state_to_save())
        try:
            yield
        except Exception:
            with contextlib.suppress(Exception):  # A dead learner or a full disk must not hide the first failure.
                self._save_finished_iterations(before)
            raise

    def _resume_or_begin(self) -> None:
        resuming.check_can_start_over(self.log.folder)
        if self.log.folder.checkpoints():
            self.load_checkpoint(self.folder)
        elif self.plan.run.start_from:
            self.checkpointer.begin_with(Path(self.plan.run.start_from))
            self.runners.send_weights(0)

    def _save_finished_iterations(self, before: dict[str, Any]) -> None:
        """Saves what can be saved after an iteration has failed. `before` is the state from before that iteration."""
        row = self.journal.row
        if self.learners.counters() == before["learner"]:
            state = before  # The failed batch is drawn again after resuming.
        elif row.get("iteration", 0) > self.iteration and "grad_norm" in row:
            # The update is complete, and only its evaluation has failed.
            self.log.metrics(self.journal.finish() | {"evaluation_failed": 1})
            ray_private.set_iteration(self, row["iteration"])
            state = self._get_state_to_save()
        else:
            return  # The weights are those of no finished iteration.
        path = self.log.folder.checkpoint(self.iteration)
        if self.iteration and not path.exists():
            self.checkpointer.save(state, path)
            self.log.folder.note_checkpoint(self.iteration, keep=None)  # After a failure, an older one may be wanted.
