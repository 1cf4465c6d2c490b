"""Tune's loggers, as `run.loggers` names them."""

import importlib.util
import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ray import tune

from lmrl import plugins
from lmrl.errors import UserError, first_line, suggest, with_variables

_KNOWN = {
    "mlflow": "ray.air.integrations.mlflow:MLflowLoggerCallback",
    "wandb": "ray.air.integrations.wandb:WandbLoggerCallback",
}
_SECRETS = {"api_key": "WANDB_API_KEY", "tracking_token": "MLFLOW_TRACKING_TOKEN"}
_DEFAULTS = {"mlflow": {"experiment_name": "lmrl"}, "wandb": {"project": "lmrl"}}


def make_loggers(loggers: Mapping[str, Any], folder: Path | None = None) -> list[Any]:
    """Makes the callbacks. `folder` is the run's, in which Weights & Biases then keeps its files."""
    return [_logger(str(name), settings or {}, folder) for name, settings in loggers.items()]


class ForSomeTrials(tune.Callback):
    """Shows a callback only the trials with these names. Tune would show it all trials of a sweep."""

    def __init__(self, callback: tune.Callback, trial_names: Sequence[str]) -> None:
        self._callback = callback
        self._trial_names = trial_names
        for hook in dir(tune.Callback):
            if hook == "setup" or hook.startswith("on_"):
                setattr(self, hook, partial(self._pass_on, hook))

    def _pass_on(self, hook: str, **event: Any) -> None:
        if "trials" in event:
            event["trials"] = [trial for trial in event["trials"] if str(trial) in self._trial_names]
        if "trial" not in event or str(event["trial"]) in self._trial_names:
            getattr(self._callback, hook)(**event)


def _logger(name: str, settings: object, folder: Path | None) -> Any:
    if name not in _KNOWN and ":" not in name:
        raise UserError(f"run.loggers takes mlflow, wandb or module:Class, not {name!r}. {suggest(name, _KNOWN)}")
    if name in _KNOWN and not importlib.util.find_spec(name):
        raise UserError(f"run.loggers names {name}, which is not installed: pip install {name}.")
    if not isinstance(settings, dict):
        raise UserError(f"run.loggers.{name} must be a mapping of the logger's arguments.")
    arguments = _DEFAULTS.get(name, {}) | with_variables(settings)
    if name in _KNOWN:
        for key in _SECRETS.keys() & arguments.keys():  # Tune pickles its callbacks, with their arguments.
            os.environ[_SECRETS[key]] = arguments.pop(key)
    try:
        if name == "wandb":
            return _wandb_logger(arguments, folder)
        return plugins.import_object(_KNOWN.get(name, name))(**arguments)
    except TypeError as error:
        raise UserError(f"run.loggers.{name}: {first_line(error)}") from None


def _wandb_logger(arguments: dict[str, Any], folder: Path | None) -> Any:
    if "mode" in arguments:
        os.environ["WANDB_MODE"] = str(arguments["mode"])  # Tune asks for a key unless this variable says offline.
    elif "WANDB_MODE" in os.environ:
        arguments["mode"] = os.environ["WANDB_MODE"]  # The logger's actor may not have the variable.
    if folder and "WANDB_DIR" not in os.environ:
        arguments.setdefault("dir", str(folder))  # By default, its files stay in Ray's temporary folder.
    logger = plugins.import_object(_KNOWN["wandb"])(**arguments)
    try:
        logger.setup()
    except (ValueError, OSError) as error:
        raise UserError(f"run.loggers.wandb: {first_line(error)}, or set `mode: offline`.") from None
    return logger
