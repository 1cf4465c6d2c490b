"""`lmrl train`: one Tune trial in a run folder."""

import contextlib
import logging
import os
import signal
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any

import ray
from ray import tune

from lmrl.cli.compare import describe
from lmrl.cli.loggers import make_loggers
from lmrl.cli.progress import Progress
from lmrl.cluster import placement, start
from lmrl.cluster.shipping import modules_to_ship
from lmrl.config.recipe import Recipe
from lmrl.errors import RunError, UserError
from lmrl.evaluation.comparison import compare_run
from lmrl.models.source import check_has_weights
from lmrl.sampling.engines.base import choose_engine
from lmrl.sampling.engines.compiling import repays_compiling
from lmrl.storage import checkpoints, fingerprints, run_folder
from lmrl.storage.export import export
from lmrl.training.preflight import check_lora_modules, inspect_inputs

Say = Callable[[str], None]


def launch(recipe: Recipe, folder: Path, resume: bool, overwrite: bool, show: Say, remark: Say) -> int:
    """Returns the exit status."""
    config, iterations = recipe.config, recipe.run.iterations
    run_folder.check(folder, recipe, resume, overwrite)
    _check_decay(recipe)
    make_loggers(recipe.run.loggers, folder)
    if not (resume and checkpoints.listed(folder)):  # A run that has begun can no longer change them.
        check_lora_modules(config)
    _, inputs = inspect_inputs(config, remark, try_a_step=True)
    check_has_weights(config.model_path)
    if not start.joins_existing():
        placement.placed(config, under_tune=True, nodes=[start.this_machine()])
    with run_folder.locked(folder):
        if overwrite:
            run_folder.clear(folder)
        manifest = run_folder.newest_manifest(folder, remark)
        fingerprints.check(manifest, inputs, config)
        saved = manifest.get("iteration", 0)
        if saved > iterations:
            raise UserError(f"{folder} is already at iteration {saved}, beyond run.iterations={iterations}.")
        if saved and config.lr_decay and run_folder.stored_decay_iterations(folder) != config.decay_iterations:
            remark(
                f"The learning rate's decay now ends at iteration {config.decay_iterations}. From iteration "
                f"{saved + 1} on, the rate is that of a run of this length."
            )
        run_folder.write_config(folder, recipe)
        if saved < iterations:
            engine = choose_engine(config.engine)
            remark(f"{recipe.algorithm}, iterations {saved + 1} to {iterations}, sampling with the {engine} engine.")
            if stopped_by := _train(recipe, folder, Progress(iterations, show, remark), remark):
                remark("Stopped. To go on, run the same command with --resume in place of any --overwrite.")
                return 128 + stopped_by
        export(folder, folder / "model", recipe.run.export_precision, remark=remark)
    for name, comparison in compare_run(folder).items():
        show(f"\n{describe(name, comparison, examples=0)}\n")
    show(f"Model: {folder / 'model'}")
    return 0


def _check_decay(recipe: Recipe) -> None:
    config, iterations = recipe.config, recipe.run.iterations
    if config.lr_decay and not config.final_lr_share and iterations > (config.decay_iterations or iterations):
        raise UserError(
            f"After iteration {config.decay_iterations} of {iterations}, the learning rate would be 0. Leave out "
            "training.decay_iterations so that the decay ends with the run, or set training.final_lr_share."
        )


def _train(recipe: Recipe, folder: Path, progress: Progress, remark: Say) -> int | None:
    """Returns the signal that stopped it, if any."""
    config, run = recipe.config.copy(), recipe.run
    config.run_folder, config.keep_checkpoints = str(folder), run.keep_checkpoints
    config.planned_iterations = config.planned_iterations or run.iterations
    verbose = config.log_level in ("DEBUG", "INFO")
    stopper = _Stopper(run.iterations, progress, remark)
    run_config = tune.RunConfig(
        storage_path=str(folder / "tune"),
        name=f"attempt_{len(list(folder.glob('tune/attempt_*'))) + 1}",
        stop=stopper,
        callbacks=[progress, tune.logger.JsonLoggerCallback(), *make_loggers(run.loggers, folder)],
        checkpoint_config=tune.CheckpointConfig(checkpoint_frequency=run.checkpoint_every, checkpoint_at_end=True),
        failure_config=tune.FailureConfig(max_failures=run.max_failures),
        verbose=0,
    )
    try:
        # Twice, because connecting to Ray replaces the handler for SIGTERM.
        with stopper.catching_signals(), _connected(recipe, verbose, remark), stopper.catching_signals():
            placed = placement.placed(config, under_tune=True)
            if config.engine_compiles == "auto" and repays_compiling(placed, run.iterations):
                config.engine_compiles = True
                remark("This run is long enough to repay compiling vLLM's model: some minutes, unless it is cached.")
            tune_config = tune.TuneConfig(trial_dirname_creator=lambda trial: "trial")
            tune.Tuner(config.algo_class, param_space=config, run_config=run_config, tune_config=tune_config).fit()
    except BaseException:
        if not stopper.signal and not progress.failure:
            raise
    if stopper.signal:
        return stopper.signal
    if progress.failure:
        raise progress.failure
    if progress.iteration < run.iterations:
        raise RunError(f"The trial ended after {progress.iteration} of {run.iterations} iterations; see {folder}/tune.")
    return None


@contextlib.contextmanager
def _connected(recipe: Recipe, verbose: bool, remark: Say) -> Iterator[None]:
    os.environ["TUNE_DISABLE_SIGINT_HANDLER"] = "1"
    os.environ["TUNE_DISABLE_AUTO_CALLBACK_LOGGERS"] = "1"  # The run's own events have each iteration once.
    os.environ["RAY_CHDIR_TO_TRIAL_DIR"] = "0"
    was_connected = ray.is_initialized()
    with tempfile.TemporaryDirectory() as scratch, open(os.devnull, "w") as nowhere:
        try:
            if start.joins_existing():
                modules = modules_to_ship(recipe.config, Path(scratch), remark)
                start.connect(verbose, runtime_env={"py_modules": modules} if modules else None)
            else:
                start.connect(verbose)
            if not verbose:
                for name in ("ray", "ray.tune", "ray.rllib", "ray.train"):
                    logging.getLogger(name).setLevel(logging.CRITICAL)
            with contextlib.nullcontext() if verbose else contextlib.redirect_stdout(nowhere):
                yield
        finally:
            if not was_connected:
                start.shut_down()


class _Stopper(tune.Stopper):
    """Ends the trial at the last iteration, or at the end of the current one after Ctrl-C or SIGTERM."""

    def __init__(self, iterations: int, progress: Progress, remark: Say) -> None:
        self._iterations, self._progress, self._remark = iterations, progress, remark
        self.signal: int | None = None

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return bool(self.signal) or result["training_iteration"] >= self._iterations

    def stop_all(self) -> bool:
        return False

    def __getstate__(self) -> dict[str, Any]:
        return {"_iterations": self._iterations, "signal": None}  # Tune stores the stopper with its own files.

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        previous = {number: signal.signal(number, self._on_signal) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        at_once = self.signal or not self._progress.iteration
        self.signal = number
        self._progress.stopping = True
        if at_once:
            raise KeyboardInterrupt
        self._remark("Stopping after this iteration, with a checkpoint. Interrupt again to stop at once.")
