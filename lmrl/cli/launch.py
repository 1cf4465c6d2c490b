"""`lmrl train`: one Tune trial in a run folder."""

import contextlib
import logging
import os
import shlex
import signal
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any

import ray
from ray import tune

from lmrl.cli.compare import describe
from lmrl.cluster import start
from lmrl.cluster.shipping import modules_to_ship
from lmrl.config.recipe import Recipe
from lmrl.errors import RunError, UserError, first_line
from lmrl.evaluation.comparison import compare_run
from lmrl.learning.optimizers import check_state_layout
from lmrl.models.source import check_has_weights
from lmrl.planning import placement
from lmrl.planning.disk import check_disk
from lmrl.report.page import write_report
from lmrl.runs import failures
from lmrl.runs.head_start import TUNE_VARIABLES, VERBOSE_LEVELS, HeadStart
from lmrl.runs.loggers import make_loggers
from lmrl.runs.progress import Progress
from lmrl.sampling.engines.base import choose_engine
from lmrl.sampling.engines.compiling import repays_compiling
from lmrl.storage import checkpoints, fingerprints, resuming, run_folder
from lmrl.storage.export import export
from lmrl.training import best_model
from lmrl.training.preflight import check_lora_modules, inspect_inputs

Say = Callable[[str], None]


def launch(
    recipe: Recipe,
    folder: Path,
    resume: bool,
    overwrite: bool,
    show: Say,
    remark: Say,
    head_start: HeadStart | None = None,
) -> int:
    """Returns the exit status."""
    config, iterations = recipe.config, recipe.run.iterations
    run_folder.check(folder, recipe, resume, overwrite)
    _check_decay(recipe)
    stopper = _Stopper(recipe, folder, Progress(iterations, show, remark, folder, recipe.run.show_every), remark)
    make_loggers(recipe.run.loggers, folder)
    if not (resume and checkpoints.listed(folder)):  # A run that has begun can no longer change them.
        check_lora_modules(config)
    _, inputs = inspect_inputs(config, remark, try_a_step=True)
    check_has_weights(config.model_path)
    check_disk(recipe, folder, remark)
    if not start.joins_existing():
        placement.placed(config, under_tune=True, nodes=[start.this_machine()])
    with run_folder.locked(folder):
        if overwrite:
            run_folder.clear(folder)
        manifest = run_folder.newest_manifest(folder, remark)
        fingerprints.check(manifest, inputs, config)
        saved = manifest.get("iteration", 0)
        if saved > iterations:
            raise UserError(
                f"{folder} is already at iteration {saved}, beyond run.iterations={iterations}. To train further, "
                "raise run.iterations."
            )
        if saved:
            check_state_layout(manifest, config)
            resuming.record(folder, run_folder.schedule_changes(folder, recipe), saved + 1, remark)
        run_folder.write_config(folder, recipe)
        if saved < iterations and not stopper.is_out_of_patience(saved):
            engine = choose_engine(config.engine)
            remark(f"{recipe.algorithm}, iterations {saved + 1} to {iterations}, sampling with the {engine} engine.")
            with failures.reported_in(folder):
                _train(recipe, folder, stopper, remark, head_start)
            if stopper.signal:
                remark("Stopped. To continue, run the same command with --resume (and without --overwrite).")
                return 128 + stopper.signal
        export(folder, folder / "model", recipe.run.export_precision, remark=remark)
    _show_results(folder, show, remark)
    return 0


def _show_results(folder: Path, show: Say, remark: Say) -> None:
    """What the run has gained, where its files are, and how to try the model."""
    for name, comparison in compare_run(folder).items():
        show(f"\n{describe(name, comparison, kinds=['gained'])}\n")
    show(f"Model: {folder / 'model'}")
    if best := best_model.kept_in(folder):
        show(f"Best model: {folder / 'best'} (iteration {best['iteration']}, {best['metric']} {best['value']:.4g})")
        if best["iteration"] == 0:
            remark("The best model is the one that the run started from: no later evaluation was better.")
    try:
        write_report([folder], folder / run_folder.REPORT)
    except Exception as error:  # The run itself has succeeded.
        remark(f"The report could not be written: {first_line(error)}")
    else:
        show(f"Report: {folder / run_folder.REPORT}")
    show(f"Chat with the model: lmrl chat --model {shlex.quote(str(folder / 'model'))}")


def _check_decay(recipe: Recipe) -> None:
    config, iterations = recipe.config, recipe.run.iterations
    if config.lr_decay and not config.final_lr_share and iterations > (config.decay_iterations or iterations):
        raise UserError(
            f"After iteration {config.decay_iterations} of {iterations}, the learning rate would be 0. Leave out "
            "training.decay_iterations so that the decay ends with the run, or set training.final_lr_share."
        )


def _train(recipe: Recipe, folder: Path, stopper: "_Stopper", remark: Say, head_start: HeadStart | None) -> None:
    """Runs the trial until `stopper` ends it."""
    config, run, progress = recipe.config.copy(), recipe.run, stopper.progress
    config.keep_best = (run.keep_best, run.keep_best_mode) if run.keep_best else None
    config.export_precision = run.export_precision
    config.run_folder, config.keep_checkpoints = str(folder), run.keep_checkpoints
    config.planned_iterations = config.planned_iterations or run.iterations
    verbose = config.log_level in VERBOSE_LEVELS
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
        with stopper.catching_signals(), _connected(recipe, verbose, remark, head_start), stopper.catching_signals():
            placed = placement.placed(config, under_tune=True)
            if config.engine_compiles == "auto" and repays_compiling(placed, run.iterations):
                config.engine_compiles = True
                remark(
                    "vLLM will compile the model, because this run is long enough to gain from it. Compiling takes a "
                    "few minutes, unless the result is cached."
                )
            tune_config = tune.TuneConfig(trial_dirname_creator=lambda trial: "trial")
            tune.Tuner(config.algo_class, param_space=config, run_config=run_config, tune_config=tune_config).fit()
    except BaseException:
        if not stopper.signal and not progress.failure:
            raise
    finally:
        progress.close()
    if stopper.signal:
        return
    if progress.failure:
        raise progress.failure
    if progress.iteration < run.iterations and not stopper.stopped_early:
        raise RunError(f"The trial ended after {progress.iteration} of {run.iterations} iterations; see {folder}/tune.")


@contextlib.contextmanager
def _connected(recipe: Recipe, verbose: bool, remark: Say, head_start: HeadStart | None) -> Iterator[None]:
    os.environ.update(TUNE_VARIABLES)
    was_connected = ray.is_initialized() and not head_start
    if head_start:
        head_start.finish(verbose)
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
    """Ends the trial at the last iteration, when `run.patience` runs out, or after Ctrl-C or SIGTERM."""

    def __init__(self, recipe: Recipe, folder: Path, progress: Progress, remark: Say) -> None:
        self._iterations, self._patience = recipe.run.iterations, recipe.run.patience
        self._criterion = best_model.criterion_of(recipe.run, recipe.config)
        self._folder, self._remark, self.progress = folder, remark, progress
        self.signal: int | None = None
        self.stopped_early = False

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        iteration = result["training_iteration"]
        return bool(self.signal) or iteration >= self._iterations or self.is_out_of_patience(iteration)

    def is_out_of_patience(self, iteration: int) -> bool:
        if self.stopped_early or not self._patience or not self._criterion:
            return self.stopped_early
        if self._criterion.evaluations_without_gain(self._folder, iteration) >= self._patience:
            self.stopped_early = True
            self._remark(
                f"Stopping at iteration {iteration}: {self._criterion.metric} has not improved in "
                f"{self._patience} evaluations (run.patience)."
            )
        return self.stopped_early

    def stop_all(self) -> bool:
        return False

    def __getstate__(self) -> dict[str, Any]:
        return {}  # Tune stores the stopper with its own files, but `lmrl train` never reads those.

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        previous = {number: signal.signal(number, self._on_signal) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        at_once = self.signal or not self.progress.iteration
        self.signal = number
        self.progress.stopping = True
        if at_once:
            raise KeyboardInterrupt
        self._remark("Stopping after this iteration, with a checkpoint. Interrupt again to stop at once.")
