"""Where a figure came from. It is stored with every evaluation, and whatever reuses or compares figures asks here.

An origin is a flat record. One that an earlier release has stored lacks some keys, and those are taken to agree.
"""

import functools
import inspect
import itertools
import math
import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from lmrl.config import yaml_text
from lmrl.config.base import LMConfig
from lmrl.config.recipe import plain
from lmrl.config.tasks import FILE_SETTINGS, Task
from lmrl.errors import UserError, excerpt, secrets
from lmrl.files.jsonl import Record
from lmrl.rewards.runner import Preview, RewardRunner
from lmrl.storage import fingerprints, resuming
from lmrl.types import PROMPT_SETTINGS, digest_values

Origin = Record

PROBLEMS = ("problems", "problem_count")
GRADER = ("env", "env_config", "reward_models")
SAMPLING = ("temperature", "top_p", "max_response_tokens", "max_turns", "max_turn_tokens")
PROMPTING = ("prompts", *PROMPT_SETTINGS, "stop")
OF_A_COLUMN = (*PROBLEMS, *GRADER, *SAMPLING)
"""What the figures in one column of a table have in common. Each model may have its own prompting."""
OF_AN_EVALUATION = (*OF_A_COLUMN, *PROMPTING, "samples")
"""What figures have in common that are averaged over seeds, or ranked for a run's best model."""
BESIDES_THE_MODEL = (*OF_AN_EVALUATION, "reward_code", "precision")
"""What is named beside a comparison. `reward_code` prevents none, since an edited comment changes it."""
OF_RESPONSES = (
    *("weights", "whole_set", "env", "env_config", *PROMPT_SETTINGS, "stop"),
    *(*SAMPLING, "samples", "seed", "precision", "max_prompt_tokens"),
)
"""What saved responses must have in common to be reused. Another reward model or code only grades them again."""

_OF_DIGESTS = {
    "weights": "the weights",
    "problems": "the problems",
    "whole_set": "the problems or their prompts",
    "prompts": "the prompts",
    "chat_template": "the chat template",
    "reward_models": "the reward model's weights",
    "reward_code": "the reward's code",
}
_IN_THE_PROMPTS = ("instruction", "system_prompt", "worked_examples", "worked_examples_as")


class NotComparable(UserError):
    """Figures that must not be averaged, or stand in one column."""


# Recording


def describe_set(reward_runner: RewardRunner, previews: Sequence[Preview]) -> Origin:
    """Returns what an evaluation set decides: its problems, their prompts and their reward."""
    task = reward_runner.task
    origin: Origin = {"problem_count": len(previews)}
    if reward_runner.is_finite:  # Generated problems follow from the environment's settings and the seed.
        origin["problems"] = digest_values(sorted(digest_values([each.key, each.answer]) for each in previews))
        origin["prompts"] = digest_values(sorted(digest_values([each.prompt, each.tools]) for each in previews))
    return origin | {
        "env": resuming.without_places(plain(task.env, abridged=True)),
        "env_config": _reward_settings(task, reward_runner.is_finite),
        "reward_models": [fingerprints.of_files(model.source) for model in reward_runner.reward_models],
        "reward_code": _digest_code(reward_runner),
    }


def describe_sampling(config: LMConfig, task: Task) -> Origin:
    """Returns how the responses are prompted and sampled."""
    source = config.source
    return {
        "chat_template": digest_values([source.chat_template]),
        "chat_template_kwargs": plain(source.chat_template_kwargs, abridged=True),
        "processor_kwargs": plain(source.processor_kwargs, abridged=True),
        "stop": list(task.stop),
        **{key: getattr(task, key) for key in (*SAMPLING, "samples", "seed")},
        "precision": config.precision,
        "max_prompt_tokens": config.max_prompt_tokens,
    }


def _reward_settings(task: Task, is_finite: bool) -> Record:
    """Returns the `env_config` by dotted key, without what the digests cover or what has no effect on rewards."""
    settings = {}
    for key, value in yaml_text.flattened(plain(task.env_config, abridged=True)).items():
        is_in_a_digest = is_finite and key.partition(".")[0] in ("data", *FILE_SETTINGS, *_IN_THE_PROMPTS)
        if not is_in_a_digest and resuming.on_resume(f"environment.env_config.{key}", LMConfig) != "free":
            settings[key] = resuming.without_places(value)
    return settings


def _digest_code(reward_runner: RewardRunner) -> str:
    """Digests the user's modules that define the reward, those that they import, and the variables that they name."""
    waiting = list(reward_runner.reward_code)
    files: set[str] = set()
    while waiting:
        module = _module_of(waiting.pop())
        file = getattr(module, "__file__", None)
        if module and file and file not in files and _is_users(module.__name__, file):
            files.add(file)
            waiting += vars(module).values()
    code = "".join(sorted(Path(file).read_text(errors="replace") for file in files))
    named = sorted(set(re.findall(r"""["'](\w+)["']""", code)) & os.environ.keys())
    variables = [(name, os.environ[name]) for name in named if not secrets.is_literal(name, os.environ[name])]
    return digest_values([code, variables])


def _module_of(value: Any) -> ModuleType | None:
    if isinstance(value, ModuleType):
        return value
    if isinstance(value, functools.partial):
        value = value.func
    if not inspect.isroutine(value) and not inspect.isclass(value):
        value = type(value)
    return sys.modules.get(getattr(value, "__module__", None) or "")


def _is_users(module: str, file: str) -> bool:
    is_library = module.partition(".")[0] in ("lmrl", *sys.stdlib_module_names) or "-packages" in file
    return not is_library and os.path.isfile(file)


# Checking


def origin_in(row: Record) -> Origin:
    """Returns the origin in a line of a run's `evaluation.jsonl`. An old line tells only its sizes."""
    if isinstance(row.get("origin"), dict):
        return row["origin"]
    if isinstance(row.get("problems"), int):
        count = row["problems"] + row.get("skipped_problems", 0)
        return {"iteration": row["iteration"], "problem_count": count, "samples": row.get("samples")}
    return {}


def find_differences(origins: Iterable[Origin], keys: Sequence[str]) -> list[str]:
    """Names each of these keys in which the origins differ, with its values if a person can read them."""
    origins = list(origins)
    found = []
    for key in keys:
        values = [origin[key] for origin in origins if key in origin]
        if key == "env_config":
            names = dict.fromkeys(name for settings in values for name in settings)
            by_name = {f"env_config.{name}": [settings.get(name) for settings in values] for name in names}
        else:
            by_name = {key: values}
        for name, each in by_name.items():
            distinct = [value for number, value in enumerate(each) if value not in each[:number]]
            if len(distinct) > 1:
                found.append(_OF_DIGESTS.get(name) or f"{name} ({' and '.join(map(excerpt, distinct))})")
    return found


def require_equal(origins: Mapping[str, Origin], keys: Sequence[str], remedy: str) -> None:
    """Raises if two of these named origins differ in any of the keys."""
    for (first, one), (second, other) in itertools.combinations(origins.items(), 2):
        differences = find_differences([one, other], keys)
        if differences:
            raise NotComparable(f"{first} and {second} differ in {', '.join(differences)}. {remedy}")


def is_same_evaluation(one: Origin, other: Origin) -> bool:
    """Says whether the figures of two models can be ranked, as for a run's best model."""
    return not find_differences([one, other], OF_AN_EVALUATION)


def is_training_data(origins: Iterable[Origin]) -> bool:
    """Says whether any of these figures is of a set that its model was trained on."""
    return any(origin.get("is_training_data") for origin in origins)


def list_caveats(origins: Iterable[Origin]) -> list[str]:
    """Returns what must be said beside a comparison of these figures."""
    origins = list(origins)
    caveats = []
    differences = find_differences(origins, BESIDES_THE_MODEL)
    if differences:
        caveats.append(f"Besides the model, the evaluations differ in {', '.join(differences)}.")
    trained_on = max((origin.get("trained_on", 0) for origin in origins), default=0)
    if is_training_data(origins):
        caveats.append("These are training figures, since all of the set's problems are in the training data.")
    elif trained_on:
        caveats.append(f"The training data has {trained_on} of the set's problems, which were not left out of it.")
    for origin in origins:
        if "last_iteration" in origin and origin["last_iteration"] > origin.get("iteration", math.inf):
            caveats.append(f"Figures are of iteration {origin['iteration']}, of {origin['last_iteration']} trained.")
    return list(dict.fromkeys(caveats))


def name_set(name: str, origins: Iterable[Origin]) -> str:
    """Returns the name under which a set's figures are shown."""
    if is_training_data(origins):
        return f"{name} (training data)"
    return name


def name_grader(origin: Origin) -> str:
    """Returns the environment, with any reward or judge that it was given."""
    settings = origin["env_config"]
    parts = [f"{key} {settings[key]}" for key in ("reward", "reward.path", "judge.model") if key in settings]
    if parts:
        return f"{origin['env']}, with {', '.join(parts)}"
    return origin["env"]
