"""Names the object that keeps a config from being pickled, as Ray and checkpoints need it to be."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any

from ray import cloudpickle

from lmrl.errors import UserError, first_line

_MAX_DEPTH = 8


def check_picklable(sections: Mapping[str, Mapping[str, Any]]) -> None:
    """Raises for the first setting that holds such an object."""
    if not _failure(sections):
        return
    settings = {f"{section}.{key}": value for section, keys in sections.items() for key, value in keys.items()}
    path: list[str] = []
    parts = settings
    culprit = None
    while len(path) < _MAX_DEPTH and (name := next((name for name in parts if _failure(parts[name])), None)):
        path.append(name)
        culprit = parts[name]
        parts = _parts_of(culprit)
    raise UserError(
        f"{' → '.join(path)} is an object of the class {type(culprit).__name__}, which cannot be pickled "
        f"({_failure(culprit)}). Ray and checkpoints need that. Create the object in the environment's `__init__`, or "
        "inside the function that uses it, or move that code into a module."
    )


def _failure(value: object) -> str | None:
    try:
        cloudpickle.dumps(value)
    except Exception as error:
        return first_line(error)
    return None


def _parts_of(value: Any) -> dict[str, Any]:
    """What the user's own code has put into a value, by name. A library's object is not looked into."""
    if isinstance(value, Mapping):
        return {str(key): item for key, item in value.items()}
    if isinstance(value, list | tuple):
        return {f"item {number}": item for number, item in enumerate(value, 1)}
    if isinstance(value, functools.partial):
        return {"its function": value.func, "its arguments": value.args, **value.keywords}
    if inspect.isfunction(value):
        used = inspect.getclosurevars(value)
        return {name: item for name, item in {**used.globals, **used.nonlocals}.items() if name != "__class__"}
    if inspect.isclass(value):
        members = [(base, name, item) for base in value.__mro__ if _failure(base) for name, item in vars(base).items()]
        # Each method that calls `super()` holds its class, so the other attributes are tried first.
        members.sort(key=lambda member: "__class__" in getattr(getattr(member[2], "__code__", None), "co_freevars", ()))
        return {
            f"{base.__name__}.{name}": item
            for base, name, item in members
            if name not in ("_abc_impl", "__dict__", "__weakref__")
        }
    if type(value).__module__ == "__main__":
        return dict(getattr(value, "__dict__", {}))
    return {}
