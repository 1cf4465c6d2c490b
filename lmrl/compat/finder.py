"""An import hook that gives modules back the paths and names that `moved.py` lists."""

import functools
import importlib
import inspect
import re
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

from lmrl.compat.members import RESTORERS
from lmrl.compat.moved import MOVED_MODULES, MOVED_NAMES, RENAMED_ARGUMENTS, RENAMED_MEMBERS

_FORMER_PARENTS = {path.rpartition(".")[0] for path in MOVED_MODULES} - {"lmrl.envs"}
"""`lmrl.envs` is left out because an editable install finds it with a hook of its own."""
_CHANGED = {reference.partition(":")[0] for reference in MOVED_NAMES | RENAMED_MEMBERS | RENAMED_ARGUMENTS}
_CHANGED |= RESTORERS.keys()


def install() -> None:
    """Adds the hook. It must be in place before any of the listed modules is imported."""
    sys.meta_path.insert(0, _Finder())


def released_attribute(module: str, name: str) -> object:
    """What `module.name` meant in an earlier release. This serves as a module's `__getattr__`."""
    if f"{module}.{name}" in MOVED_MODULES or f"{module}.{name}" in _FORMER_PARENTS:
        return importlib.import_module(f"{module}.{name}")
    if f"{module}:{name}" in MOVED_NAMES:
        home, _, present = MOVED_NAMES[f"{module}:{name}"].partition(":")
        return getattr(importlib.import_module(home), present)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def _present_path(module: str) -> str | None:
    """Where a module has gone, if it has moved or lost its underscore."""
    package, _, name = module.rpartition(".")
    if module not in MOVED_MODULES and module.startswith("lmrl.") and re.match("_[a-z]", name):
        return f"{package}.{name[1:]}"
    return MOVED_MODULES.get(module)


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not _present_path(name) and name not in _CHANGED and name not in _FORMER_PARENTS:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:
            spec = ModuleSpec(name, None, is_package=name in _FORMER_PARENTS)
        spec.loader = _Loader(name, spec.origin or "")
        return spec


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        if present := _present_path(self.name):
            sys.modules[self.name] = importlib.import_module(present)
            return
        vars(module)["__getattr__"] = functools.partial(released_attribute, self.name)
        if self.path:
            super().exec_module(module)
            _restore_arguments(module)
            _restore_members(module)
            if self.name in RESTORERS:
                RESTORERS[self.name](module)


def _restore_arguments(module: ModuleType) -> None:
    for reference, renamed in RENAMED_ARGUMENTS.items():
        home, _, qualified_name = reference.partition(":")
        if home == module.__name__:
            class_name, _, name = qualified_name.rpartition(".")
            owner = getattr(module, class_name) if class_name else module
            setattr(owner, name, _taking_released_arguments(getattr(owner, name), renamed))


def _taking_released_arguments(function: Callable, renamed: dict[str, str]) -> Callable:
    """The function, taking each renamed argument under both names. Its signature stays as it was released."""

    @functools.wraps(function)
    def wrapper(*arguments: object, **keywords: object) -> object:
        return function(*arguments, **{renamed.get(name, name): value for name, value in keywords.items()})

    released = {present: old for old, present in renamed.items()}
    signature = inspect.signature(function)
    parameters = [each.replace(name=released.get(each.name, each.name)) for each in signature.parameters.values()]
    vars(wrapper)["__signature__"] = signature.replace(parameters=parameters)
    return wrapper


def _restore_members(module: ModuleType) -> None:
    for reference, renamed in RENAMED_MEMBERS.items():
        home, _, class_name = reference.partition(":")
        if home == module.__name__:
            for old, present in renamed.items():
                setattr(getattr(module, class_name), old, _Alias(present))


class _Alias:
    """A second name for a method or an attribute."""

    def __init__(self, present: str) -> None:
        self._present = present

    def __get__(self, instance: object, owner: type) -> object:
        return getattr(owner, self._present, self) if instance is None else getattr(instance, self._present)

    def __set__(self, instance: object, value: object) -> None:
        setattr(instance, self._present, value)
