"""Checks the keys of a dict that Tune hands over, which RLlib would set on the config without a word."""

import difflib
from collections.abc import Mapping
from typing import Any

from ray.tune.result import TRIAL_INFO

from lmrl.config.base import LMConfig
from lmrl.config.other_names import OUR_NAME, known_elsewhere
from lmrl.config.settings import declared
from lmrl.errors import UserError


def unknown_keys(space: Mapping[str, Any], defaults: LMConfig) -> list[str]:
    """A warning for each key that is no setting. Raises for one that is meant to be."""
    writable = [name for name, member in vars(LMConfig).items() if getattr(member, "fset", None)]
    known = {*vars(defaults), *defaults.to_dict(), *writable, TRIAL_INFO}
    unknown = [key for key in space if key not in known and not str(key).startswith("_")]
    for key in unknown:
        hint = _meant_as(str(key), defaults)
        if hint:
            raise UserError(f"param_space has {key!r}, which is not a setting and would have no effect. {hint}")
    return [f"param_space has {key!r}, which is no setting: only code of your own can read it." for key in unknown]


def _meant_as(key: str, defaults: LMConfig) -> str | None:
    settings = declared(type(defaults))
    sections = defaults.sections()
    if key in sections:
        return "A dict param_space is flat: give that section's settings at the top level."
    last = key.replace("/", ".").rpartition(".")[2].lower()
    names = {short: name for keys in sections.values() for short, name in keys.items()}
    names |= {name: name for name in settings}
    for theirs, ours in OUR_NAME.items():
        section, _, short = ours.partition(".")
        if short in sections.get(section, {}):
            names.setdefault(theirs, sections[section][short])
    close = difflib.get_close_matches(last, names, n=1, cutoff=0.85)
    if close:
        return f"Did you mean '{names[close[0]]}'?"
    of_an_algorithm = OUR_NAME.get(last, "training.").startswith("training.")
    if of_an_algorithm:
        return known_elsewhere(last, type(defaults))
    return None
