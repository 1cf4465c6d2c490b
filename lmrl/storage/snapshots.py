"""Adds the config and the algorithm's state to a checkpoint, and reads and writes it on any of Tune's file systems.

- `lmrl_state.json` has both as plain data. It refers to `lmrl_objects.pkl` for whatever has no such form.
- `algorithm_state.pkl` has the state of RLlib's metrics, by whose name RLlib recognises an algorithm's checkpoint.
- `class_and_ctor_args.pkl` and `rllib_checkpoint.json` are only for RLlib's own `Algorithm.from_checkpoint`.
"""

import contextlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow.fs
from pyarrow.fs import FileSystem
from ray import cloudpickle, tune
from ray.rllib.core import COMPONENT_METRICS_LOGGER

from lmrl import plugins
from lmrl.config import plain_data
from lmrl.errors.messages import logger
from lmrl.patches.ray_private import Unpickler
from lmrl.storage import checkpoints, migrate

_STATE = "lmrl_state.json"
_OBJECTS = "lmrl_objects.pkl"
_METRICS = "algorithm_state.pkl"
_ATTEMPTS = 5


def encode_files(config: dict[str, Any], state: dict[str, Any]) -> dict[str, bytes]:
    """Returns the files by name, given a stored config and what `get_state` returned without the tensors."""
    state = dict(state)
    files = {
        _METRICS: cloudpickle.dumps(state.pop(COMPONENT_METRICS_LOGGER, None)),
        "class_and_ctor_args.pkl": cloudpickle.dumps(
            {"class": config["algorithm"], "ctor_args_and_kwargs": ((config,), {})}
        ),
        "rllib_checkpoint.json": b'{"type": "Algorithm", "checkpoint_version": "2.1"}',
    }
    objects: dict[str, list[object]] = {"config": [], "state": []}
    data = {"config": plain_data.encode(config, objects["config"]), "state": plain_data.encode(state, objects["state"])}
    files[_STATE] = json.dumps(data).encode()
    if objects["config"] or objects["state"]:
        # Each is pickled apart, so that resuming with a new config does not need the classes of the old one.
        files[_OBJECTS] = cloudpickle.dumps({part: cloudpickle.dumps(each) for part, each in objects.items()})
    return files


def read_config(folder: Path, manifest: dict[str, Any]) -> dict[str, Any]:
    """Reads the checkpoint's config, in the form of `config/stored.py`."""
    for source in manifest["import_from"]:
        plugins.search_also(source)
    if manifest["format_version"] == 1:
        return migrate.read_config(folder, manifest)
    return _read(folder, manifest, "config")


def read_state(folder: Path, manifest: dict[str, Any]) -> dict[str, Any]:
    """Reads what `get_state` returned. The tensors are read a bucket at a time, as they are needed."""
    if manifest["format_version"] == 1:
        state = migrate.read_state(folder, manifest)
    else:
        state = _read(folder, manifest, "state")
    with contextlib.suppress(ImportError, AttributeError):  # Another version of Ray has written them.
        state[COMPONENT_METRICS_LOGGER] = Unpickler((folder / _METRICS).read_bytes()).load()
    return migrate.complete_state(state) | {"buckets": checkpoints.read_buckets(folder)}


def _read(folder: Path, manifest: dict[str, Any], part: str) -> dict[str, Any]:
    objects = []
    if _OBJECTS in manifest["files"]:
        pickled = Unpickler((folder / _OBJECTS).read_bytes()).load()
        objects = Unpickler(pickled[part]).load()
    return plain_data.decode(json.loads((folder / _STATE).read_bytes())[part], objects)


@contextlib.contextmanager
def writing(path: str | Path, filesystem: FileSystem | None) -> Iterator[Path]:
    """Yields the local folder at which the block writes a checkpoint. If `path` is remote, it is then copied there."""
    if not _is_remote(path, filesystem):
        yield Path(path).expanduser().absolute()
        return
    with tempfile.TemporaryDirectory() as scratch:
        yield Path(scratch, "checkpoint")
        pyarrow.fs.copy_files(f"{scratch}/checkpoint", str(path), destination_filesystem=filesystem)


@contextlib.contextmanager
def reading(path: str | Path | tune.Checkpoint, filesystem: FileSystem | None) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Yields a local folder with the newest intact checkpoint at `path`, and its manifest."""
    if not hasattr(path, "as_directory"):
        if not _is_remote(path, filesystem):
            path = Path(path).expanduser().absolute()
        path = tune.Checkpoint(str(path), filesystem)
    with path.as_directory() as local:
        yield checkpoints.find_newest_intact(Path(local))


def unused_name(folder: Path, iteration: int) -> Path:
    """Tune deletes by path, so a second save under one name, as PBT asks for, would be deleted with the first."""
    taken = [int(path.name.rpartition("_")[2]) for path in checkpoints.list_in(folder)]
    return folder / checkpoints.name_for(max(iteration, max(taken, default=-1) + 1))


@contextlib.contextmanager
def borrowing(checkpoint: Path, own_folder: Path) -> Iterator[Path]:
    """Yields another trial's checkpoint, linked so that `num_to_keep` cannot take it away while it is read.

    That trial runs on while this one starts. If Tune has deleted the checkpoint by now, its newest stands in.
    """
    own_folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=own_folder, prefix=".borrowed-") as scratch:
        source = checkpoint
        for attempt in range(_ATTEMPTS):
            copy = Path(scratch, str(attempt))
            with contextlib.suppress(OSError, checkpoints.DamagedCheckpoint):
                shutil.copytree(source, copy, copy_function=_link_or_copy)
                checkpoints.verify(copy)
                break
            source = [checkpoint, *checkpoints.list_in(checkpoint.parent)][-1]
        if source != checkpoint:
            logger.warning(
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
