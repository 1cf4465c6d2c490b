"""The checkpoint format. A checkpoint is a folder that holds:

- `state-00001.safetensors` and so on: the float32 master weights and the model's buffers as `model/<name>`, and Adam's
  moments as `exp_avg/<name>` and `exp_avg_sq/<name>`. `TrainingState` in `learning/state.py` chooses them. Frozen
  weights are left out, so with LoRA only the adapters are here. Another optimizer than `adamw` has its pickled state
  under `optimizer/` in place of the moments. The masters may hold the offsets of `models/rounding.py`.
- `base/`: the model's config and tokenizer, with no weights.
- `lmrl_checkpoint.json`, the manifest: the format version, a checksum of every other file, and the facts that
  `Checkpointer` gives, such as the iteration, the `language_model` settings and the inputs' fingerprints. Exporting and
  evaluating need no more than the files so far.
- The config and the rest of the algorithm's state, which `snapshots.py` adds.

No random generator is stored: the seed and the position decide all later problems and samples. On a local disk, the
folder appears complete or not at all. Elsewhere, the checksums show whether it is intact.
"""

import contextlib
import fcntl
import json
import re
import shutil
import zlib
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import safetensors.torch

from lmrl.errors import UserError
from lmrl.errors.messages import logger
from lmrl.files import atomic, jsonl
from lmrl.models import model_files
from lmrl.models.source import has_tower, local_folder, model_config
from lmrl.models.tokenizer import load_tokenizer
from lmrl.storage import migrate
from lmrl.types import ModelSource, WeightBucket

FORMAT_VERSION = 2
MANIFEST = "lmrl_checkpoint.json"
BASE = "base"
"""The model's config and tokenizer."""
_TENSOR_FILES = "state-*.safetensors"
_WRITERS = 4
_NAME = re.compile(r"checkpoint_(\d+)")


class DamagedCheckpoint(UserError):
    """A file of the checkpoint is missing, or has changed since it was written."""


def name_for(iteration: int) -> str:
    return f"checkpoint_{iteration:06d}"


def write(
    folder: Path,
    buckets: Iterable[WeightBucket],
    base: ModelSource,
    facts: dict[str, Any],
    extra_files: dict[str, bytes],
) -> None:
    """Writes a checkpoint. Its config and tokenizer are those of `base`, and `facts` go into its manifest."""
    if folder.exists() and any(folder.iterdir()) and not is_checkpoint(folder):
        raise UserError(f"{folder} holds other files; a checkpoint needs a folder of its own.")
    with atomic.replacing(folder) as partial:
        partial.mkdir()
        files = _write_buckets(buckets, partial)
        _write_base(base, partial / BASE)
        for name, content in extra_files.items():
            (partial / name).write_bytes(content)
        for path in sorted(partial.rglob("*")):
            if path.is_file() and not path.match(_TENSOR_FILES):
                files[str(path.relative_to(partial))] = checksum_of(path)
        manifest = {"format_version": FORMAT_VERSION, **facts, "files": files}
        (partial / MANIFEST).write_text(json.dumps(manifest, indent=1), encoding="utf-8")


def _write_buckets(buckets: Iterable[WeightBucket], folder: Path) -> dict[str, str]:
    """Writes several files at once, while the next bucket is fetched. Returns their checksums by name."""
    writes: dict[str, Future[str]] = {}
    with ThreadPoolExecutor(_WRITERS) as pool:
        for number, bucket in enumerate(buckets, 1):
            tensors = {name: tensor.cpu().contiguous() for name, tensor in bucket.items()}
            file = folder / f"state-{number:05d}.safetensors"
            writes[file.name] = pool.submit(_write_bucket, tensors, file)
            if number >= _WRITERS:
                list(writes.values())[-_WRITERS].result()  # So that buckets do not pile up in memory.
    return {name: written.result() for name, written in writes.items()}


def _write_bucket(tensors: WeightBucket, file: Path) -> str:
    safetensors.torch.save_file(tensors, file)
    checksum = checksum_of(file)
    atomic.flush(file)
    return checksum


def is_checkpoint(folder: Path) -> bool:
    """Says whether lmrl wrote the folder as a checkpoint. It may have lost its manifest since."""
    return (folder / MANIFEST).exists() or any(folder.glob(_TENSOR_FILES))


def read_manifest(folder: Path) -> dict[str, Any]:
    """Reads the checkpoint's manifest. Unlike `verify`, this reads no other file."""
    try:
        manifest = jsonl.parse((folder / MANIFEST).read_bytes(), MANIFEST)
        version = manifest["format_version"]
        manifest["files"] = dict(manifest["files"])
    except (OSError, ValueError, KeyError, TypeError):
        raise DamagedCheckpoint(f"The checkpoint {folder} is damaged: {MANIFEST} is missing or unreadable.") from None
    if version == 1:
        return migrate.upgrade_manifest(manifest, folder)
    if version != FORMAT_VERSION:
        raise UserError(f"{folder} has format version {version}; this lmrl reads {FORMAT_VERSION}. Upgrade lmrl.")
    return manifest


def verify(folder: Path) -> dict[str, Any]:
    """Checks that every file is as it was written, and returns the manifest."""
    manifest = read_manifest(folder)
    for name, checksum in manifest["files"].items():
        if not (folder / name).is_file() or checksum_of(folder / name) != checksum:
            raise DamagedCheckpoint(f"The checkpoint {folder} is damaged: {name} is missing or has changed.")
    return manifest


def read_buckets(folder: Path) -> Iterator[WeightBucket]:
    """The tensors of the files that the manifest lists. On remote storage, an earlier save may have left others."""
    listed_files = read_manifest(folder)["files"]
    files = sorted(file for file in folder.glob(_TENSOR_FILES) if file.name in listed_files)
    return (safetensors.torch.load_file(file) for file in files)


def list_in(folder: Path) -> list[Path]:
    """The checkpoints in a run's folder, oldest first."""
    numbered = [(int(match[1]), path) for path in folder.glob("checkpoint_*") if (match := _NAME.fullmatch(path.name))]
    return [path for _, path in sorted(numbered)]


def find_newest_intact(path: Path) -> tuple[Path, dict[str, Any]]:
    """Returns a checkpoint and its manifest, given a run's folder or a checkpoint.

    A damaged checkpoint is named, and the one before it is used.
    """
    candidates = list_in(path)
    if _NAME.fullmatch(path.name) and path.exists():
        siblings = list_in(path.parent)
        candidates = siblings[: siblings.index(path) + 1]
    elif not candidates and not is_checkpoint(path):
        raise UserError(f"There is no checkpoint at {path}.")
    *later, oldest = reversed(candidates or [path])
    for candidate in later:
        try:
            return candidate, verify(candidate)
        except DamagedCheckpoint as damage:
            logger.warning(f"{damage} Using the checkpoint before it.")
    return oldest, verify(oldest)


@contextlib.contextmanager
def holding(checkpoint: Path, lock: int = fcntl.LOCK_SH) -> Iterator[None]:
    """Keeps a live run from pruning this checkpoint, where the file system has locks."""
    with contextlib.ExitStack() as stack:
        try:
            mode = "rb" if lock == fcntl.LOCK_SH else "r+b"
            fcntl.flock(stack.enter_context(open(checkpoint / MANIFEST, mode)), lock)
        except BlockingIOError:
            raise
        except OSError:
            pass
        yield


def prune(newest: Path, keep: int | None) -> None:
    siblings = list_in(newest.parent)
    for old in siblings[: siblings.index(newest) + 1][:-keep] if keep else ():
        # One that is being read goes at the next save.
        with contextlib.suppress(BlockingIOError), holding(old, fcntl.LOCK_EX | fcntl.LOCK_NB):
            # Renamed first, so that a kill leaves no half of a checkpoint under a checkpoint's name.
            old.rename(old.with_name(f".{old.name}.pruned"))
    for leftover in newest.parent.glob(".checkpoint_*"):
        shutil.rmtree(leftover, ignore_errors=True)


def _write_base(source: ModelSource, folder: Path) -> None:
    location = local_folder(source)
    source = replace(source, path=str(location), revision=None)
    model_config(source).save_pretrained(folder)
    # A template of the user's goes with the model; with none, the model's own is kept for those who want it.
    user_gave_jinja = "{" in str(source.chat_template)
    load_tokenizer(source if user_gave_jinja else replace(source, chat_template=None)).save_pretrained(folder)
    processor_files = model_files.PROCESSOR_FILES if has_tower(model_config(source)) else []
    model_files.copy_files(["generation_config.json", *processor_files], str(location), None, folder)
    for code in location.glob("*.py") if source.trust_remote_code else ():
        shutil.copyfile(code, folder / code.name)


def checksum_of(path: Path) -> str:
    """Returns the file's size and CRC-32."""
    crc = 0
    with path.open("rb") as file:
        while block := file.read(2**22):
            crc = zlib.crc32(block, crc)
    return f"{path.stat().st_size}:{crc:08x}"
