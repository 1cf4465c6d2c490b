"""The life of a managed run, which is one Tune trial in a folder of its own. Begin at `run_recipe`."""

import contextlib
import logging
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import psutil
import ray
from ray import tune

from lmrl.cluster import start
from lmrl.cluster.shipping import modules_to_ship
from lmrl.config.base import LMConfig
from lmrl.config.context import ManagedRun
from lmrl.config.recipe import Recipe, load_recipe, recipe_of
from lmrl.errors import RunError, UserError, first_line, printable
from lmrl.files.paths import refuse_remote
from lmrl.learning.optimizers import check_state_layout
from lmrl.models.source import check_has_weights
from lmrl.planning import placement
from lmrl.planning.disk import check_disk
from lmrl.report.page import write_report
from lmrl.runs import failures
from lmrl.runs.head_start import TUNE_VARIABLES, VERBOSE_LEVELS, HeadStart
from lmrl.runs.loggers import make_loggers
from lmrl.runs.progress import Progress
from lmrl.runs.stopping import Interrupted, Stopper
from lmrl.sampling.engines.base import choose_engine
from lmrl.sampling.engines.compiling import repays_compiling
from lmrl.storage import checkpoints, fingerprints, resuming, run_folder
from lmrl.storage.export import export
from lmrl.training.preflight import check_lora_modules, examine

Say = Callable[[str], None]


def train(
    config: LMConfig | str | os.PathLike,
    out: str | os.PathLike,
    resume: bool = False,
    *,
    overwrite: bool = False,
    **run: Any,
) -> Path:
    """Does what `lmrl train` does: it trains under Tune, saves checkpoints, and exports the final model.

    Ctrl-C saves a checkpoint after the present iteration, and then raises `KeyboardInterrupt`.

    Args:
        config: A config, which stays as it is, a YAML file, or the name of a shipped recipe.
        out: The run's folder.
        resume: Goes on from the newest checkpoint in `out`.
        overwrite: Replaces a run that is in `out`.
        **run: The settings of a YAML file's `run` section, such as `iterations` and `checkpoint_every`.

    Returns:
        The run's folder, as an absolute path. The model is in `model/` there.

    Example:
        folder = lmrl.train(config, "runs/mine", iterations=20)
    """
    refuse_remote(out)
    if resume and overwrite:
        raise UserError("Choose between resume and overwrite.")
    if isinstance(config, str | os.PathLike):
        recipe = load_recipe(os.fspath(config), remark=_print_remark, run=run)
    else:
        recipe = recipe_of(config, run)
    folder = Path(out).expanduser().absolute()
    run_recipe(recipe, folder, resume, overwrite, partial(print, file=sys.stdout, flush=True), _print_remark)
    return folder


def _print_remark(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def run_recipe(
    recipe: Recipe,
    folder: Path,
    resume: bool,
    overwrite: bool,
    show: Say,
    remark: Say,
    head_start: HeadStart | None = None,
) -> None:
    """Checks all that can be checked, locks the folder, trains, and writes the model and the report."""
    config, iterations = recipe.config, recipe.run.iterations
    run_folder.check(folder, recipe, resume, overwrite)
    _check_decay(recipe)
    stopper = Stopper(recipe, folder, Progress(iterations, show, remark, folder, recipe.run.show_every), remark)
    make_loggers(recipe.run.loggers, folder)
    if not (resume and checkpoints.listed(folder)):  # A run that has begun can no longer change them.
        check_lora_modules(config)
    findings = examine(config, remark, try_a_step=True)
    config = config.with_context(findings=findings)
    check_has_weights(config.model_path)
    check_disk(recipe, folder, remark)
    if not start.joins_existing():
        placement.placed(config, under_tune=True, nodes=[start.this_machine()])
    with run_folder.locked(folder):
        if overwrite:
            run_folder.clear(folder)
        manifest = run_folder.newest_manifest(folder, remark)
        fingerprints.check(manifest, findings.fingerprints, config)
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
                _run_trial(replace(recipe, config=config), folder, stopper, remark, head_start)
            if stopper.signal:
                raise Interrupted(stopper.signal)
        export(folder, folder / "model", recipe.run.export_precision, remark=remark)
    try:
        write_report([folder], folder / run_folder.REPORT)
    except Exception as error:  # The run itself has succeeded.
        remark(f"The report could not be written: {first_line(error)}")


def _check_decay(recipe: Recipe) -> None:
    config, iterations = recipe.config, recipe.run.iterations
    if config.lr_decay and not config.final_lr_share and iterations > (config.decay_iterations or iterations):
        raise UserError(
            f"After iteration {config.decay_iterations} of {iterations}, the learning rate would be 0. Leave out "
            "training.decay_iterations so that the decay ends with the run, or set training.final_lr_share."
        )


def _run_trial(recipe: Recipe, folder: Path, stopper: Stopper, remark: Say, head_start: HeadStart | None) -> None:
    """Runs the trial until `stopper` ends it."""
    run, progress = recipe.run, stopper.progress
    keep_best = (run.keep_best, run.keep_best_mode) if run.keep_best else None
    config = recipe.config.with_context(
        run=ManagedRun(str(folder), run.keep_checkpoints, keep_best, run.export_precision)
    )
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
            tune.Tuner(_trainable(config), param_space=config, run_config=run_config, tune_config=tune_config).fit()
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


def _trainable(config: LMConfig) -> type:
    """Tune rebuilds a config from its algorithm's `config_class`, and so would lose what a subclass of that adds."""
    algorithm = config.algo_class
    if type(config) is algorithm.config_class:
        return algorithm
    return type(algorithm.__name__, (algorithm,), {"config_class": type(config), "__module__": algorithm.__module__})


@contextlib.contextmanager
def _connected(recipe: Recipe, verbose: bool, remark: Say, head_start: HeadStart | None) -> Iterator[None]:
    """Connects to Ray and quietens it. Afterwards, the process is as it was, since it may be the user's."""
    with contextlib.ExitStack() as stack:
        for name, value in TUNE_VARIABLES.items():
            if name in os.environ:
                stack.callback(os.environ.__setitem__, name, os.environ[name])
            else:
                stack.callback(os.environ.pop, name, None)
            os.environ[name] = value
        runtime_env = None
        if start.joins_existing():
            modules = modules_to_ship(recipe.config, Path(stack.enter_context(tempfile.TemporaryDirectory())), remark)
            runtime_env = {"py_modules": modules} if modules else None
        if head_start:
            head_start.finish(verbose)
            stack.callback(start.shut_down)
        elif not ray.is_initialized():
            stack.callback(start.shut_down, spared=psutil.Process().children(recursive=True))
        start.connect(verbose, runtime_env=runtime_env)
        if not verbose:
            for logger in map(logging.getLogger, ("ray", "ray.tune", "ray.rllib", "ray.train")):
                stack.callback(logger.setLevel, logger.level)
                logger.setLevel(logging.CRITICAL)
            stack.enter_context(contextlib.redirect_stdout(stack.enter_context(open(os.devnull, "w"))))
        yield
