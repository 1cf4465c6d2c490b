"""Decides whether `lmrl train` may use a folder: it must be new, or a run that is resumed or overwritten on request."""

import contextlib
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

from lmrl.config import yaml_text
from lmrl.config.recipe import FORMAT_VERSION, Recipe
from lmrl.errors import UserError, excerpt
from lmrl.training import checkpoints

_LOCK = ".lock"
_OUTPUTS = ["metrics.jsonl", "evaluation.jsonl", "rollouts", "evaluation", "model", "tensorboard", "tune"]
# What says where and how fast a run goes, or what it reports, and not what it learns.
_MAY_CHANGE = (
    *("format_version", "import_from", "run.", "callbacks.", "resources.", "evaluation.", "reporting."),
    *("fault_tolerance.", "debugging.log_level", "env_runners.num_", "env_runners.engine", "env_runners.custom_"),
    *("env_runners.max_concurrent", "env_runners.tensor_parallel", "env_runners.sample_timeout"),
    *("training.micro_batch_tokens", "training.activation_checkpointing", "training.fast_paths"),
    *("learners.num_", "learners.sharded", "learners.custom_", "learners.weight_piece_mb"),
    "environment.env_config.grader_",
)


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
        if folder in Path(recipe.config.model_path).parents:
            raise UserError(
                f"--overwrite would delete the model that this run starts from, {recipe.config.model_path}."
            )
        return
    if stored["format_version"] != FORMAT_VERSION:
        raise UserError(f"{path} has format version {stored['format_version']}; this lmrl reads {FORMAT_VERSION}.")
    # A setting that the stored run does not know was added later, and stands at its default there.
    defaults = Recipe(recipe.algorithm, type(recipe.config)(), recipe.run).as_document()
    before, now = yaml_text.flattened(defaults) | yaml_text.flattened(stored), yaml_text.flattened(recipe.as_document())
    differing = [key for key in before | now if before.get(key) != now.get(key) and not key.startswith(_MAY_CHANGE)]
    if differing:
        changes = "; ".join(f"{key} was {excerpt(before.get(key))}, is {excerpt(now.get(key))}" for key in differing)
        raise UserError(f"Cannot resume {folder} with another config: {changes}.")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / _LOCK).acquire(timeout=0)
    except filelock.Timeout:
        raise UserError(f"Another `lmrl train` is using {folder}.") from None
    with lock:
        yield


def clear(folder: Path) -> None:
    """Removes what a run wrote, and nothing else."""
    for path in [
        *checkpoints.listed(folder),
        *folder.glob("checkpoint_*.damaged"),
        *(folder / name for name in _OUTPUTS),
    ]:
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)


def iterations_saved(folder: Path, remark: Callable[[str], None]) -> int:
    """Sets damaged checkpoints aside, so that they do not count among those that are kept."""
    saved = checkpoints.listed(folder)
    if not saved:
        return 0
    newest, manifest = checkpoints.newest_whole(folder, remark)
    for damaged in saved[saved.index(newest) + 1 :]:
        shutil.rmtree(f"{damaged}.damaged", ignore_errors=True)
        damaged.rename(f"{damaged}.damaged")
    return manifest["iteration"]


def write_config(folder: Path, recipe: Recipe) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / ".config.yaml.partial"
    partial.write_text(yaml_text.dump(recipe.as_document()), encoding="utf-8")
    partial.replace(folder / "config.yaml")
