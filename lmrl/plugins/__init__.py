"""Finds algorithms, environments and recipes by entry point or as `module:Class`."""

import contextlib
import gc
import importlib
import importlib.util
import os
import sys
import zlib
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import gymnasium

from lmrl.errors import UserError, first_line, suggest
from lmrl.errors.user_frames import with_frames_of


@contextlib.contextmanager
def quick_imports() -> Iterator[None]:
    """Importing torch, Ray and transformers makes a million objects, which the collector would search many times."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()  # This puts them among the oldest, unsearched.
        if was_enabled:
            gc.enable()


def register_environments() -> None:
    for entry in entry_points(group="lmrl.environments"):
        env_id = entry.name.replace(".", "/", 1)
        if env_id not in gymnasium.registry:
            gymnasium.register(env_id, entry_point=entry.value)


def load(kind: str, name: str) -> Any:
    """The object that a package registered as `name` in the entry-point group `lmrl.<kind>`, or `module:Class`."""
    if ":" in name:
        return import_object(name)
    registered = entry_points(group=f"lmrl.{kind}")
    if name not in registered.names:
        raise UserError(f"{name!r} is not among the installed {kind}. {suggest(name, registered.names)}")
    return registered[name].load()


def import_module(name: str) -> Any:
    """A module by its name, or by the path of its `.py` file."""
    search_also(os.getcwd())
    try:
        if name.endswith(".py"):
            return _import_file(name)
        return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        failure = UserError(f"Cannot import {name!r}: {type(error).__name__}: {first_line(error)}")
        raise with_frames_of(error, failure) from error


def _import_file(name: str) -> ModuleType:
    candidates = [Path(folder, os.path.expanduser(name)).absolute() for folder in [".", *user_folders]]
    path = next((candidate for candidate in candidates if candidate.is_file()), None)
    if path is None:
        raise FileNotFoundError("there is no such file")
    # Not under the file's own name, which may be taken: verl has a math.py.
    module_name = f"lmrl_file_{path.stem}_{zlib.crc32(os.fsencode(path)):08x}"
    if module_name not in sys.modules:
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))  # For the files beside it.
        loader = SourceFileLoader(module_name, str(path))
        module = importlib.util.module_from_spec(ModuleSpec(module_name, loader, origin=str(path)))
        module.__file__ = str(path)
        sys.modules[module_name] = module
        try:
            loader.exec_module(module)
        except BaseException:
            del sys.modules[module_name]
            raise
        # No other process can import it by that name.
        for pickler in (cloudpickle, sys.modules.get("ray.cloudpickle")):
            if pickler:
                pickler.register_pickle_by_value(module)
    return sys.modules[module_name]


def import_object(reference: str) -> Any:
    """What `module:name` or `path/to/file.py:name` stands for."""
    module_name, _, attribute = reference.rpartition(":")
    module = import_module(module_name)
    if not hasattr(module, attribute):
        known = [name for name, value in vars(module).items() if callable(value)]
        raise UserError(f"Module {module_name!r} has no {attribute!r}. {suggest(attribute, known)}")
    return getattr(module, attribute)


user_folders: list[str] = []
"""Where the user's own modules are looked for. Actors are given the same folders."""


def search_also(folder: str) -> None:
    if folder not in user_folders:
        user_folders.append(folder)
    if folder not in sys.path:
        sys.path.insert(0, folder)
        importlib.invalidate_caches()
