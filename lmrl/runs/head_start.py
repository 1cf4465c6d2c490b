"""Starts Ray while `lmrl train` is still importing, so that the command and its trial import side by side."""

import contextlib
import importlib
import os
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import psutil
import ray

from lmrl import plugins
from lmrl.cluster import start
from lmrl.concurrency import signals
from lmrl.config.recipe import read_document
from lmrl.models import hub_access
from lmrl.patches.ray_nodes import preloaded_worker

VERBOSE_LEVELS = ("DEBUG", "INFO")
TUNE_VARIABLES = {
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",  # The run's own events have each iteration once.
    "RAY_CHDIR_TO_TRIAL_DIR": "0",
}


def _import(module: str) -> None:
    with plugins.quick_imports():
        importlib.import_module(module)


class HeadStart:
    """A private Ray cluster that is started before the config has been checked, and so may turn out not to fit."""

    def __init__(self, verbose: bool) -> None:
        os.environ.update(TUNE_VARIABLES)
        gpus = start.gpu_count()  # First, since it may import torch.
        # Ray's processes die with the thread that started them, so the import gets the other thread.
        with ThreadPoolExecutor(1) as thread, preloaded_worker("lmrl.learners"):
            thread.submit(_import, "transformers.modeling_utils")
            with signals.blocked():
                start.connect(verbose, num_gpus=gpus)
        self._processes = psutil.Process().children()
        _import("lmrl.training.algorithm")  # The variables that libraries set here, they set in the actors too.
        self._started_with = _inherited(verbose)

    def finish(self, verbose: bool) -> None:
        """Lets the trial use the cluster, or ends it if the user's code or a logger has set a variable since."""
        from lmrl.patches import ray_private

        if _inherited(verbose) == self._started_with:
            hub_access.inherited = hub_access.variables()
            ray_private.let_trials_take_idle_workers()
        else:
            start.shut_down(spared=[child for child in psutil.Process().children() if child not in self._processes])


@contextlib.contextmanager
def head_start_for(recipe: str, overrides: Sequence[str]) -> Iterator[HeadStart | None]:
    """Yields None where there is no cluster to start, or no import to wait for."""
    if start.joins_existing() or ray.is_initialized() or "torch" in sys.modules:
        yield None
        return
    debugging = read_document(recipe, overrides, lambda _: None)[0].get("debugging")
    try:
        yield HeadStart(verbose=isinstance(debugging, dict) and debugging.get("log_level") in VERBOSE_LEVELS)
    finally:
        if ray.is_initialized():
            start.shut_down()


def _inherited(verbose: bool) -> tuple:
    return dict(os.environ), list(plugins.user_folders), verbose
