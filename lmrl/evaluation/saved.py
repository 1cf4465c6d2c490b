"""Finds and reads the evaluations that `lmrl train` and `lmrl eval` have saved."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from lmrl.errors import UserError
from lmrl.evaluation.origin import OF_A_COLUMN, NotComparable, Origin, origin_in, require_equal
from lmrl.evaluation.records import accuracy_figures, default_ks
from lmrl.files import jsonl
from lmrl.files.jsonl import Record
from lmrl.storage import migrate
from lmrl.storage.run_folder import RunFolder, numbered_files

_ORIGIN = ".origin.json"
_PER_RESPONSE = ("responses", "rewards", "truncated", "infos")
_WITH_A_TEACHER = ("teacher_log_ratios", "tokens")


@dataclass(frozen=True)
class SavedEvaluation:
    """One evaluation of one set. It has several files where `lmrl eval` was given several models."""

    label: str
    files: tuple[Path, ...]
    origins: tuple[Origin, ...]
    """One for each file."""

    def check(self) -> None:
        """Raises if the evaluation was interrupted, or if its files must not be averaged."""
        for file, made_by in zip(self.files, self.origins, strict=True):
            wanted = made_by.get("problem_count", 0)
            found = sum(1 for _ in _wanted_records(file, made_by))
            if found < wanted:
                raise NotComparable(
                    f"{file} has only {found} of its {wanted} problems. Run the same `lmrl eval` again to finish it."
                )
        origins = dict(zip(map(str, self.files), self.origins, strict=True))
        require_equal(origins, OF_A_COLUMN, "They cannot be averaged, so name one of these files.")

    def records(self) -> dict[tuple[str, int], Record]:
        """By the problem's text and pictures and a count, since a generated set may pose the same problem again."""
        merged: dict[tuple[str, int], Record] = {}
        for file, made_by in zip(self.files, self.origins, strict=True):
            seen: dict[str, int] = {}
            for record in sorted(_read(file, made_by), key=lambda record: record.get("position", 0)):
                problem = record["problem"]
                if "pictures" in record:
                    problem = f"[picture {record['pictures'][:10]}] {problem}"
                seen[problem] = count = seen.get(problem, 0) + 1
                joined = merged.setdefault((problem, count), {key: [] for key in _PER_RESPONSE})
                joined["source_row"] = record.get("source_row")
                for key in _PER_RESPONSE:
                    joined[key] += record[key]
                for key in _WITH_A_TEACHER if "teacher_log_ratios" in record else ():
                    joined[key] = joined.get(key, []) + record[key]
        return merged

    def pass_at_k(self) -> Record:
        """pass@k for each usual k, as the mean over its files, and the number of skipped problems."""
        each = []
        for file, made_by in zip(self.files, self.origins, strict=True):
            records = _read(file, made_by)
            samples = min((len(record["rewards"]) for record in records), default=0)
            each.append(accuracy_figures(records, default_ks(samples)) if records else {})
        keys = [key for key in each[0] if key.startswith("pass@") and all(one.get(key) is not None for one in each)]
        return {key: fmean(one[key] for one in each) for key in keys} | {"skipped_problems": self.skipped()}

    def skipped(self) -> int:
        """The number of problems that were asked for and have no result."""
        each = map(_wanted_records, self.files, self.origins)
        return sum("skipped" in record for records in each for record in records)


def evaluations_in(path: Path) -> dict[str, list[SavedEvaluation]]:
    """Each set's evaluations, oldest first. `path` is a file, a run, a set's folder in a run, or `lmrl eval`'s."""
    if path.is_file():
        return {path.stem: [SavedEvaluation(path.stem, (path,), (_origin_of_file(path),))]}
    if not path.is_dir():
        raise UserError(f"{path} does not exist.")
    of_run = evaluations_of_run(path)
    if of_run:
        return of_run
    of_set = _by_iteration(numbered_files(path.resolve()))
    if of_set:
        return {path.resolve().name: of_set}
    files: dict[str, list[Path]] = {}
    for file in saved_files(path, "*") + saved_files(path):
        files.setdefault(file.stem, []).append(file)
    if not files:
        raise UserError(
            f"{path} holds no evaluation. Give a run that has `evaluation.sets`, the --out folder of `lmrl eval`, "
            "or a file from one of those."
        )
    label = path.resolve().name
    return {
        name: [SavedEvaluation(label, tuple(each), tuple(map(_origin_of_file, each)))] for name, each in files.items()
    }


def origin_file(responses: Path) -> Path:
    """Returns the file in which `lmrl eval` keeps the origin of these responses."""
    return responses.with_suffix(_ORIGIN)


def saved_files(folder: Path, pattern: str = "*/*") -> list[Path]:
    """Returns the files of responses that `lmrl eval` has begun. In its folder, they are MODEL/SET.jsonl."""
    origins = sorted(folder.glob(f"{pattern}{_ORIGIN}"))
    return [file.with_name(f"{file.name.removesuffix(_ORIGIN)}.jsonl") for file in origins]


def evaluations_of_run(folder: Path) -> dict[str, list[SavedEvaluation]]:
    """Each set's evaluations, oldest first; empty for a run that has none."""
    return {name: _by_iteration(files) for name, files in RunFolder(folder).evaluation_files().items()}


def _by_iteration(files: dict[int, Path]) -> list[SavedEvaluation]:
    if not files:
        return []
    origins = _origins_in_run(next(iter(files.values())).parent)
    return [SavedEvaluation(f"iteration {n}", (file,), (origins.get(n, {}),)) for n, file in files.items()]


def _origins_in_run(of_set: Path) -> dict[int, Origin]:
    """Returns the origins by iteration, given a set's folder in a run. The latest says how far the run has got."""
    run = RunFolder(of_set.parent.parent)
    rows = [row for row in jsonl.read(run.evaluations) if row.get("set") == of_set.name]
    origins = {row["iteration"]: origin_in(row) for row in rows}
    if origins:
        origins[max(origins)]["last_iteration"] = run.last_iteration()
    return origins


def _origin_of_file(file: Path) -> Origin:
    if file.stem.isdecimal() and not origin_file(file).exists():
        return _origins_in_run(file.resolve().parent).get(int(file.stem), {})
    return migrate.upgrade_origin(next(jsonl.read(origin_file(file)), {}))


def _wanted_records(file: Path, made_by: Origin) -> Iterator[Record]:
    """After a command with a lower limit, a file has more problems than its evaluation."""
    for record in jsonl.read(file):
        position = record.get("position")
        if not isinstance(position, int) or position < made_by.get("problem_count", math.inf):
            yield record


def _read(file: Path, made_by: Origin) -> list[Record]:
    """The problems that were not skipped, each with a list for everything that is known of a response."""
    records = []
    for number, record in enumerate(_wanted_records(file, made_by), 1):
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
