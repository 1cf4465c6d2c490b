"""Tables for a paper, in Markdown, LaTeX or CSV. A name stays text in each, whatever characters it holds."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from statistics import fmean

from lmrl.errors import printable
from lmrl.files.jsonl import Record
from lmrl.report.seeds import is_share

Cell = str | int | float | None
_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {"[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}"}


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


def arms_paper_table(sets: Mapping[str, Record]) -> list[list[Cell]]:
    """For `seeds.compare_arms`: a row for each arm, with its difference from the first and 95% intervals too."""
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
            row += _scaled([against.get("difference"), *(against.get("interval") or [None, None])], scale)
    return rows


def _scaled(values: Sequence[float | None], scale: int) -> list[Cell]:
    return [None if value is None else scale * value for value in values]


def formatted(rows: Sequence[Sequence[Cell]], form: str) -> str:
    """`form` is "markdown", "latex" or "csv"."""
    escape, missing = {"markdown": (_in_markdown, "–"), "latex": (_in_latex, "--"), "csv": (_in_csv, "")}[form]

    def text_of(value: Cell) -> str:
        if isinstance(value, str):
            return escape(printable(value).replace("\n", " "))
        if value is None:
            return missing
        if isinstance(value, float):
            return f"{value:.2f}"
        return str(value)

    header, *body = ([text_of(value) for value in row] for row in rows)
    numbers = len(header) - 1
    if form == "markdown":
        return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---", *["---:"] * numbers], *body])
    if form == "latex":
        head, *lines = (" & ".join(row) + r" \\" for row in [header, *body])
        begin = rf"\begin{{tabular}}{{l{'r' * numbers}}}"
        return "\n".join([begin, r"\hline", head, r"\hline", *lines, r"\hline", r"\end{tabular}"])
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows([header, *body])
    return text.getvalue().rstrip("\n")


def _in_markdown(text: str) -> str:
    return re.sub(r"[\\|_*`<>\[\]&~$]", r"\\\g<0>", text)


def _in_latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in text)


def _in_csv(text: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{text}"
    return text
