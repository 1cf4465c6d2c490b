"""Gives classes back the members that they had in earlier releases. Each function runs once its module is imported."""

import functools
import importlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from lmrl.compat.moved import GONE_METHODS

_STATE_IN_THE_CONFIG = {
    "run_folder": ("run", "folder"),
    "keep_checkpoints": ("run", "keep_checkpoints"),
    "keep_best": ("run", "keep_best"),
    "export_precision": ("run", "export_precision"),
    "learner_bytes_beside_engine": ("placement", "learner_bytes_beside_engine"),
    "exported_teacher": ("findings", "exported_teacher"),
    "reward_model_sizes": ("findings", "reward_model_sizes"),
    "omp_threads": ("user", "omp_threads"),
    "user_folders": ("user", "folders"),
    "gymnasium_specs": ("user", "gymnasium_specs"),
}


def _adapter(env: object) -> Any:
    return importlib.import_module("lmrl.rewards.adapters").adapter_by_class(env)


class _AdapterMembers:
    """A base of `TextEnv` that passes these members on to the environment's adapter, and hides them from `dir`."""

    counts_positions = property(lambda env: _adapter(env).counts_positions)
    has_one_step = property(lambda env: _adapter(env).has_one_step)
    posed_answer = property(lambda env: _adapter(env).posed_answer)
    rewards_groups = property(lambda env: _adapter(env).rewards_groups)
    starts_rewards = property(lambda env: _adapter(env).starts_rewards)

    def limit_rewards(self, timeout_s: float | None) -> None:
        _adapter(self).limit_rewards(timeout_s)

    def part_name(self, *, seed: int, options: dict[str, Any] | None = None) -> str | None:
        return _adapter(self).part_name(seed=seed, options=options)

    def start_posed_group(self, responses: list[str]) -> Any:
        return _adapter(self).start_posed_group(responses)

    def start_posed_reward(self, response: str) -> Any:
        return _adapter(self).start_posed_reward(response)

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in _ADAPTER_MEMBERS]


_ADAPTER_MEMBERS = {name: member for name, member in vars(_AdapterMembers).items() if not name.startswith("_")}


class _WithOverrides:
    """An adapter, except for the members that the environment's class overrides."""

    def __init__(self, adapter: object, env: object, overridden: set[str]) -> None:
        self._adapter, self._env, self._overridden = adapter, env, overridden

    def __getattr__(self, name: str) -> Any:
        return getattr(self._env if name in self._overridden else self._adapter, name)


def _text_env(module: Any) -> None:
    module.TextEnv.__bases__ += (_AdapterMembers,)


def _adapters(module: Any) -> None:
    plain_adapter_of = module.adapter_of

    @functools.wraps(plain_adapter_of)
    def adapter_of(env: Any) -> Any:
        adapter, env = plain_adapter_of(env), env.unwrapped
        if not isinstance(env, _AdapterMembers):
            return adapter
        overridden = {name for name, member in _ADAPTER_MEMBERS.items() if getattr(type(env), name) is not member}
        return _WithOverrides(adapter, env, overridden) if overridden else adapter

    module.adapter_of = adapter_of


def _config(module: Any) -> None:
    for name, (record, field) in _STATE_IN_THE_CONFIG.items():
        setattr(module.LMConfig, name, _in_run_context(record, field))


def _in_run_context(record: str, field: str) -> property:
    def read(config: Any) -> Any:
        value = getattr(getattr(config.run_context, record), field)
        return [] if value == () else value

    def write(config: Any, value: object) -> None:
        changed = replace(getattr(config.run_context, record), **{field: value})
        config.run_context = replace(config.run_context, **{record: changed})

    return property(read, write)


def _update(module: Any) -> None:
    def gradients(self: Any) -> Iterator[float]:
        """For each optimizer step, leaves its gradient on the master weights and yields the gradient's norm."""
        steps = self.plan_steps()
        self.measure(steps)
        self.assign_token_advantages(steps[0])
        return (self.backward(step, is_first=number == 0) for number, step in enumerate(steps))

    module.BatchUpdate.gradients = gradients


def _algorithm(module: Any) -> None:
    for name in GONE_METHODS:
        setattr(module.LMAlgorithm, name, None)


RESTORERS: dict[str, Callable[[Any], None]] = {
    "lmrl.config.base": _config,
    "lmrl.env_api.text_env": _text_env,
    "lmrl.learning.update": _update,
    "lmrl.rewards.adapters": _adapters,
    "lmrl.training.algorithm": _algorithm,
}
