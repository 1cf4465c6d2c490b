"""Decides whether an optional patch is on, and replaces methods in a way that can be undone."""

import functools
import importlib
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import dataclass

Selection = bool | Collection[str]
"""The setting `debugging.patches`: all patches, none, or those with these names."""


@dataclass(frozen=True)
class Patch:
    """An optional speed-up that replaces a part of another library."""

    name: str
    library: str
    versions: tuple[str, ...]
    """The releases, as major.minor, that it was written for. With any other, the library's own code runs."""

    def is_on(self, selection: Selection) -> bool:
        if isinstance(selection, bool):
            is_selected = selection
        else:
            is_selected = self.name in selection
        return is_selected and _release_of(self.library) in self.versions


SHARED_ROWS = Patch("vllm_shared_rows", "vllm", ("0.32",))
KEEP_FREED_MEMORY = Patch("keep_freed_memory", "torch", ("2.13",))
RELEASE_ENGINE_MEMORY = Patch("release_engine_memory", "torch", ("2.13",))
PATCH_NAMES = [patch.name for patch in (SHARED_ROWS, KEEP_FREED_MEMORY, RELEASE_ENGINE_MEMORY)]


@functools.cache
def _release_of(library: str) -> str:
    return ".".join(importlib.import_module(library).__version__.split(".")[:2])


def replace_method(owner: object, name: str, replacement: Callable, undo: ExitStack) -> None:
    """Replaces a method on one object, until `undo` is closed."""
    if name in vars(owner):
        undo.callback(setattr, owner, name, vars(owner)[name])
    else:
        undo.callback(delattr, owner, name)
    setattr(owner, name, replacement)
