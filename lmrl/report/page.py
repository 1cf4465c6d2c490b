"""Puts plots, tables and responses into one HTML file that needs no network."""

import base64
import hashlib
from collections.abc import Sequence
from importlib import resources
from itertools import groupby
from pathlib import Path
from statistics import fmean
from typing import Any

import jinja2

from lmrl.errors import UserError
from lmrl.evaluation.accuracy import right_responses
from lmrl.evaluation.comparison import compare_run
from lmrl.evaluation.origin import NotComparable, name_set
from lmrl.files import jsonl
from lmrl.files.jsonl import Record
from lmrl.report import settings
from lmrl.report.plots import probe_plots, training_plots
from lmrl.report.runs import Run, arms_of, find_runs, named_arms, sampled_tokens
from lmrl.report.seeds import arms_sentences, arms_table, band, bounded, compare_arms
from lmrl.report.tables import comparison_summary, comparison_table, evaluation_table, probe_tables
from lmrl.storage.run_folder import RunFolder
from lmrl.training.health import HealthMonitor

_ROLLOUT_BYTES = 40 * 2**20
"""Of rollout files read, over all runs; beyond it, evenly spaced iterations are shown."""


def write_report(folders: Sequence[Path], out: Path) -> None:
    if out.suffix not in (".html", ".htm"):
        raise UserError(f"--out must be an .html file, not {out}.")
    runs = find_runs(folders)
    arms = arms_of([run for run in runs if run.metrics or run.evaluations])
    groups, thinned = _groups(runs)
    evaluations = _evaluations(arms, runs)
    findings = _findings(runs)
    over_seeds = {}
    try:
        if any(len(seeds) > 1 for seeds in named_arms(runs).values()):
            over_seeds = compare_arms(runs)
    except NotComparable as refusal:
        findings.append(("Arms", str(refusal)))
    assets = {
        name: (resources.files("lmrl.report") / f"page.{name}").read_text("utf-8") for name in ("html", "css", "js")
    }
    html = (
        jinja2.Environment(autoescape=True, trim_blocks=True)
        .from_string(assets["html"])
        .render(
            css=assets["css"],
            js=assets["js"],
            js_hash=base64.b64encode(hashlib.sha256(assets["js"].encode()).digest()).decode(),
            runs=runs,
            findings=findings,
            differing_settings=settings.differing(runs),
            shared_settings=settings.shared(runs),
            changes=settings.changes(runs),
            arms=[(each["title"], arms_table(each), arms_sentences(each)) for each in over_seeds.values()],
            plots=training_plots(arms),
            evaluation=evaluation_table(evaluations) if evaluations else None,
            comparisons=[comparison for run in runs for comparison in _comparisons(run)],
            no_accuracy={row["why_no_accuracy"] for row in evaluations.values() if "why_no_accuracy" in row},
            probes=[_probe(run) for run in runs if (run.folder / "probe.jsonl").exists()],
            groups=groups,
            thinned=thinned,
        )
    )
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(html, encoding="utf-8", errors="replace")


def _findings(runs: Sequence[Run]) -> list[tuple[str, str]]:
    """The name of the run and the message, for each fault that training has warned of."""
    monitors = {run.name: HealthMonitor.after(run.metrics, run.evaluations) for run in runs}
    return [(name, message) for name, monitor in monitors.items() for message in monitor.findings.values()]


def _evaluations(arms: dict[str, list[Run]], runs: Sequence[Run]) -> dict[str, Record]:
    """For each arm and set: the initial model, if it was evaluated, and the last iteration that every seed has."""
    rows = {}
    for label, seeds in arms.items():
        for name in dict.fromkeys(row["set"] for run in seeds for row in run.evaluations):
            each = [{row["iteration"]: row for row in run.evaluations if row["set"] == name} for run in seeds]
            shared = set.intersection(*(set(one) for one in each if one))
            for iteration in sorted(shared & {0, max(shared, default=0)}):
                figures = [one[iteration] for one in each if one]
                rows[f"{label}: {name}, iteration {iteration}"] = (
                    figures[0] if len(figures) == 1 else _over_seeds(figures)
                )
    for run in runs:
        for summary in jsonl.read(run.folder / "summary.json"):
            rows |= {f"{run.name}: {name}": figures for name, figures in summary.get("sets", {}).items()}
    return rows


def _comparisons(run: Run) -> list[Record]:
    return [
        comparison
        | {"title": f"{run.name}: {name_set(name, [comparison])}", "table": comparison_table(comparison)}
        | {"summary": comparison_summary(comparison)}
        for name, comparison in compare_run(run.folder).items()
    ]


def _over_seeds(figures: list[Record]) -> Record:
    values = {key: [f[key] for f in figures if isinstance(f.get(key), int | float)] for key in figures[0]}
    values = {key: numbers for key, numbers in values.items() if numbers}
    ranges = {key: bounded(band(numbers), key) for key, numbers in values.items() if min(numbers) < max(numbers)}
    return {key: fmean(numbers) for key, numbers in values.items()} | {"intervals": ranges}


def _probe(run: Run) -> dict[str, Any]:
    summary = next(jsonl.read(run.folder / "probe.json"), None)
    plots = probe_plots(list(jsonl.read(run.folder / "probe.jsonl")), summary)
    return {"name": run.name, "summary": summary, "plots": plots, "tables": probe_tables(summary) if summary else []}


def _groups(runs: Sequence[Run]) -> tuple[list[Record], bool]:
    groups = []
    thinned = False
    for run in runs:
        files = list(RunFolder(run.folder).rollout_files().values())
        stride = 1 + sum(file.stat().st_size for file in files) * len(runs) // _ROLLOUT_BYTES
        thinned |= stride > 1
        for file in [*files[::-stride][::-1], run.folder / "probe.jsonl"]:
            iteration = int(file.stem) if file.stem.isdecimal() else 0
            for number, members in groupby(jsonl.read(file), key=lambda row: row.get("group")):
                rows = list(members)
                head = {"run": run.name, "iteration": iteration, "group": number, "prompt": rows[0].get("prompt", "")}
                head |= {"thumbnails": rows[0].get("thumbnails", []), "source_row": rows[0].get("source_row")}
                groups.append(head | {"responses": [_response(row) for row in rows]})
    return groups, thinned


def _response(row: Record) -> Record:
    keys = ("response", "reward", "advantage", "answer", "truncated", "dialogue", "agent_error")
    shown = {key: row.get(key) for key in keys}
    right = right_responses([row.get("reward") or 0.0], [row])
    return shown | {"length": sampled_tokens(row), "right": right[0] if right else None}
