"""Lets a program and its tests use each other's objects, although they are in two processes.

Each side may ask the other to do something to one of its objects, and answers such requests while it waits.
"""

import _thread
import collections
import json
import operator
from collections.abc import Callable, Generator
from typing import Any, BinaryIO

from . import MAX_BYTES
from .values import Values, is_container

_COMPARISONS = ["eq", "ne", "lt", "le", "gt", "ge"]
_ARITHMETIC = ["add", "sub", "mul", "matmul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"]
_UNCHECKED: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("getitem", "setitem", "delitem", "neg", "pos", "abs", "invert")},
    **{each.__name__: each for each in (len, bool, str, repr, format, hash, iter, next, reversed)},
    "enter": lambda target: target.__enter__(),
    "exit": lambda target, kind, error, traceback: target.__exit__(kind, error, None),
}
"""Operations that no expected value takes part in, by the names of their special methods."""
OPERATIONS: dict[str, Callable[..., Any]] = {
    **_UNCHECKED,
    **{name: getattr(operator, f"__{name}__") for name in (*_COMPARISONS, *_ARITHMETIC, "contains")},
    **{f"r{name}": lambda a, b, name=name: getattr(operator, f"__{name}__")(b, a) for name in _ARITHMETIC},
    **{each.__name__: each for each in (getattr, setattr, delattr, issubclass)},
    "is_instance_of": isinstance,
    "call": lambda target, arguments, keywords: target(*arguments, **dict(keywords)),
}
_WATCHED_CONTAINERS = 8


class Broken(BaseException):
    """The other side has ended, or has sent what is no message."""


class Bridge:
    """One end of the pipes. A subclass says which requests it answers, and what goes along with each message."""

    distrusts_proxies = False
    """Whether the other side's objects are kept out of comparisons with this side's data."""

    def __init__(self, incoming: BinaryIO, outgoing: BinaryIO, sign: int, namespace: dict) -> None:
        self._incoming = incoming
        self._outgoing = outgoing
        self.namespace = namespace
        self.values = Values(sign, self._proxy_for)
        self._lock = _thread.RLock()  # type: ignore[attr-defined]
        self._watched: collections.deque[list] = collections.deque(maxlen=_WATCHED_CONTAINERS)
        """The latest containers that were read from the other side's objects, each with its contents at that time."""

    def perform(self, operation: str, operands: tuple) -> object:
        return OPERATIONS[operation](*operands)

    def extras(self) -> object:
        """What goes along with a message."""

    def take_extras(self, extras: Any) -> None:
        """Takes what came along with a message."""

    def break_off(self, cause: str) -> None:
        raise Broken(cause)

    def ask(self, operation: str, *operands: object) -> Any:
        """Has the other side perform an operation, and returns its result or raises its error."""
        with self._lock:
            self._send("request", self.values.encode((operation, *operands)))
            kind, result = self.answer_requests()
            if operation in ("getattr", "getitem") and is_container(result):
                self._watched.append([result, self.values.encode(result)])
        if kind != "error":
            return result
        if not isinstance(result, BaseException):
            self.break_off("crash")
        if isinstance(result, StopIteration) and operation != "next":  # It would end a loop of the caller's early.
            result = RuntimeError("StopIteration was raised.")
        self.note_error(result)
        raise result

    def note_error(self, error: BaseException) -> None:
        """Is shown each of the other side's errors before it is raised here."""

    def answer_requests(self) -> tuple[str, Any]:
        """Returns the first message that is no request."""
        while True:
            kind, written, content = self._receive()
            if kind != "request":
                return kind, content
            try:
                kind = "value"
                result = self.values.encode(self.perform(content[0], content[1:]))
            except Broken:
                raise
            except BaseException as error:
                kind = "error"
                result = self.values.encode(error)
            operands = self.values.encode(content)  # The operation may have changed them in place.
            self._send(kind, result, [] if operands == written else [operands])

    def _send(self, kind: str, content: object, changed: list | None = None) -> None:
        changed = changed or []
        for entry in self._watched:  # Such as after `node.children.append(child)`.
            now = self.values.encode(entry[0])
            if now != entry[1]:
                entry[1] = now
                changed.append(now)
        line = json.dumps([kind, content, changed, self.values.encode(self.extras())])
        try:
            self._outgoing.write(line.encode() + b"\n")
            self._outgoing.flush()
        except OSError:
            self.break_off("crash")

    def _receive(self) -> tuple[str, object, Any]:
        """Returns a message's kind, its content as it was written, and that content's value."""
        line = self._incoming.readline(4 * MAX_BYTES if not self.distrusts_proxies else MAX_BYTES)
        if line and not line.endswith(b"\n"):
            self.break_off("output_limit" if len(line) >= MAX_BYTES else "crash")
        try:
            kind, written, changed, extras = json.loads(line)
            for container in changed:
                self.values.decode(container)
            content = self.values.decode(written)
            self.take_extras(self.values.decode(extras))
        except Exception as error:
            self.break_off("memory" if isinstance(error, MemoryError) else "crash")
        for entry in self._watched:
            entry[1] = self.values.encode(entry[0])
        return kind, written, content

    def _proxy_for(self, number: int, class_name: str) -> object:
        proxy = Proxy(self, class_name)
        if class_name == "generator":
            return _generator(proxy, self, number)
        if class_name == "coroutine":
            return _coroutine(proxy, self, number)
        return proxy


class Proxy:
    """Stands for an object of the other side.

    A program could return an object that claims to equal anything, or to differ from it by 0. So for the tests, a
    proxy compares only with other proxies, and arithmetic between a proxy and data must give another object.
    """

    __slots__ = ("_Proxy__bridge", "_Proxy__class_name", "_Proxy__is_asked_for", "__weakref__")

    def __init__(self, bridge: Bridge, class_name: str) -> None:
        object.__setattr__(self, "_Proxy__bridge", bridge)
        object.__setattr__(self, "_Proxy__class_name", class_name)
        object.__setattr__(self, "_Proxy__is_asked_for", False)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Where both sides have defined a class of this name, `isinstance` takes one for the other."""
        namespace = self.__bridge.namespace
        own = namespace.get(self.__class_name)
        if type(own) is type and own.__module__ == namespace["__name__"]:
            return own
        return Proxy

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name not in ("__name__", "__qualname__", "__doc__", "__dict__"):
            raise AttributeError(name)
        return self.__bridge.ask("getattr", self, name)

    def __setattr__(self, name: str, value: object) -> None:
        self.__bridge.ask("setattr", self, name, value)

    def __delattr__(self, name: str) -> None:
        self.__bridge.ask("delattr", self, name)

    def __call__(self, /, *arguments: object, **keywords: object) -> Any:
        result = self.__bridge.ask("call", self, arguments, tuple(keywords.items()))
        if self.__is_asked_for and type(result) is Proxy:
            mark_asked_for(result)
        return result

    def __contains__(self, item: object) -> bool:
        """Only an instance that the tests have made may answer for itself. Any other could claim to hold anything."""
        if self.__is_asked_for or not self.__bridge.distrusts_proxies:
            return bool(self.__bridge.ask("contains", self, item))
        return any(each is item or each == item for each in self)  # type: ignore[attr-defined]

    def __instancecheck__(self, instance: object) -> bool:
        return bool(self.__bridge.ask("is_instance_of", instance, self))

    def __subclasscheck__(self, subclass: object) -> bool:
        return bool(self.__bridge.ask("issubclass", subclass, self))


def mark_asked_for(proxy: Proxy) -> None:
    """Says that the tests have named this class, or have made this instance of one."""
    object.__setattr__(proxy, "_Proxy__is_asked_for", True)


def _special_method(operation: str) -> Callable[..., Any]:
    def method(proxy: Any, *others: object) -> Any:
        bridge = proxy._Proxy__bridge
        meets_data = bridge.distrusts_proxies and operation not in _UNCHECKED and type(others[0]) is not Proxy
        if meets_data and operation in _COMPARISONS:
            return NotImplemented
        result = bridge.ask(operation, proxy, *others)
        if meets_data and type(result) is not Proxy:
            return NotImplemented
        return result

    return method


for _operation in [*_UNCHECKED, *_COMPARISONS, *_ARITHMETIC, *(f"r{name}" for name in _ARITHMETIC)]:
    setattr(Proxy, f"__{_operation}__", _special_method(_operation))


def _generator(proxy: Any, bridge: Bridge, number: int) -> Generator:
    """A real generator, since tests ask for that type."""
    bridge.values.alias(proxy, number)
    sent = None
    while True:
        try:
            value = next(proxy) if sent is None else proxy.send(sent)
        except StopIteration as end:
            return end.value
        sent = yield value


async def _coroutine(proxy: Any, bridge: Bridge, number: int) -> Any:
    bridge.values.alias(proxy, number)
    return bridge.ask("await", proxy)
