"""The folder in which converted and merged models are kept: `lmrl` in the user's cache. It is safe to delete."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path

from filelock import FileLock


def cached_folder(name: str, write: Callable[[Path], object]) -> Path:
    """The cache's folder of this name. If it is missing, `write` fills it, in one process only."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lmrl"
    folder = cache / name
    cache.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"):
        if not folder.exists():
            partial = Path(f"{folder}.partial")
            shutil.rmtree(partial, ignore_errors=True)
            write(partial)
            partial.rename(folder)
    return folder
