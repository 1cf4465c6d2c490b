"""Turns Python's values into JSON and back, for the bridge between a program and its tests.

Data is copied. Reading it creates nothing but the types that are named here, so it never runs the other side's code.
Any other object stays where it is, and the other side gets a proxy.
"""

import builtins
import collections
import importlib
import sys
import types
from collections.abc import Callable, Iterable
from typing import Any

_ATOMS = frozenset([type(None), bool, int, float, str])
_MUTABLE: dict[str, Any] = {
    "list": list,
    "dict": dict,
    "set": set,
    "bytearray": bytearray,
    "deque": collections.deque,
    "OrderedDict": collections.OrderedDict,
    "Counter": collections.Counter,
    "defaultdict": collections.defaultdict,
}
"""A subclass stands after its base."""
_FROZEN = {"tuple": tuple, "frozenset": frozenset, "bytes": bytes}
_TYPES = {kind.__name__: kind for kind in [*_ATOMS, *_MUTABLE.values(), *_FROZEN.values(), complex, object]}
_TIME = ["hour", "minute", "second", "microsecond", "tzinfo"]
_BY_FIELDS = {
    "builtins.complex": ["real", "imag"],
    "builtins.range": ["start", "stop", "step"],
    "builtins.slice": ["start", "stop", "step"],
    "fractions.Fraction": ["numerator", "denominator"],
    "datetime.timedelta": ["days", "seconds", "microseconds"],
    "datetime.date": ["year", "month", "day"],
    "datetime.time": _TIME,
    "datetime.datetime": ["year", "month", "day", *_TIME],
}
"""Types whose constructor takes these attributes, in this order."""
_NEVER_SHARED = (types.FrameType, types.TracebackType, types.CodeType, types.ModuleType)
"""Through these, a program could reach the tests' variables."""


class Values:
    """One side's record of all that has crossed the bridge, so that each thing keeps its identity.

    The two sides number their things with opposite signs. A container that comes back is updated in place.
    """

    def __init__(self, sign: int, make_proxy: Callable[[int, str], object]) -> None:
        self._sign = sign
        self._make_proxy = make_proxy
        self._things: dict[int, Any] = {}
        self._numbers: dict[int, int] = {}
        """By `id`, the number of each thing."""
        self._lent: set[int] = set()
        """The `id`s of the objects to which the other side has a proxy."""
        self._aliases: list[object] = []
        self._count = 0

    def is_lent(self, value: object) -> bool:
        return id(value) in self._lent

    def alias(self, proxy: object, number: int) -> None:
        """Lets a further proxy stand for the thing with this number."""
        self._numbers[id(proxy)] = number
        self._aliases.append(proxy)

    def forget_containers(self) -> None:
        for number, thing in list(self._things.items()):
            if type(thing) in _MUTABLE.values():
                del self._things[number], self._numbers[id(thing)]

    # Writing

    def encode(self, value: Any, seen: set[int] | None = None) -> object:
        """`seen` holds the containers that this message has already, so that a cycle ends."""
        kind = type(value)
        if kind in _ATOMS:
            return value
        if seen is None:
            seen = set()
        number = self._numbers.get(id(value), 0)
        is_foreign = number * self._sign < 0
        if number in seen or (is_foreign and not is_container(value)):
            return ["known", number]
        if issubclass(kind, type):
            return self._encode_class(value, seen)
        if issubclass(kind, BaseException):
            return ["error", *self._encode_all([kind, value.args, str(value), vars(value)], seen)]
        if kind.__module__ == "numpy" and hasattr(value, "dtype"):
            return self._encode_array(value, seen)
        # An instance of a class that the other side has asked for needs its methods, also if its base is a list.
        if not self.is_lent(kind) or hasattr(kind, "_fields"):
            data = self._encode_data(value, seen)
            if data is not NotImplemented:
                return data
        if issubclass(kind, _NEVER_SHARED):
            return None
        return ["object", self._lend(value), kind.__name__]

    def _encode_all(self, values: Iterable, seen: set[int]) -> list:
        items = list(values)
        if _ATOMS.issuperset(map(type, items)):
            return items
        return [self.encode(item, seen) for item in items]

    def _encode_data(self, value: Any, seen: set[int]) -> object:
        """An instance of a subclass becomes one of its plain type. Returns NotImplemented for what is no data."""
        kind = type(value)
        name = f"{kind.__module__}.{kind.__name__}"
        for atom in (int, float, str):
            if issubclass(kind, atom):
                return atom.__getnewargs__(value)[0]
        if issubclass(kind, tuple) and hasattr(kind, "_fields"):
            return ["namedtuple", kind.__name__, list(value._fields), self._encode_all(value, seen)]
        for tag, frozen in _FROZEN.items():
            if issubclass(kind, frozen):
                return [tag, self._encode_all(value, seen)]
        for tag, mutable in reversed(_MUTABLE.items()):
            if issubclass(kind, mutable):
                number = self._number(value)
                seen.add(number)
                parts = [value, value.values()] if issubclass(kind, dict) else [value]
                option = getattr(value, "maxlen", None) or getattr(value, "default_factory", None)
                return [tag, number, self.encode(option, seen), *(self._encode_all(part, seen) for part in parts)]
        if name in _BY_FIELDS:
            return [name, self._encode_all((getattr(value, field) for field in _BY_FIELDS[name]), seen)]
        if name == "decimal.Decimal":
            return [name, [str(value)]]
        if name == "datetime.timezone":
            return [name, [self.encode(value.utcoffset(None))]]
        if name in ("builtins.dict_keys", "builtins.dict_items"):
            return [kind.__name__, self._encode_all(value, seen)]
        return NotImplemented

    def _encode_array(self, array: Any, seen: set[int]) -> list:
        items = self._encode_all(sys.modules["numpy"].asarray(array).ravel().tolist(), seen)
        if not isinstance(array, sys.modules["numpy"].ndarray):
            return ["scalar", array.dtype.str, items]
        return ["array", self._number(array), array.dtype.str, list(array.shape), items]

    def _encode_class(self, kind: type, seen: set[int]) -> list:
        name = kind.__name__
        if _TYPES.get(name) is kind:
            return ["type", name]
        if not issubclass(kind, BaseException):
            return ["object", self._lend(kind), "type"]
        if _standard_error(kind.__module__, name) is kind:
            return ["standard_error", kind.__module__, name]
        bases = [base for base in kind.__bases__ if issubclass(base, BaseException)]
        return ["error_class", self._number(kind), name, self._encode_all(bases, seen)]

    def _lend(self, value: object) -> int:
        self._lent.add(id(value))
        return self._number(value)

    def _number(self, thing: object) -> int:
        if id(thing) not in self._numbers:
            self._count += 1
            self._keep(self._sign * self._count, thing)
        return self._numbers[id(thing)]

    def _keep(self, number: int, thing: object) -> None:
        self._things[number] = thing
        self._numbers[id(thing)] = number

    # Reading

    def decode(self, data: Any) -> Any:
        """Raises for anything that `encode` cannot have written."""
        if type(data) in _ATOMS:
            return data
        tag, *parts = data
        if tag in _MUTABLE:
            return self._decode_container(tag, *parts)
        if tag in _FROZEN:
            return _FROZEN[tag](self._decode_all(parts[0]))
        if tag in _BY_FIELDS or tag in ("decimal.Decimal", "datetime.timezone"):
            module, _, name = tag.partition(".")
            return getattr(importlib.import_module(module), name)(*self._decode_all(parts[0]))
        return getattr(self, f"_read_{tag}")(*parts)

    def _decode_all(self, items: list) -> list:
        if _ATOMS.issuperset(map(type, items)):
            return items
        return [self.decode(item) for item in items]

    def _decode_container(self, tag: str, number: int, option: object, *parts: list) -> object:
        if number not in self._things:
            arguments = {"deque": [(), self.decode(option)], "defaultdict": [self.decode(option)]}
            self._keep(number, _MUTABLE[tag](*arguments.get(tag, ())))
        container = self._things[number]
        kind = _MUTABLE[tag]
        items = [self._decode_all(part) for part in parts]
        kind.clear(container)
        if issubclass(kind, dict):
            for key, value in zip(*items, strict=True):
                container[key] = value
        elif kind is set:
            set.update(container, items[0])
        else:
            kind.extend(container, items[0])
        return container

    def _read_known(self, number: int) -> object:
        return self._things[number]

    def _read_type(self, name: str) -> type:
        return _TYPES[name]

    def _read_object(self, number: int, class_name: str) -> object:
        if number not in self._things:
            self._keep(number, self._make_proxy(number, class_name))
        return self._things[number]

    def _read_namedtuple(self, name: str, fields: list[str], items: list) -> tuple:
        return collections.namedtuple(name, fields, rename=True)(*self._decode_all(items))

    def _read_dict_keys(self, items: list) -> object:
        return dict.fromkeys(self._decode_all(items)).keys()

    def _read_dict_items(self, items: list) -> object:
        return dict(self._decode_all(items)).items()

    def _read_scalar(self, dtype: str, items: list) -> object:
        return self._flat_array(dtype, items)[0]

    def _read_array(self, number: int, dtype: str, shape: list[int], items: list) -> object:
        array = self._flat_array(dtype, items).reshape(shape)
        if number not in self._things:
            self._keep(number, array)
        elif self._things[number].flags.writeable:
            self._things[number][...] = array
        return self._things[number]

    def _flat_array(self, dtype: str, items: list) -> Any:
        return importlib.import_module("numpy").fromiter(self._decode_all(items), str(dtype), len(items))

    def _read_standard_error(self, module: str, name: str) -> type:
        return _standard_error(module, name) or Exception

    def _read_error_class(self, number: int, name: str, bases: list) -> object:
        """A class of the same name and bases, so that `except` works with it. It has none of the original's code."""
        if number not in self._things:
            members = {"__str__": lambda error: str(vars(error).get("__text__", ""))}
            errors = [base for base in self._decode_all(bases) if issubclass(base, BaseException)]
            self._keep(number, type(name, tuple(errors), members))
        return self._things[number]

    def _read_error(self, *parts: object) -> BaseException:
        kind, arguments, text, attributes = self._decode_all(list(parts))
        if not issubclass(kind, BaseException):
            raise TypeError("It is no error.")
        error = kind.__new__(kind, *arguments)
        if kind.__module__ == "builtins" and not issubclass(kind, UnicodeError):
            error.__init__(*arguments)  # It sets such attributes as `code`.
        error.args = arguments
        vars(error).update(attributes, __text__=text)
        return error


def is_container(value: object) -> bool:
    """Whether the value is data that can change in place."""
    return type(value) in _MUTABLE.values() or type(value).__name__ == "ndarray"


def _standard_error(module: str, name: str) -> type | None:
    """An error class of the standard library, if it is loaded. unittest's are not, since one of them skips a test."""
    package = module.partition(".")[0]
    if package not in (*sys.stdlib_module_names, "numpy") or package == "unittest":
        return None
    found = vars(sys.modules.get(module, builtins)).get(name)
    if isinstance(found, type) and issubclass(found, BaseException):
        return found
    return None
