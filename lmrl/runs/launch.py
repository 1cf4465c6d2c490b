"""Runs managed runs under Tune: one for `lmrl.train`, or several for a sweep. Begin at `run_recipe`."""

import contextlib
import logging
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ray import tune

from lmrl.cluster import start
from lmrl.cluster.shipping import modules_to_ship
from lmrl.concurrency import signals
from lmrl.config.base import LMConfig
from lmrl.config.recipe import Recipe, load_recipe, recipe_of
from lmrl.errors import UserError
from lmrl.errors.messages import logger
from lmrl.files import terminal
from lmrl.files.paths import refuse_remote
from lmrl.runs import failures
from lmrl.runs.progress import Progress
from lmrl.runs.run import finish_run, open_run, plan_run
from lmrl.runs.stopping import Interrupted, Stopper
from lmrl.storage.run_folder import RunFolder
from lmrl.training.loggers import ForSomeTrials, make_loggers
from lmrl.training.startup import PLAN_KEY

_TUNE_VARIABLES = {
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",  # The run's own events have each iteration once.
    "RAY_CHDIR_TO_TRIAL_DIR": "0",
}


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
    with terminal.printing_messages():
        if isinstance(config, str | os.PathLike):
            recipe = load_recipe(os.fspath(config), run=run)
        else:
            recipe = recipe_of(config, run)
        path = Path(out).expanduser().absolute()
        return run_recipe(recipe, path, resume, overwrite, partial(terminal.show, sys.stdout)).path


def run_recipe(recipe: Recipe, path: Path, resume: bool, overwrite: bool, show: Callable[[str], None]) -> RunFolder:
    """Plans the run, trains, and writes the model and the report. `show` is given a line for each iteration."""
    plan = plan_run(recipe, path, resume, overwrite)
    folder = RunFolder(path)
    with folder.locked():
        if open_run(plan, folder, overwrite):
            trial = Progress(plan, folder, show)
            with failures.reported_in(folder):
                fit([trial], folder)
                trial.raise_if_unfinished()
        finish_run(plan, folder)
    return folder


def fit(trials: Sequence[Progress], folder: RunFolder, at_once: int = 1) -> None:
    """Has Tune execute each trial's plan, and returns when all have ended. Tune's own files go below `folder`."""
    stopper = Stopper(trials)
    given_path = folder.path
    tune_folder = folder.new_tune_folder()
    try:
        # Twice, because connecting to Ray replaces the handler for SIGTERM.
        with stopper.catching_signals(), _connected(trials), stopper.catching_signals():
            callbacks = [*trials, tune.logger.JsonLoggerCallback(), *_make_loggers(trials, given_path)]
            experiments = [_make_experiment(trial, tune_folder, stopper) for trial in trials]
            queue = _TrialQueue(max_concurrent=at_once)
            tune.run(experiments, search_alg=queue, callbacks=callbacks, raise_on_failed_trial=False, verbose=0)
    except BaseException:
        has_own_failure = len(trials) == 1 and trials[0].failure
        if not stopper.signal and not has_own_failure:
            raise
    finally:
        for trial in trials:
            trial.close()
        if folder.path != given_path:
            logger.warning(f"The folder was renamed to {folder.path} during the run, and the run has followed it.")
            folder.take_back(tune_folder)
    if stopper.signal:
        raise Interrupted(stopper.signal, trials[0].describe_saved() if len(trials) == 1 else "")


def _make_loggers(trials: Sequence[Progress], path: Path) -> list[tune.Callback]:
    """Makes each trial's loggers. Trials with the same settings share them."""
    by_settings: dict[str, list[Progress]] = {}
    for trial in trials:
        by_settings.setdefault(repr(trial.plan.run.loggers), []).append(trial)
    if len(by_settings) == 1:
        return make_loggers(trials[0].plan.run.loggers, path)
    return [
        ForSomeTrials(callback, [trial.trial_name for trial in sharing])
        for sharing in by_settings.values()
        for callback in make_loggers(sharing[0].plan.run.loggers, path)
    ]


def _make_experiment(trial: Progress, tune_folder: Path, stopper: Stopper) -> tune.Experiment:
    plan = trial.plan
    name = trial.trial_name
    # Tune would take two classes of one name for the same.
    tune.register_trainable(f"lmrl_{name}", plan.recipe.config.algo_class)
    return tune.Experiment(
        tune_folder.name,
        f"lmrl_{name}",
        config=plan.given_config.to_dict() | {PLAN_KEY: plan},  # The settings are there only for Tune's loggers.
        stop=stopper,
        storage_path=str(tune_folder.parent),
        checkpoint_config=tune.CheckpointConfig(checkpoint_frequency=plan.run.checkpoint_every, checkpoint_at_end=True),
        max_failures=plan.run.max_failures,
        trial_name_creator=lambda trial: name,
        trial_dirname_creator=lambda trial: name,
    )


class _TrialQueue(tune.search.BasicVariantGenerator):
    def save_to_dir(self, dirpath: str, session_str: str) -> None:
        """Tune would pickle every plan into a file whose name ends in `.json`, and which nothing reads."""


@contextlib.contextmanager
def _connected(trials: Sequence[Progress]) -> Iterator[None]:
    """Connects to Ray and quietens it. Afterwards, the process is as it was, since it may be the user's."""
    configs = [trial.plan.config for trial in trials]
    verbose = configs[0].log_level in ("DEBUG", "INFO")
    with contextlib.ExitStack() as stack:
        stack.enter_context(start.leaving_no_trace())
        os.environ.update(_TUNE_VARIABLES)
        stack.enter_context(contextlib.redirect_stdout(terminal.Forgiving(sys.stdout)))
        stack.enter_context(contextlib.redirect_stderr(terminal.Forgiving(sys.stderr)))
        runtime_env = None
        if start.joins_existing():
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            modules = sorted({module for config in configs for module in modules_to_ship(config, scratch)})
            runtime_env = {"py_modules": modules} if modules else None
        with signals.blocked():
            start.connect(verbose, runtime_env=runtime_env)
        if not verbose:
            for of_ray in map(logging.getLogger, ("ray", "ray.tune", "ray.rllib", "ray.train")):
                stack.callback(of_ray.setLevel, of_ray.level)
                of_ray.setLevel(logging.CRITICAL)
            stack.enter_context(contextlib.redirect_stdout(stack.enter_context(open(os.devnull, "w"))))
        yield
