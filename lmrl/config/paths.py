"""Pins relative paths, so that they mean the same in every process."""

import glob
import os
from collections.abc import Sequence
from typing import Any

from lmrl.problems.factory import map_paths


def absolute(path: str, folders: Sequence[str] = (".",)) -> str:
    """The path under the first folder that has it. Anything else, such as a hub id, is left as it is."""
    expanded = os.path.expanduser(path)
    for folder in folders:
        candidate = os.path.abspath(os.path.join(folder, expanded))
        if path and (os.path.exists(candidate) or next(glob.iglob(candidate, recursive=True), None)):
            return candidate
    return path


def absolute_paths(settings: Any, folders: Sequence[str] = (".",)) -> Any:
    return map_paths(settings, lambda path: absolute(path, folders))
