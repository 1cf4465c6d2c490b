"""Writes a model into a folder that may hold an earlier one, and other files of the user's beside it."""

import contextlib
import glob
import json
import shutil
from collections.abc import Iterator
from pathlib import Path

from lmrl.errors import UserError
from lmrl.files import atomic
from lmrl.storage import migrate

_RECORD = ".lmrl_files.json"
_SCRATCH = ".lmrl_partial"


def files_of_model(folder: Path) -> list[Path]:
    """What lmrl wrote into the folder."""
    with contextlib.suppress(OSError, ValueError, TypeError):
        names = [Path(name) for name in json.loads((folder / _RECORD).read_bytes())]
        inside = [name for name in names if not name.is_absolute() and ".." not in name.parts]
        return [folder / name for name in [*inside, Path(_RECORD)] if (folder / name).is_file()]
    return migrate.files_of_unrecorded_export(folder)


def check(folder: Path, overwrite: bool) -> None:
    if folder.is_dir() and all(path.name.startswith((_SCRATCH, "lost+found")) for path in folder.iterdir()):
        return
    if folder.exists() and not (folder.is_dir() and files_of_model(folder)):
        raise UserError(f"{folder} holds something other than a model that lmrl wrote. Choose another folder.")
    if folder.exists() and not overwrite:
        raise UserError(f"{folder} already holds a model. Choose another folder, or add --overwrite.")


@contextlib.contextmanager
def scratch_for(folder: Path, purpose: str = "") -> Iterator[Path]:
    """A scratch folder from which files can be renamed into `folder`, which may be a mount point or a link.

    Where possible it lies beside `folder`, so that a kill leaves no hidden weights in what users upload.
    """
    existed = folder.exists()
    scratch = folder / f"{_SCRATCH}{purpose}"
    beside = folder.resolve().with_name(f".{folder.resolve().name}{scratch.name}")
    for leftover in (scratch, beside):
        shutil.rmtree(leftover, ignore_errors=True)
    try:
        with atomic.explaining_write_errors(folder):
            scratch.mkdir(parents=True)
            with contextlib.suppress(OSError):
                scratch = scratch.rename(beside)
            yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        if not existed:
            with contextlib.suppress(OSError):
                folder.rmdir()  # Only if nothing arrived.


def remove_scratch(folder: Path) -> None:
    """Removes what a killed export has left."""
    beside = folder.parent.glob(f".{glob.escape(folder.name)}{_SCRATCH}*")
    for leftover in [*beside, *folder.glob(f"{_SCRATCH}*"), *migrate.scratch_of_exports(folder)]:
        shutil.rmtree(leftover, ignore_errors=True)


@contextlib.contextmanager
def replacing_model(folder: Path) -> Iterator[Path]:
    """A scratch folder, whose files take the old model's place once the block has written all of them."""
    with scratch_for(folder) as scratch:
        yield scratch
        _move_in(scratch, folder)


def _move_in(scratch: Path, folder: Path) -> None:
    new = sorted(str(file.relative_to(scratch)) for file in scratch.rglob("*") if file.is_file())
    old = {str(file.relative_to(folder)) for file in files_of_model(folder)} - {_RECORD}
    if "README.md" not in new:
        old.discard("README.md")  # The user has edited the model card, so it is theirs now.
    taken = [name for name in new if name not in old and (folder / name).exists()]
    if taken:
        raise UserError(
            f"{folder / taken[0]} was not written by lmrl, and saving the model would overwrite it. Move it away."
        )
    for name in new:
        atomic.flush(scratch / name)
    _record(folder, sorted(old.union(new)))  # After a kill in what follows, both are still known as ours.
    for name in new:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (scratch / name).replace(folder / name)
    for name in old.difference(new):
        (folder / name).unlink()
    _record(folder, new)
    atomic.flush(folder)


def _record(folder: Path, names: list[str]) -> None:
    with atomic.replacing(folder / _RECORD) as partial:
        partial.write_text(json.dumps(names), encoding="utf-8")
