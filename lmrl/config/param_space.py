"""Checks the keys of a dict that Tune hands over, which RLlib would set on the config without a word."""

import difflib
from collections.abc import Mapping
from typing import Any

from ray.tune.result import TRIAL_INFO

from lmrl.config.base import LMConfig
from lmrl.config.settings import declared
from lmrl.errors import UserError

# What TRL, verl and transformers call lmrl's settings.
_ELSEWHERE = {
    "lr": ["learning_rate"],
    "group_size": ["num_generations", "n", "k"],
    "prompts_per_batch": ["batch_size", "per_device_train_batch_size"],
    "max_response_tokens": ["max_completion_length", "max_response_length", "max_new_tokens", "max_tokens"],
    "max_prompt_tokens": ["max_prompt_length"],
    "model_path": ["model_name", "model_name_or_path"],
    "grad_clip": ["max_grad_norm"],
    "warmup_iterations": ["warmup", "warmup_steps", "warmup_ratio"],
    "lr_decay": ["lr_scheduler_type"],
    "lora_rank": ["lora_r"],
}


def unknown_keys(space: Mapping[str, Any], defaults: LMConfig) -> list[str]:
    """A warning for each key that is no setting. Raises for one that is meant to be."""
    known = {*vars(defaults), *defaults.to_dict(), TRIAL_INFO}
    unknown = [key for key in space if key not in known and not str(key).startswith("_")]
    for key in unknown:
        if hint := _meant_as(str(key), defaults):
            raise UserError(f"param_space has {key!r}, which is no setting and would change nothing. {hint}")
    return [f"param_space has {key!r}, which is no setting: only code of your own can read it." for key in unknown]


def _meant_as(key: str, defaults: LMConfig) -> str | None:
    settings, sections = declared(type(defaults)), defaults.sections()
    if key in sections:
        return "A dict param_space is flat: give that section's settings at the top level."
    last = key.replace("/", ".").rpartition(".")[2].lower()
    names = {name: name for name in settings} | {old: new for new, olds in _ELSEWHERE.items() for old in olds}
    names = {short: name for keys in sections.values() for short, name in keys.items()} | names
    if close := difflib.get_close_matches(last, names, n=1, cutoff=0.85):
        return f"Did you mean '{names[close[0]]}'?"
    owners = [algorithm.__name__ for kind, algorithm in LMConfig.algorithms.items() if last in declared(kind)]
    return f"It is a setting of {owners[0]}." if owners else None
