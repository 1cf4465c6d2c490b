"""The files around a model's weights, and the cache of converted and merged models, which is safe to delete."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path

import transformers
from filelock import FileLock

from lmrl.files import atomic

PROCESSOR_FILES = [f"{kind}processor_config.json" for kind in ("", "pre", "video_pre")]


def cache_folder() -> Path:
    """Returns lmrl's folder in the user's cache."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lmrl"


def cached_folder(name: str, write: Callable[[Path], object]) -> Path:
    """The folder `lmrl/<name>` in the user's cache. If it is missing, `write` fills it, in one process only."""
    cache = cache_folder()
    folder = cache / name
    cache.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"):
        if not folder.exists():
            with atomic.replacing(folder) as partial:
                write(partial)
    return folder


def copy_files(names: Iterable[str], model: str, revision: str | None, folder: Path) -> None:
    """Copies what `save_pretrained` does not reproduce, from a folder or hub id. A missing file is left out."""
    for name in names:
        with contextlib.suppress(OSError):
            shutil.copyfile(transformers.utils.cached_file(model, name, revision=revision), folder / name)
