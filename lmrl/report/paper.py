"""Tables for a paper, in Markdown, LaTeX or CSV. A name stays text in each, whatever characters it holds."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from lmrl.errors import printable
from lmrl.errors.messages import logger
from lmrl.files.jsonl import Record
from lmrl.report.seeds import is_share, why_no_verdict


class Estimate(NamedTuple):
    """A mean over seeds, and half its 95% interval."""

    mean: float
    margin: float | None
    decimals: int
    is_signed: bool = False


Cell = str | int | float | Estimate | None
_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {"[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "±": r"$\pm$", "…": r"\ldots{}"}


def paper_table(models: Mapping[str, Mapping[str, Record]]) -> list[list[Cell]]:
    """A row for each model from its figures by benchmark: pass@k in percent, and the mean over the benchmarks."""
    ks: dict[str, set[int]] = {}
    for benchmark, figures in (item for by_benchmark in models.values() for item in by_benchmark.items()):
        ks.setdefault(benchmark, set()).update(int(key[5:]) for key in figures if re.fullmatch(r"pass@\d+", key))
    columns = [(f"{benchmark} pass@{k}", [benchmark], k) for benchmark in ks for k in sorted(ks[benchmark])]
    if len(ks) > 1:
        columns += [(f"mean pass@{k}", list(ks), k) for k in sorted(set.intersection(*ks.values()))]
    rows: list[list[Cell]] = [["model", *(title for title, _, _ in columns)]]
    for name, by_benchmark in models.items():
        rows.append([name, *(_mean_percent(by_benchmark, benchmarks, k) for _, benchmarks, k in columns)])
    skipped = [sum(each.get("skipped_problems") or 0 for each in by_set.values()) for by_set in models.values()]
    if any(skipped):
        for row, count in zip(rows, ["skipped problems", *map(round, skipped)], strict=True):
            row.append(count)  # type: ignore[arg-type]
    return rows


def _mean_percent(by_benchmark: Mapping[str, Record], benchmarks: Sequence[str], k: int) -> float | None:
    values = [by_benchmark.get(benchmark, {}).get(f"pass@{k}") for benchmark in benchmarks]
    if None in values:
        return None
    return 100 * fmean(value or 0 for value in values)


def format_arms(sets: Mapping[str, Record], form: str) -> str:
    """Takes what `seeds.compare_arms` returned. CSV has a column for every number, and the others are for a reader."""
    sets = {comparison["title"]: comparison for comparison in sets.values()}
    notes = []
    for title, comparison in sets.items():
        reasons = [why_no_verdict(difference) for difference in comparison["differences"]]
        notes += [reason for reason in reasons if reason]
        prefix = f"{title}: " if len(sets) > 1 else ""
        notes += [prefix + note for note in comparison["notes"]]
    notes = list(dict.fromkeys(notes))
    if form == "csv":
        return formatted(_all_numbers(sets), form, notes)
    return formatted(_estimates(sets), form, [_legend(sets), *notes])


def _estimates(sets: Mapping[str, Record]) -> list[list[Cell]]:
    """Returns a row for each arm: on each set its mean, and its difference from the first arm."""
    names = [arm["name"].removeprefix("algorithm=") for arm in next(iter(sets.values()))["arms"]]
    header: list[Cell] = ["Arm", "Seeds"]
    rows: list[list[Cell]] = []
    for number, name in enumerate(names):
        counts = dict.fromkeys(str(comparison["arms"][number]["seeds"]) for comparison in sets.values())
        rows.append([name, "/".join(counts)])
    for title, comparison in sets.items():
        metric = comparison["metric"]
        scale, decimals = (100, 1) if is_share(metric) else (1, 3)
        header.append(f"{title} {metric}" if len(sets) == 1 else title)  # Several such heads would overflow a page.
        for row, arm in zip(rows, comparison["arms"], strict=True):
            mean, margin = _scaled([arm[metric], arm["margin"]], scale)
            row.append(None if mean is None else Estimate(mean, margin, decimals))
        if len(names) == 1:
            continue
        header.append("Difference")
        rows[0].append(None)
        for row, each in zip(rows[1:], comparison["differences"], strict=True):
            margin = each["interval"][1] - each["difference"] if each["detectable"] else None
            mean, margin = _scaled([each["difference"], margin], scale)
            row.append(None if mean is None else Estimate(mean, margin, decimals, is_signed=True))
    return [header, *rows]


def _legend(sets: Mapping[str, Record]) -> str:
    sentences = ["Each cell is a mean over seeds ± half its 95% t interval."]
    if len(sets) > 1:
        figures = [f"{comparison['metric']} on {title}" for title, comparison in sets.items()]
        sentences.insert(0, f"The figures are {', '.join(figures)}.")
    if any(is_share(comparison["metric"]) for comparison in sets.values()):
        sentences.append("Accuracies are in percent.")
    differences = [each for comparison in sets.values() for each in comparison["differences"]]
    if differences:
        how = "paired by seed" if all(each["paired"] for each in differences) else "paired where the seeds are the same"
        sentences.append(f"Differences are from the first row, {how}.")
    return " ".join(sentences)


def _all_numbers(sets: Mapping[str, Record]) -> list[list[Cell]]:
    """Returns a row for each arm, with its pass@k, its difference from the first, and the ends of both intervals."""
    first = next(iter(sets.values()))["arms"]
    rows = paper_table(
        {arm["name"]: {name: each["arms"][n] for name, each in sets.items()} for n, arm in enumerate(first)}
    )
    rows[0][0] = "arm"
    for name, comparison in sets.items():
        metric = comparison["metric"]
        scale = 100 if is_share(metric) else 1
        title = f"{name} {metric}"
        has_column = title in rows[0]
        rows[0] += [f"{name} seeds"] if has_column else [f"{name} seeds", title]
        rows[0] += [f"{title} {part}" for part in ("low", "high", "difference", "difference low", "difference high")]
        differences: list[Record] = [{}, *comparison["differences"]]
        for row, arm, against in zip(rows[1:], comparison["arms"], differences, strict=True):
            row.append(arm["seeds"])
            if not has_column:
                row += _scaled([arm[metric]], scale)
            row += _scaled(arm["interval"] or [None, None], scale)
            interval = against["interval"] if against.get("detectable") else [None, None]
            row += _scaled([against.get("difference"), *interval], scale)
    return rows


def _scaled(values: Sequence[float | None], scale: int) -> list[float | None]:
    return [None if value is None else scale * value for value in values]


def formatted(rows: Sequence[Sequence[Cell]], form: str, notes: Sequence[str] = ()) -> str:
    """`form` is "markdown", "latex" or "csv". The notes stand below the table, or for CSV in the log."""
    escape, missing = {"markdown": (_in_markdown, "–"), "latex": (_in_latex, "--"), "csv": (_in_csv, "")}[form]

    def text_of(value: Cell) -> str:
        if isinstance(value, str):
            return escape(printable(value).replace("\n", " "))
        if value is None:
            return missing
        if isinstance(value, Estimate):
            return _estimate_text(value, form)
        if isinstance(value, float):
            return f"{value:.2f}"
        return str(value)

    header, *body = ([text_of(value) for value in row] for row in rows)
    numbers = len(header) - 1
    below = text_of(" ".join(notes))
    if form == "markdown":
        lines = [f"| {' | '.join(row)} |" for row in [header, ["---", *["---:"] * numbers], *body]]
        return "\n".join([*lines, "", below]).rstrip("\n")
    if form == "latex":
        head, *lines = (" & ".join(row) + r" \\" for row in [header, *body])
        begin = rf"\begin{{tabular}}{{l{'r' * numbers}}}"
        lines = [begin, r"\toprule", head, r"\midrule", *lines, r"\bottomrule", r"\end{tabular}"]
        if below:
            lines.append(rf"\par\smallskip{{\footnotesize {below}\par}}")
        return "\n".join(lines)
    for note in notes:
        logger.warning(note)
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows([header, *body])
    return text.getvalue().rstrip("\n")


def _estimate_text(estimate: Estimate, form: str) -> str:
    sign = "+" if estimate.is_signed else ""
    text = f"{estimate.mean:{sign}z.{estimate.decimals}f}"
    if form == "latex":
        text = re.sub(r"^[+-]", r"$\g<0>$", text)
    if estimate.margin is None:
        return text
    plus_minus = _LATEX["±"] if form == "latex" else "±"
    return f"{text} {plus_minus} {estimate.margin:.{estimate.decimals}f}"


def _in_markdown(text: str) -> str:
    return re.sub(r"[\\|_*`<>\[\]&~$]", r"\\\g<0>", text)


def _in_latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in text)


def _in_csv(text: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{text}"
    return text
