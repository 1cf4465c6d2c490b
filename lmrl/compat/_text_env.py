"""Members that `TextEnv` had in earlier releases, and that now belong to its adapter in `rewards/adapters.py`."""

import importlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

_Adapter = TypeVar("_Adapter")
_PROPERTIES = ("counts_positions", "has_one_step", "posed_answer", "rewards_groups", "starts_rewards")
_METHODS = ("limit_rewards", "part_name", "start_posed_group", "start_posed_reward")


class ReleasedMembers:
    """Lets old programs call these members. They are added at run time, so that editors do not offer them."""

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in _PROPERTIES + _METHODS]


def _of_adapter(env: ReleasedMembers, name: str) -> Any:
    return getattr(importlib.import_module("lmrl.rewards.adapters").adapter_by_class(env), name)


def _property(name: str) -> property:
    return property(lambda env: _of_adapter(env, name))


def _limit_rewards(self: ReleasedMembers, timeout_s: float | None) -> None:
    _of_adapter(self, "limit_rewards")(timeout_s)


def _part_name(self: ReleasedMembers, *, seed: int, options: dict[str, Any] | None = None) -> str | None:
    return _of_adapter(self, "part_name")(seed=seed, options=options)


def _start_posed_group(self: ReleasedMembers, responses: list[str]) -> Any:
    return _of_adapter(self, "start_posed_group")(responses)


def _start_posed_reward(self: ReleasedMembers, response: str) -> Any:
    return _of_adapter(self, "start_posed_reward")(response)


_FUNCTIONS: tuple[Callable, ...] = (_limit_rewards, _part_name, _start_posed_group, _start_posed_reward)
for _name, _member in zip(_METHODS + _PROPERTIES, [*_FUNCTIONS, *map(_property, _PROPERTIES)], strict=True):
    setattr(ReleasedMembers, _name, _member)


def honouring_overrides(adapter: _Adapter, env: object) -> _Adapter:
    """The adapter, except for those of the members that the environment's class overrides."""
    if not isinstance(env, ReleasedMembers):
        return adapter
    overridden = {
        name for name in _PROPERTIES + _METHODS if getattr(type(env), name) is not vars(ReleasedMembers)[name]
    }
    return cast(_Adapter, _Overridden(adapter, env, overridden)) if overridden else adapter


class _Overridden:
    def __init__(self, adapter: object, env: object, names: set[str]) -> None:
        self._adapter, self._env, self._names = adapter, env, names

    def __getattr__(self, name: str) -> Any:
        return getattr(self._env if name in self._names else self._adapter, name)
