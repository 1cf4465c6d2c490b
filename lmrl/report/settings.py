"""The settings of the runs in a report, as text."""

import json
from collections.abc import Iterator, Sequence

from lmrl.evaluation.origin import BESIDES_THE_MODEL, Origin, find_differences, origin_in
from lmrl.files import jsonl
from lmrl.report.runs import Run
from lmrl.report.tables import Table
from lmrl.storage.run_folder import RunFolder

_LEFT_OUT = ("format_version", "import_from")
_LONGEST = 200


def differing(runs: Sequence[Run]) -> Table:
    """A row for each setting in which the runs differ, under a row of their names. Empty if there is none."""
    runs = [run for run in runs if run.config]
    rows = [[key, *values] for key, values in _values(runs).items() if len(set(values)) > 1]
    if rows:
        return [["", *(run.name for run in runs)], *rows]
    return []


def shared(runs: Sequence[Run]) -> dict[str, dict[str, str]]:
    """By section, the settings that all runs have in common and that are not empty."""
    sections: dict[str, dict[str, str]] = {}
    for key, values in _values([run for run in runs if run.config]).items():
        if len(set(values)) == 1 and values[0] not in ("null", "[]", "{}"):
            section, _, name = key.partition(".")
            sections.setdefault(section, {})[name or "name"] = values[0]
    return sections


def changes(runs: Sequence[Run]) -> list[str]:
    """A sentence for each setting or evaluation that was changed when a run was resumed."""
    of_settings = [
        f"{run.name}: {row['setting']} changed from {_text(row['before'])} to {_text(row['after'])}, "
        f"from iteration {row['iteration']} on."
        for run in runs
        for row in jsonl.read(RunFolder(run.folder).changes)
    ]
    return of_settings + [sentence for run in runs for sentence in _changed_evaluations(run)]


def _changed_evaluations(run: Run) -> Iterator[str]:
    latest: dict[str, Origin] = {}
    for row in run.evaluations:
        differences = find_differences([latest.get(row["set"], {}), origin_in(row)], BESIDES_THE_MODEL)
        latest[row["set"]] = origin_in(row)
        if differences:
            yield f"{run.name}: from iteration {row['iteration']} on, {row['set']} differs in {', '.join(differences)}."


def _values(runs: Sequence[Run]) -> dict[str, list[str]]:
    keys = dict.fromkeys(key for run in runs for key in run.config if key not in _LEFT_OUT)
    return {key: [_text(run.config.get(key)) for run in runs] for key in keys}


def _text(value: object) -> str:
    if isinstance(value, str):
        text = value
    else:
        text = json.dumps(value, default=str, ensure_ascii=False)
    if len(text) <= _LONGEST:
        return text
    return f"{text[:_LONGEST]}…"
