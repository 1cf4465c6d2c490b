"""Finds the paths among a config's values, and pins relative ones so that they mean the same in every process."""

import copy
import glob
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from lmrl.errors import UserError
from lmrl.files.decoding import read_lines

_PATH_KEYS = ("data", "worked_examples", "teacher")
_IN_A_FILE = re.compile(r"[^\n]{1,1000}\.py:\w+")


def absolute(path: str, folders: Sequence[str] = (".",)) -> str:
    """The path under the first folder that has it. Anything else, such as a hub id, is left as it is."""
    expanded = os.path.expanduser(path)
    for folder in folders:
        candidate = os.path.abspath(os.path.join(folder, expanded))
        if path and (os.path.exists(candidate) or next(glob.iglob(candidate, recursive=True), None)):
            return candidate
    return path


def refuse_remote(out: object) -> None:
    """As a path, `s3://bucket/run` would be a local folder named `s3:`."""
    scheme = re.match(r"([A-Za-z][\w+.-]+):/", str(out))
    if scheme:
        raise UserError(
            f"--out takes a local path, not a {scheme[1]}:// address. To train onto remote storage, give a Tuner "
            "`RunConfig(storage_path=…)` in Python."
        )


def absolute_paths(settings: object, folders: Sequence[str] = (".",)) -> Any:
    return map_paths(settings, lambda path: absolute(path, folders))


def template_text(template: object, folders: Sequence[str] = (".",)) -> Any:
    """A chat template that is given as a file is read at once, so that it travels and is stored with the config."""
    if isinstance(template, str | os.PathLike) and "{" not in (name := os.fspath(template)):
        path = absolute(name, folders)
        if os.path.isfile(path):
            return "".join(read_lines(Path(path), 2**20))
        return name
    return template


def map_paths(value: object, change: Callable[[str], str], is_path: bool = False) -> Any:
    """Applies `change` to a config's paths: what stands under `_PATH_KEYS`, `path`, `file`, `*_path` or `*_file`.

    The file in any `path/to/file.py:name` is a path too, and so is a model's folder under `reward`.
    """
    if is_path and isinstance(value, str | os.PathLike):
        return change(os.fspath(value))
    if isinstance(value, str) and _IN_A_FILE.fullmatch(value):
        file, _, name = value.rpartition(":")
        return f"{change(file)}:{name}"
    if isinstance(value, list) and not (is_path and value and isinstance(value[0], dict)):
        return [map_paths(item, change, is_path) for item in value]
    if isinstance(value, dict):
        return {key: _map_entry(key, item, change, is_path) for key, item in value.items()}
    if type(value).__module__.startswith("ray.tune") and hasattr(value, "categories"):  # `tune.choice`
        value = copy.copy(value)
        value.categories = [map_paths(item, change, is_path) for item in value.categories]
    return value


def _map_entry(key: object, value: object, change: Callable[[str], str], within_path: bool) -> Any:
    if key == "reward":
        return _map_model_folders(map_paths(value, change), change)
    names_path = key in _PATH_KEYS or str(key).rpartition("_")[2] in ("path", "file")
    return map_paths(value, change, within_path if key == "grid_search" else names_path)


def _map_model_folders(value: object, change: Callable[[str], str]) -> Any:
    """Any other text stays as it is, although a file may have its name."""
    if isinstance(value, list):
        return [_map_model_folders(item, change) for item in value]
    if isinstance(value, str | os.PathLike):
        changed = change(os.fspath(value))
        if os.path.isfile(os.path.join(changed, "config.json")):
            return changed
        return value
    return value
