"""Finds algorithms, environments and recipes by entry point or as `module:Class`."""

import contextlib
import gc
import importlib
import os
import sys
from collections.abc import Iterator
from importlib.metadata import entry_points
from typing import Any

import gymnasium

from lmrl.errors import UserError, first_line, suggest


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
    search_also(os.getcwd())
    try:
        return importlib.import_module(name)
    except Exception as error:
        raise UserError(f"Cannot import {name!r}: {type(error).__name__}: {first_line(error)}") from error


def import_object(reference: str) -> Any:
    module_name, _, attribute = reference.partition(":")
    module = import_module(module_name)
    if not hasattr(module, attribute):
        classes = [name for name, value in vars(module).items() if isinstance(value, type)]
        raise UserError(f"Module {module_name!r} has no {attribute!r}. {suggest(attribute, classes)}")
    return getattr(module, attribute)


user_folders: list[str] = []
"""Where the user's own modules are looked for. Actors are given the same folders."""


def search_also(folder: str) -> None:
    if folder not in user_folders:
        user_folders.append(folder)
    if folder not in sys.path:
        sys.path.insert(0, folder)
        importlib.invalidate_caches()
