"""Finds and reads the evaluations that `lmrl train` and `lmrl eval` have saved."""

from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from lmrl.errors import UserError
from lmrl.evaluation.records import accuracy_figures, default_ks
from lmrl.files import jsonl
from lmrl.files.jsonl import Record
from lmrl.storage.run_folder import RunFolder, numbered_files

_PER_RESPONSE = ("responses", "rewards", "truncated", "infos")
_WITH_A_TEACHER = ("teacher_log_ratios", "tokens")


@dataclass(frozen=True)
class SavedEvaluation:
    """One evaluation of one set. It has several files where `lmrl eval` was given several models."""

    label: str
    files: tuple[Path, ...]

    def records(self) -> dict[tuple[str, int], Record]:
        """By the problem's text and a count, since a generated set may pose the same problem again."""
        merged: dict[tuple[str, int], Record] = {}
        for file in self.files:
            seen: dict[str, int] = {}
            for record in sorted(_read(file), key=lambda record: record.get("position", 0)):
                seen[record["problem"]] = count = seen.get(record["problem"], 0) + 1
                joined = merged.setdefault((record["problem"], count), {key: [] for key in _PER_RESPONSE})
                for key in _PER_RESPONSE:
                    joined[key] += record[key]
                for key in _WITH_A_TEACHER if "teacher_log_ratios" in record else ():
                    joined[key] = joined.get(key, []) + record[key]
        return merged

    def pass_at_k(self) -> Record:
        """pass@k for each usual k, as the mean over its files, and the number of skipped problems."""
        each = []
        for file in self.files:
            records = _read(file)
            samples = min((len(record["rewards"]) for record in records), default=0)
            each.append(accuracy_figures(records, default_ks(samples)) if records else {})
        keys = [key for key in each[0] if key.startswith("pass@") and all(one.get(key) is not None for one in each)]
        return {key: fmean(one[key] for one in each) for key in keys} | {"skipped_problems": self.skipped()}

    def skipped(self) -> int:
        """The number of problems that were asked for and have no result."""
        return sum("skipped" in record for file in self.files for record in jsonl.read(file))


def evaluations_in(path: Path) -> dict[str, list[SavedEvaluation]]:
    """Each set's evaluations, oldest first. `path` is a file, a run, a set's folder in a run, or `lmrl eval`'s."""
    if path.is_file():
        return {path.stem: [SavedEvaluation(path.stem, (path,))]}
    if not path.is_dir():
        raise UserError(f"{path} does not exist.")
    of_run = evaluations_of_run(path)
    if of_run:
        return of_run
    of_set = _by_iteration(numbered_files(path))
    if of_set:
        return {path.resolve().name: of_set}
    # `lmrl eval` writes MODEL/SET.jsonl, and beside it a file that says how the responses were made.
    files: dict[str, list[Path]] = {}
    for origin in sorted([*path.glob("*.origin.json"), *path.glob("*/*.origin.json")]):
        name = origin.name.removesuffix(".origin.json")
        files.setdefault(name, []).append(origin.with_name(f"{name}.jsonl"))
    if not files:
        raise UserError(
            f"{path} holds no evaluation. Give a run that has `evaluation.sets`, the --out folder of `lmrl eval`, "
            "or a file from one of those."
        )
    return {name: [SavedEvaluation(path.resolve().name, tuple(of_name))] for name, of_name in files.items()}


def evaluations_of_run(folder: Path) -> dict[str, list[SavedEvaluation]]:
    """Each set's evaluations, oldest first; empty for a run that has none."""
    return {name: _by_iteration(files) for name, files in RunFolder(folder).evaluation_files().items()}


def _by_iteration(files: dict[int, Path]) -> list[SavedEvaluation]:
    return [SavedEvaluation(f"iteration {iteration}", (file,)) for iteration, file in files.items()]


def _read(file: Path) -> list[Record]:
    """The problems that were not skipped, each with a list for everything that is known of a response."""
    records = []
    for number, record in enumerate(jsonl.read(file), 1):
        if "skipped" in record:
            continue
        if isinstance(record.get("rewards"), list):
            count = len(record["rewards"])
        else:
            count = 0
        record = {"truncated": [False] * count, "infos": [{}] * count} | record
        if not count or not _is_evaluated_problem(record, count):
            raise UserError(
                f"{file}, row {number}: each row of an evaluation needs a `problem`, its `responses`, and `rewards` "
                "with one number for each response. `lmrl eval` and `lmrl train` write such files."
            )
        records.append(record)
    return records


def _is_evaluated_problem(record: Record, count: int) -> bool:
    kinds: dict[str, Any] = {"responses": str, "rewards": int | float, "truncated": int, "infos": dict}
    if "teacher_log_ratios" in record:
        kinds |= dict.fromkeys(_WITH_A_TEACHER, int | float)
    for key, kind in kinds.items():
        values = record.get(key)
        if not isinstance(values, list) or len(values) != count or not all(isinstance(v, kind) for v in values):  # type: ignore[arg-type]
            return False
    return isinstance(record.get("problem"), str) and isinstance(record.get("position", 0), int)
