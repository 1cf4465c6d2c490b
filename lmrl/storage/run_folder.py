"""Decides whether `lmrl train` may use a folder: it must be new, or a run that is resumed or overwritten on request."""

import contextlib
import glob
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock

from lmrl.config import yaml_text
from lmrl.config.recipe import FORMAT_VERSION, Recipe
from lmrl.errors import UserError
from lmrl.files import jsonl
from lmrl.storage import checkpoints, resuming
from lmrl.storage.model_folder import files_of_model

REPORT = "report.html"
_LOCK = ".lock"
_SAVED = ".saved"
"""Present once the run has saved a checkpoint."""
_NUMBERED = "[0-9]" * 6 + ".jsonl"
_OUTPUTS = [
    *("metrics.jsonl", "evaluation.jsonl", f"rollouts/{_NUMBERED}", f"evaluation/*/{_NUMBERED}", _SAVED),
    *("tensorboard/events.out.*", "tune/attempt_*", "checkpoint_*.damaged", "error.txt", resuming.CHANGES, REPORT),
]


def check(folder: Path, recipe: Recipe, resume: bool, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file; --out takes a folder.")
    if not folder.exists() or all(path.name in (_LOCK, ".config.yaml.partial") for path in folder.iterdir()):
        return
    path = folder / "config.yaml"
    stored = yaml_text.read(path, lambda _: None) if path.exists() else None
    if not isinstance(stored, dict) or "format_version" not in stored:
        raise UserError(f"{folder} is not empty and is not an lmrl run. Choose another folder.")
    if not resume and not overwrite:
        raise UserError(f"{folder} already holds a run. Add --resume or --overwrite, or choose another folder.")
    if overwrite:
        _refuse_to_delete_inputs(folder, recipe)
        return
    if stored["format_version"] != FORMAT_VERSION:
        raise UserError(f"{path} has format version {stored['format_version']}; this lmrl reads {FORMAT_VERSION}.")
    schedule_changes(folder, recipe)
    has_checkpoint(folder)


def keep_stored_settings(folder: Path, recipe: Recipe) -> None:
    """For resuming: where the recipe leaves the choice to lmrl, it takes what the run in `folder` began with."""
    stored = _stored_settings(folder)
    if recipe.config.lr is None:
        recipe.config.lr = stored.get("training.lr")
    if recipe.run.export_precision == "auto":
        recipe.run.export_precision = stored.get("run.export_precision", "auto")
    if stored:
        recipe.run.start_from = _same_start(folder, stored.get("run.start_from"), recipe.run.start_from)


def _same_start(folder: Path, stored: str | None, given: str | None) -> str | None:
    """Returns the checkpoint that a run has begun with. `given` may name it or its run, also in a moved project."""
    if given is None:
        return stored
    if stored is None:
        raise UserError(f"Cannot resume {folder} with --from {given}, since it did not begin with another run.")
    began, path = Path(stored), Path(given).expanduser().absolute()
    for candidate in (path, path / began.name):
        if candidate.parts[-2:] == began.parts[-2:]:
            return str(candidate)
    raise UserError(f"Cannot resume {folder} with --from {given}, since it began with {stored}.")


def _stored_settings(folder: Path) -> dict[str, Any]:
    """The run's config by dotted key. It is empty if there is no run."""
    path = folder / "config.yaml"
    stored = yaml_text.read(path, lambda _: None) if path.is_file() else None
    return yaml_text.flattened(stored) if isinstance(stored, dict) else {}


def schedule_changes(folder: Path, recipe: Recipe) -> list[jsonl.Record]:
    """How the recipe's learning rate differs from that of the stored run. Raises if more than that differs."""
    # A setting that the stored run does not know was added later, and stands at its default there.
    defaults = Recipe(recipe.algorithm, type(recipe.config)(), recipe.run).as_document()
    before = yaml_text.flattened(defaults) | _stored_settings(folder)
    return resuming.schedule_changes(before, yaml_text.flattened(recipe.as_document()), folder)


def has_checkpoint(folder: Path) -> bool:
    """Raises if the run had one: starting over would wipe its logs."""
    if checkpoints.listed(folder):
        return True
    logged = max((row.get("iteration", 0) for row in jsonl.read(folder / "metrics.jsonl")), default=0)
    # Runs from before the marker are known by their model, or by having gone on after a checkpoint was due.
    was_due = 0 < _stored_settings(folder).get("run.checkpoint_every", 0) < logged
    if (folder / _SAVED).exists() or was_due or files_of_model(folder / "model"):
        raise UserError(
            f"Cannot resume {folder}: it had saved a checkpoint, and none is left. Starting over would erase the logs "
            f"of {logged} iterations. Put a checkpoint back, choose another folder, or add --overwrite."
        )
    return False


def note_checkpoint(checkpoint: Path, keep: int | None) -> None:
    (checkpoint.parent / _SAVED).touch()
    checkpoints.prune(checkpoint, keep)


def _refuse_to_delete_inputs(folder: Path, recipe: Recipe) -> None:
    doomed = {path.resolve() for path in _written(folder)}
    if recipe.run.start_from:
        start = Path(recipe.run.start_from).expanduser().resolve()
        if start == folder.resolve() or start in doomed:
            raise UserError(f"--overwrite would delete {start}, which this run starts from. Choose another --out.")
    for key, path in _paths_in(recipe.config.as_sections()):
        # A model's folder may be elsewhere and hold links to the files here.
        files = [file.resolve() for file in [path, *(path.iterdir() if path.is_dir() else ())]]
        if any(not doomed.isdisjoint([file, *file.parents]) for file in files):
            what = "the model that this run starts from" if key == "language_model.path" else f"this run's {key}"
            raise UserError(f"--overwrite would delete {what}, {path}. Choose another --out.")


def _paths_in(sections: dict[str, Any]) -> Iterator[tuple[str, Path]]:
    for key, value in yaml_text.flattened(sections).items():
        for item in value[:1000] if isinstance(value, list) else [value]:
            if isinstance(item, dict):
                yield from _paths_in({key: item})
            elif isinstance(item, str) and "/" in item and "\n" not in item and "\0" not in item:
                if os.path.exists(item):
                    yield key, Path(item)
                elif len(item) < 1000:
                    yield from ((key, Path(match)) for match in glob.glob(item))


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / _LOCK).acquire(timeout=0)
    except filelock.Timeout:
        raise UserError(
            f"Another `lmrl train` is using {folder}. Wait for it to end, or choose another --out."
        ) from None
    with lock:
        yield


def rejoin(stray: Path, before: Path, now: Path) -> None:
    """After a run's folder has been renamed, moves what Tune has gone on writing under the old name."""
    with contextlib.suppress(OSError):
        shutil.copytree(stray, now / stray.relative_to(before), dirs_exist_ok=True)
        shutil.rmtree(stray)
        stray.parent.rmdir()
        before.rmdir()


def clear(folder: Path) -> None:
    """Removes what a run wrote, and nothing else."""
    for path in _written(folder):
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
        for parent in path.parents[: len(path.relative_to(folder).parts) - 1]:
            with contextlib.suppress(OSError):
                parent.rmdir()


def _written(folder: Path) -> list[Path]:
    outputs = [path for pattern in _OUTPUTS for path in folder.glob(pattern)]
    return [*outputs, *checkpoints.listed(folder), *files_of_model(folder / "model"), *files_of_model(folder / "best")]


def newest_manifest(folder: Path, remark: Callable[[str], None]) -> dict[str, Any]:
    """Empty if there is none. Sets damaged checkpoints aside, so that they do not count among those that are kept."""
    saved = checkpoints.listed(folder)
    if not saved:
        return {}
    newest, manifest = checkpoints.newest_whole(folder, remark)
    for damaged in saved[saved.index(newest) + 1 :]:
        shutil.rmtree(f"{damaged}.damaged", ignore_errors=True)
        damaged.rename(f"{damaged}.damaged")
    return manifest


def write_config(folder: Path, recipe: Recipe) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / ".config.yaml.partial"
    partial.write_text(yaml_text.dump(recipe.as_document()), encoding="utf-8")
    partial.replace(folder / "config.yaml")
