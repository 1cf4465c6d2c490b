"""The files of a run. No other module knows their names."""

import contextlib
import os
import shutil
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from lmrl.config import yaml_text
from lmrl.config.recipe import Recipe
from lmrl.errors import UserError
from lmrl.files import atomic, jsonl
from lmrl.storage import checkpoints, trust
from lmrl.storage.model_folder import files_of_model

_LOCK = ".lock"


class _File:
    """A file or folder of a run. Its path follows the run's folder if that is renamed."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, folder: "RunFolder", owner: type) -> Path:
        return folder.path / self._name


class RunFolder:
    """The folder of a run, or of a Tune trial. Making this object reads and writes nothing."""

    config = _File("config.yaml")
    metrics = _File("metrics.jsonl")
    evaluations = _File("evaluation.jsonl")
    """The figures of each evaluation. `evaluation_file` has its responses."""
    changes = _File("changes.jsonl")
    tensorboard = _File("tensorboard")
    model = _File("model")
    best = _File("best")
    report = _File("report.html")
    error = _File("error.txt")
    start_failure = _File(".start_failure.json")
    """Why the trial could not start, from the trial for the driver."""
    progress = _File(".progress.json")
    """What the trial is doing, for the driver's progress bar."""
    saved_marker = _File(".saved")
    """Present once the run has saved a checkpoint."""

    def __init__(self, path: Path) -> None:
        self._given = path
        self._held: tuple[int, Path] | None = None
        """The open folder, and where it was when it was opened."""

    @property
    def path(self) -> Path:
        """Where the folder is now. After `hold`, that follows a rename, although only on Linux."""
        if self._held:
            descriptor, resolved = self._held
            now = Path(os.path.realpath(f"/proc/self/fd/{descriptor}"))
            if now != resolved and now.is_dir():
                return now
        return self._given

    def hold(self) -> None:
        """Creates the folder and keeps it open, so that it is found again if the user renames it."""
        self._given.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(self._given, os.O_RDONLY)
        weakref.finalize(self, os.close, descriptor)
        self._held = (descriptor, self._given.resolve())

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Holds the folder, and keeps any other command from training in it."""
        self.hold()
        try:
            lock = filelock.FileLock(self.path / _LOCK).acquire(timeout=0)
        except filelock.Timeout:
            raise UserError(
                f"Another `lmrl train` is using {self.path}. Wait for it to end, or choose another --out."
            ) from None
        with lock:
            yield

    def is_empty(self) -> bool:
        """Says whether the folder holds at most what a run leaves that is killed before it has written its config."""
        leftovers = (_LOCK, f".{self.config.name}.partial")
        return not self.path.exists() or all(path.name in leftovers for path in self.path.iterdir())

    # The config

    def read_config(self) -> dict[str, Any]:
        """Returns the sections of the run's config, or nothing if the folder holds no run."""
        stored = yaml_text.read(self.config) if self.config.is_file() else None
        if isinstance(stored, dict) and "format_version" in stored:
            return stored
        return {}

    def write_config(self, recipe: Recipe) -> None:
        document = recipe.as_document()
        with atomic.replacing(self.config) as partial:
            partial.write_text(yaml_text.dump(document), encoding="utf-8")
        trust.remember(document)

    # Logs

    def rollout_file(self, iteration: int) -> Path:
        return self.path / "rollouts" / f"{iteration:06d}.jsonl"

    def rollout_files(self) -> dict[int, Path]:
        """Returns the files of rollouts by iteration, oldest first."""
        return numbered_files(self.path / "rollouts")

    def evaluation_file(self, name: str, iteration: int) -> Path:
        return self.path / "evaluation" / name / f"{iteration:06d}.jsonl"

    def evaluation_files(self) -> dict[str, dict[int, Path]]:
        """Returns each set's files of responses by iteration, oldest first."""
        sets = {of_set.name: numbered_files(of_set) for of_set in sorted(self.path.glob("evaluation/*"))}
        return {name: files for name, files in sets.items() if files}

    def last_iteration(self) -> int:
        """Returns the number of iterations that have been logged."""
        return max((row.get("iteration", 0) for row in jsonl.read(self.metrics)), default=0)

    def owes_evaluation(self, iteration: int) -> bool:
        """Says whether this iteration has finished, and its evaluation has failed."""
        return any(row["iteration"] == iteration and row.get("evaluation_failed") for row in jsonl.read(self.metrics))

    def files_of_iterations(self) -> Iterator[tuple[int, Path]]:
        """Yields each file of rollouts or of an evaluation's responses, after its iteration."""
        for files in [self.rollout_files(), *self.evaluation_files().values()]:
            yield from files.items()

    def log_files(self) -> list[Path]:
        """Returns the files that `RunLog` has written, apart from TensorBoard's."""
        files = [self.metrics, self.evaluations, *(file for _, file in self.files_of_iterations())]
        return [file for file in files if file.exists()]

    def event_files(self) -> list[Path]:
        return list(self.tensorboard.glob("events.out.*"))

    # Tune's own files

    def new_tune_folder(self) -> Path:
        """Returns the folder for one more start of the run."""
        return self.path / "tune" / f"attempt_{len(self._tune_folders()) + 1}"

    def take_back(self, tune_folder: Path) -> None:
        """After the run's folder has been renamed, moves what Tune has gone on writing under the old name."""
        with contextlib.suppress(OSError):
            shutil.copytree(tune_folder, self.path / tune_folder.relative_to(self._given), dirs_exist_ok=True)
            shutil.rmtree(tune_folder)
            tune_folder.parent.rmdir()
            self._given.rmdir()

    def _tune_folders(self) -> list[Path]:
        return list(self.path.glob("tune/attempt_*"))

    # Checkpoints

    def checkpoint(self, iteration: int) -> Path:
        return self.path / checkpoints.name_for(iteration)

    def checkpoints(self) -> list[Path]:
        """Returns the run's checkpoints, oldest first."""
        return checkpoints.list_in(self.path)

    def read_newest_manifest(self) -> dict[str, Any] | None:
        """Returns the manifest of the newest checkpoint in which it can be read. No other file is checked."""
        manifest = None
        for checkpoint in self.checkpoints():
            with contextlib.suppress(checkpoints.DamagedCheckpoint):
                manifest = checkpoints.read_manifest(checkpoint)
        return manifest

    def note_checkpoint(self, iteration: int, keep: int | None) -> None:
        """Records that the run has saved, and deletes all but the `keep` newest checkpoints."""
        self.saved_marker.touch()
        checkpoints.prune(self.checkpoint(iteration), keep)

    def set_damaged_checkpoints_aside(self) -> dict[str, Any]:
        """Renames damaged checkpoints, so that they do not count among the kept. Returns the newest intact manifest."""
        saved = self.checkpoints()
        newest, manifest = checkpoints.find_newest_intact(self.path)
        for damaged in saved[saved.index(newest) + 1 :]:
            shutil.rmtree(f"{damaged}.damaged", ignore_errors=True)
            damaged.rename(f"{damaged}.damaged")
        return manifest

    # Models

    def is_own_model(self, path: Path) -> bool:
        """Says whether this is one of the run's checkpoints or exported models."""
        return path in (self.model, self.best, *self._former_best(), *self.checkpoints())

    def _former_best(self) -> list[Path]:
        return list(self.path.glob("best_at_*"))

    def set_best_aside(self, iteration: int) -> Path:
        """Renames `best/`, which holds the model of this iteration, and returns where it is now."""
        former = self.path / f"best_at_{iteration:06d}"
        shutil.rmtree(former, ignore_errors=True)
        return self.best.rename(former)

    # Overwriting

    def outputs(self) -> list[Path]:
        """Returns what the run has written, apart from its config. The user's own files are not among it."""
        single = [self.changes, self.report, self.error, self.saved_marker]
        return [
            *self.log_files(),
            *self.event_files(),
            *self._tune_folders(),
            *(path for path in single if path.exists()),
            *self.checkpoints(),
            *self.path.glob("checkpoint_*.damaged"),
            *files_of_model(self.model),
            *files_of_model(self.best),
            *(file for former in self._former_best() for file in files_of_model(former)),
        ]

    def clear(self) -> None:
        """Removes the `outputs`, and the folders that are then empty."""
        for path in self.outputs():
            atomic.remove(path)
            for parent in path.parents[: len(path.relative_to(self.path).parts) - 1]:
                with contextlib.suppress(OSError):
                    parent.rmdir()

    def delete(self) -> None:
        """Removes the run with its config. A folder that still has files of the user's stays."""
        with self.locked():
            self.clear()
            self.config.unlink()
            (self.path / _LOCK).unlink()
        with contextlib.suppress(OSError):
            self._given.rmdir()
            self._given.parent.rmdir()


def numbered_files(folder: Path) -> dict[int, Path]:
    """Returns the folder's files such as `000020.jsonl` by their number, in order."""
    files = {int(file.stem): file for file in folder.glob("*.jsonl") if file.stem.isdecimal()}
    return dict(sorted(files.items()))
