"""Tune's loggers, as `run.loggers` names them."""

import importlib.util
from collections.abc import Mapping
from typing import Any

from lmrl import plugins
from lmrl.errors import UserError, first_line, suggest

_KNOWN = {
    "mlflow": "ray.air.integrations.mlflow:MLflowLoggerCallback",
    "wandb": "ray.air.integrations.wandb:WandbLoggerCallback",
}
_SECRETS = {"api_key": "WANDB_API_KEY", "tracking_token": "MLFLOW_TRACKING_TOKEN"}
_DEFAULTS = {"mlflow": {"experiment_name": "lmrl"}, "wandb": {"project": "lmrl"}}


def make_loggers(loggers: Mapping[str, Any]) -> list[Any]:
    return [_logger(str(name), settings or {}) for name, settings in loggers.items()]


def _logger(name: str, settings: object) -> Any:
    if name not in _KNOWN and ":" not in name:
        raise UserError(f"run.loggers takes mlflow, wandb or module:Class, not {name!r}. {suggest(name, _KNOWN)}")
    if name in _KNOWN and not importlib.util.find_spec(name):
        raise UserError(f"run.loggers names {name}, which is not installed: pip install {name}.")
    if not isinstance(settings, dict):
        raise UserError(f"run.loggers.{name} must be a mapping of the logger's arguments.")
    for key in _SECRETS.keys() & settings.keys():
        raise UserError(f"run.loggers.{name}.{key} would be written to the run's config. Set {_SECRETS[key]} instead.")
    try:
        return plugins.import_object(_KNOWN.get(name, name))(**_DEFAULTS.get(name, {}) | settings)
    except TypeError as error:
        raise UserError(f"run.loggers.{name}: {first_line(error)}") from None
