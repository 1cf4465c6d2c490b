"""Wraps `checkpoints.py` for RLlib and Tune: it adds the pickles that they look for, and remote file systems."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow.fs
from pyarrow.fs import FileSystem
from ray import cloudpickle, tune

from lmrl import plugins
from lmrl.patches.ray_private import unpickled
from lmrl.storage import checkpoints
from lmrl.types import WeightBucket

_CONSTRUCTOR_FILE = "class_and_ctor_args.pkl"
_METRICS_FILE = "algorithm_state.pkl"
"""The state of RLlib's metrics logger. RLlib recognises an algorithm's checkpoint by this name."""
_STATE_FILE = "lmrl_state.pkl"
"""What `get_state` returned, without the tensors and RLlib's metrics."""
_RLLIB_MARKERS = {"rllib_checkpoint.json": b'{"type": "Algorithm", "checkpoint_version": "2.1"}'}
_ATTEMPTS = 5


def write(
    path: str | Path | tune.Checkpoint,
    filesystem: FileSystem | None,
    buckets: Iterable[WeightBucket],
    facts: dict[str, Any],
    constructor: dict[str, Any],
    metrics: dict[str, Any],
    state: dict[str, Any] | None = None,
) -> None:
    files = {_CONSTRUCTOR_FILE: cloudpickle.dumps(constructor), _METRICS_FILE: cloudpickle.dumps(metrics)}
    if state:
        files[_STATE_FILE] = cloudpickle.dumps(state)
    if not _is_remote(path, filesystem):
        return checkpoints.write(Path(path).expanduser().absolute(), buckets, facts, files | _RLLIB_MARKERS)
    with tempfile.TemporaryDirectory() as scratch:
        checkpoints.write(Path(scratch, "checkpoint"), buckets, facts, files | _RLLIB_MARKERS)
        pyarrow.fs.copy_files(f"{scratch}/checkpoint", str(path), destination_filesystem=filesystem)


@contextlib.contextmanager
def opened(
    path: str | Path | tune.Checkpoint, filesystem: FileSystem | None, remark: Callable[[str], None]
) -> Iterator[tuple[Path, dict[str, Any]]]:
    """A local folder with the newest whole checkpoint at `path`, and its manifest."""
    if not hasattr(path, "as_directory"):
        path = tune.Checkpoint(
            str(path if _is_remote(path, filesystem) else Path(path).expanduser().absolute()), filesystem
        )
    with path.as_directory() as local:
        yield checkpoints.newest_whole(Path(local), remark)


def constructor_in(folder: Path, manifest: dict[str, Any]) -> tuple[type, dict[str, Any]]:
    """The algorithm's class and its config's state."""
    for source in manifest["import_from"]:
        plugins.search_also(source)
    constructor = unpickled((folder / _CONSTRUCTOR_FILE).read_bytes())
    return constructor["class"], constructor["ctor_args_and_kwargs"][0][0]


def metrics_in(folder: Path) -> Any:
    return unpickled((folder / _METRICS_FILE).read_bytes())


def state_in(folder: Path, manifest: dict[str, Any]) -> dict[str, Any]:
    """In a checkpoint of an earlier release, the manifest has the whole state."""
    return unpickled((folder / _STATE_FILE).read_bytes()) if _STATE_FILE in manifest["files"] else manifest


def unused_name(folder: Path, iteration: int) -> Path:
    """Tune deletes by path, so a second save under one name, as PBT asks for, would be deleted with the first."""
    taken = [int(path.name.rpartition("_")[2]) for path in checkpoints.listed(folder)]
    return folder / checkpoints.name_for(max(iteration, max(taken, default=-1) + 1))


@contextlib.contextmanager
def borrowed(checkpoint: Path, own_folder: Path, remark: Callable[[str], None]) -> Iterator[Path]:
    """Another trial's checkpoint, linked so that `num_to_keep` cannot take it away while it is read.

    That trial runs on while this one starts. If Tune has deleted the checkpoint by now, its newest stands in.
    """
    own_folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=own_folder, prefix=".borrowed-") as scratch:
        source = checkpoint
        for attempt in range(_ATTEMPTS):
            copy = Path(scratch, str(attempt))
            with contextlib.suppress(OSError, checkpoints.DamagedCheckpoint):
                shutil.copytree(source, copy, copy_function=_link_or_copy)
                checkpoints.verified(copy)
                break
            source = [checkpoint, *checkpoints.listed(checkpoint.parent)][-1]
        if source != checkpoint:
            remark(
                f"Tune has deleted {checkpoint}, so the same trial's newer checkpoint, {source.name}, is used instead."
            )
        yield copy if copy.exists() else checkpoint


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def _is_remote(path: str | Path | tune.Checkpoint, filesystem: FileSystem | None) -> bool:
    return bool(filesystem) or "://" in str(path)
