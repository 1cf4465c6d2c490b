"""Runs managed runs under Tune: one for `lmrl.train`, or several for a sweep. Begin at `run_recipe`."""

import contextlib
import logging
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import psutil
import ray
from ray import tune

from lmrl.cluster import start
from lmrl.cluster.shipping import modules_to_ship
from lmrl.concurrency import signals
from lmrl.config.base import LMConfig
from lmrl.config.recipe import Recipe, load_recipe, recipe_of
from lmrl.errors import UserError, first_line
from lmrl.files import terminal
from lmrl.files.paths import HeldFolder, refuse_remote
from lmrl.runs import failures
from lmrl.runs.head_start import TUNE_VARIABLES, VERBOSE_LEVELS, HeadStart
from lmrl.runs.loggers import make_loggers
from lmrl.runs.progress import Progress
from lmrl.runs.run import Run, Say
from lmrl.runs.stopping import Interrupted, Stopper
from lmrl.storage import checkpoints, run_folder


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
        recipe = load_recipe(os.fspath(config), remark=terminal.remark, run=run)
    else:
        recipe = recipe_of(config, run)
    folder = Path(out).expanduser().absolute()
    return run_recipe(recipe, folder, resume, overwrite, partial(terminal.show, sys.stdout), terminal.remark)


def run_recipe(
    recipe: Recipe,
    folder: Path,
    resume: bool,
    overwrite: bool,
    show: Say,
    remark: Say,
    head_start: HeadStart | None = None,
) -> Path:
    """Checks all that can be checked, trains, and writes the model and the report. Returns where the folder is then."""
    run = Run(recipe, folder, Progress(recipe.run.iterations, show, remark, folder, recipe.run.show_every), remark)
    run.check(resume, overwrite)
    with run_folder.locked(folder):
        if run.open(overwrite):
            with failures.reported_in(folder):
                fit([run], folder, remark, head_start)
                run.raise_if_unfinished()
        run.finish()
    return run.folder


def fit(runs: Sequence[Run], folder: Path, remark: Say, head_start: HeadStart | None = None, at_once: int = 1) -> None:
    """Gives Tune a trial for each run, and returns when all have ended. Tune's own files go below `folder`."""
    first, stopper = runs[0].recipe, Stopper(runs, remark)
    verbose = first.config.log_level in VERBOSE_LEVELS
    attempt = folder / "tune" / f"attempt_{len(list(folder.glob('tune/attempt_*'))) + 1}"
    callbacks = [
        *(run.progress for run in runs),
        tune.logger.JsonLoggerCallback(),
        *make_loggers(first.run.loggers, folder),
    ]
    held = HeldFolder(folder)
    try:
        # Twice, because connecting to Ray replaces the handler for SIGTERM.
        with stopper.catching_signals(), _connected(runs, verbose, remark, head_start), stopper.catching_signals():
            experiments = [run.experiment(attempt, stopper, at_once) for run in runs]
            queue = _TrialQueue(max_concurrent=at_once)
            tune.run(experiments, search_alg=queue, callbacks=callbacks, raise_on_failed_trial=False, verbose=0)
    except BaseException:
        if not stopper.signal and not (len(runs) == 1 and runs[0].progress.failure):
            raise
    finally:
        for run in runs:
            run.progress.close()
        if held.path != folder:
            remark(f"The folder was renamed to {held.path} during the run, and the run has followed it.")
            run_folder.rejoin(attempt, folder, held.path)
    if stopper.signal:
        raise Interrupted(stopper.signal, "".join(_what_is_saved(run) for run in runs if len(runs) == 1))


class _TrialQueue(tune.search.BasicVariantGenerator):
    def save_to_dir(self, dirpath: str, session_str: str) -> None:
        """Tune would pickle the configs, with any secret in them, into a file whose name ends in `.json`."""


def _what_is_saved(run: Run) -> str:
    saved = checkpoints.listed(run.folder)
    failure = f"{first_line(run.progress.failure)} " if run.progress.failure else ""
    return failure + (f"Training is saved in {saved[-1].name}." if saved else "No checkpoint has been saved.")


@contextlib.contextmanager
def _connected(runs: Sequence[Run], verbose: bool, remark: Say, head_start: HeadStart | None) -> Iterator[None]:
    """Connects to Ray and quietens it. Afterwards, the process is as it was, since it may be the user's."""
    with contextlib.ExitStack() as stack:
        for name, value in TUNE_VARIABLES.items():
            if name in os.environ:
                stack.callback(os.environ.__setitem__, name, os.environ[name])
            else:
                stack.callback(os.environ.pop, name, None)
            os.environ[name] = value
        stack.enter_context(contextlib.redirect_stdout(terminal.Forgiving(sys.stdout)))
        stack.enter_context(contextlib.redirect_stderr(terminal.Forgiving(sys.stderr)))
        runtime_env = None
        if start.joins_existing():
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            modules = sorted({module for run in runs for module in modules_to_ship(run.config, scratch, remark)})
            runtime_env = {"py_modules": modules} if modules else None
        if head_start:
            head_start.finish(verbose)
            stack.callback(start.shut_down)
        elif not ray.is_initialized():
            stack.callback(start.shut_down, spared=psutil.Process().children(recursive=True))
        with signals.blocked():
            start.connect(verbose, runtime_env=runtime_env)
        if not verbose:
            for logger in map(logging.getLogger, ("ray", "ray.tune", "ray.rllib", "ray.train")):
                stack.callback(logger.setLevel, logger.level)
                logger.setLevel(logging.CRITICAL)
            stack.enter_context(contextlib.redirect_stdout(stack.enter_context(open(os.devnull, "w"))))
        yield
