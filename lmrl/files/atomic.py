"""Writes a file or a folder so that a reader, or a run that was killed, never finds half of it."""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from safetensors import SafetensorError

from lmrl.errors import DiskFull, RunError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path at which the block writes a file or a folder. That then takes the place of `path`."""
    partial = path.with_name(f".{path.name}.partial")
    replaced = path.with_name(f".{path.name}.replaced")
    with explaining_write_errors(path):
        if replaced.exists() and not path.exists():  # An earlier write was killed between its two renames.
            replaced.rename(path)
        remove(partial)
        remove(replaced)
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            for written in [*partial.rglob("*"), partial]:
                flush(written)
            if partial.is_dir() and path.exists():  # A rename can replace a file, but not a folder.
                path.rename(replaced)
            partial.replace(path)
            flush(path.parent)
            remove(replaced)
        finally:
            remove(partial)


@contextlib.contextmanager
def explaining_write_errors(path: Path) -> Iterator[None]:
    """Turns the block's failure to write into an error that names `path`."""
    try:
        yield
    except (OSError, SafetensorError) as error:
        message = f"Cannot write {path}: {getattr(error, 'strerror', None) or error}. What was saved before is intact."
        # safetensors gives no error number.
        if getattr(error, "errno", errno.ENOSPC) in (errno.ENOSPC, errno.EDQUOT):
            raise DiskFull(message) from None
        raise RunError(message) from None


def remove(path: Path) -> None:
    """Removes a file or a folder, if it exists."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Waits until the disk holds this file, or this folder's list of files."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
