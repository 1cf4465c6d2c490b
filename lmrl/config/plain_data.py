"""Turns settings and states into plain data that JSON holds exactly, and sets aside what has no such form."""

import sys
from typing import Any

import cloudpickle

from lmrl import plugins

_NAME = "$name"
"""Its value is the `module:name` of a class or a function."""
_OBJECT = "$object"
"""Its value is an index into the objects that were set aside."""


def encode(value: Any, objects: list[object]) -> Any:
    """Returns the value as plain data. Whatever must be pickled, such as a notebook's class, is added to `objects`."""
    if value is None or type(value) in (bool, int, str):
        return value
    if isinstance(value, float):  # A search space gives NumPy's.
        return float(value)
    if type(value) is list:
        return [encode(item, objects) for item in value]
    if type(value) is dict and all(type(key) is str and key not in (_NAME, _OBJECT) for key in value):
        return {key: encode(item, objects) for key, item in value.items()}
    if _can_be_imported(value):
        return {_NAME: f"{value.__module__}:{value.__qualname__}"}
    objects.append(value)
    return {_OBJECT: len(objects) - 1}


def decode(data: Any, objects: list[object]) -> Any:
    """Undoes `encode`."""
    if isinstance(data, list):
        return [decode(item, objects) for item in data]
    if not isinstance(data, dict):
        return data
    if _NAME in data:
        return plugins.import_object(data[_NAME])
    if _OBJECT in data:
        return objects[data[_OBJECT]]
    return {key: decode(item, objects) for key, item in data.items()}


def is_plain(value: object) -> bool:
    """Says whether nothing in the value would have to be pickled."""
    objects: list[object] = []
    encode(value, objects)
    return not objects


def _can_be_imported(value: Any) -> bool:
    module = getattr(value, "__module__", None)
    name = getattr(value, "__qualname__", None)
    if not isinstance(name, str) or module == "__main__" or module in cloudpickle.list_registry_pickle_by_value():
        return False
    return getattr(sys.modules.get(str(module)), name, None) is value
