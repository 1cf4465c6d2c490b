"""A config as a checkpoint stores it: lmrl's own settings, and none of RLlib's that lmrl refuses anyway."""

from collections.abc import Mapping
from typing import Any

from ray.rllib.algorithms.algorithm_config import AlgorithmConfig

from lmrl.config.base import HONOURED_RLLIB_SETTINGS, LMConfig, UserProcess
from lmrl.config.settings import declared


def from_config(config: LMConfig) -> dict[str, Any]:
    """Returns the config as a dict. `plain_data.encode` then finds a form for the classes in it."""
    defaults = type(config)()
    ignored = {*ignored_attributes(config), *declared(type(config))}
    attributes = {}
    for name, value in vars(config).items():
        is_rllibs_default = name.startswith(HONOURED_RLLIB_SETTINGS) and value == getattr(defaults, name, None)
        if name not in ignored and not is_rllibs_default:
            attributes[name] = value
    settings = config.as_sections()
    if config.callbacks_class is AlgorithmConfig().callbacks_class:
        del settings["callbacks"]["callbacks_class"]
    return {
        "algorithm": config.algo_class,
        "config_class": type(config),
        "settings": settings,
        "attributes": attributes,
        "import_from": list(config.user_process.folders),
        "gymnasium_specs": dict(config.user_process.gymnasium_specs),
    }


def is_stored(given: Mapping[str, Any]) -> bool:
    """Says whether this is what `from_config` returns, and not a dict of Tune's."""
    return "config_class" in given and "settings" in given


def to_config(stored: Mapping[str, Any]) -> LMConfig:
    """Undoes `from_config`. A setting that has been added since stands at its default."""
    config = stored["config_class"]()
    sections = config.sections()
    for section, settings in stored["settings"].items():
        for key, value in settings.items():
            setattr(config, sections.get(section, {}).get(key, key), value)
    vars(config).update(stored["attributes"])
    config.algo_class = stored["algorithm"]
    config.user_process = UserProcess(stored["import_from"], stored["gymnasium_specs"], config.user_process.omp_threads)
    return config


def ignored_attributes(config: LMConfig) -> set[str]:
    """Returns the attributes that are not stored as they are: lmrl's bookkeeping, and most of RLlib's settings."""
    of_rllib = {name for name in vars(AlgorithmConfig()) if not name.startswith(HONOURED_RLLIB_SETTINGS)}
    return {*of_rllib, "user_process", "planned"} - declared(type(config)).keys()
