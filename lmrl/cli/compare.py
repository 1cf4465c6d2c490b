"""`lmrl compare`."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from lmrl.cli import options
from lmrl.cli.console import display_names, table
from lmrl.errors import UserError, excerpt, printable
from lmrl.files import jsonl
from lmrl.files.jsonl import Record

if TYPE_CHECKING:
    from lmrl.evaluation.saved import SavedEvaluation

_SHOWN_CHARACTERS = 300


def add_commands(commands: "argparse._SubParsersAction") -> None:
    compare = commands.add_parser(
        "compare",
        help="compare two evaluations, or the arms of a sweep over their seeds",
        **options.described(
            "Compare two saved evaluations of the same problems. The output shows how the metrics changed, with "
            "examples of problems that got better or worse. Give a single run folder to compare that run's first "
            "and last evaluations. Give a sweep, or folders of runs, to compare their arms over seeds.",
            example="lmrl compare runs/eval/before runs/eval/after",
        ),
    )
    text = (
        "the earlier evaluation: the --out folder of `lmrl eval`, a run folder, or an evaluation file from either; "
        "if this is a run and AFTER is given, the run's last evaluation is used"
    )
    compare.add_argument("before", type=Path, metavar="BEFORE", help=text)
    text = (
        "the later evaluation, in any of the same forms; for a run, its last evaluation is used "
        "(default: compare the first and last evaluations in BEFORE)"
    )
    compare.add_argument("after", type=Path, nargs="?", metavar="AFTER", help=text)
    text = "further evaluations or runs, each of which gets a row of the table (default: none)"
    compare.add_argument("more", type=Path, nargs="*", metavar="MORE", help=text)
    text = (
        "the figure by which to compare arms over their seeds, such as pass@4 or response_tokens_mean "
        "(default: pass@1, or reward_mean where there is no accuracy)"
    )
    compare.add_argument("--metric", metavar="KEY", help=text)
    options.add_output_options(compare)
    compare.set_defaults(run=_compare)


def _compare(arguments: argparse.Namespace) -> None:
    from lmrl.evaluation.comparison import compare_paths
    from lmrl.report.runs import holds_seeds

    paths = [path for path in (arguments.before, arguments.after, *arguments.more) if path]
    if holds_seeds(paths):
        text = _over_seeds(paths, arguments)
    elif arguments.metric:
        raise UserError("--metric compares arms over their seeds. Give a sweep, or folders that hold several runs.")
    elif arguments.format or arguments.more:
        text = _row_for_each(paths, arguments)
    elif arguments.json:
        text = _as_json(compare_paths(*paths))
    else:
        text = "\n\n".join(describe(name, comparison) for name, comparison in compare_paths(*paths).items())
    print(text, file=arguments.stdout)


def _as_json(sets: dict[str, Record]) -> str:
    """With several sets, the figures at the top are those of the first."""
    name, first = next(iter(sets.items()))
    return jsonl.line(first | {"set": name, "sets": sets}).rstrip()


def _over_seeds(paths: Sequence[Path], arguments: argparse.Namespace) -> str:
    from lmrl.report.paper import format_arms
    from lmrl.report.runs import find_runs
    from lmrl.report.seeds import compare_arms

    sets = compare_arms(find_runs(paths), arguments.metric)
    if not sets:
        raise UserError(f"No run in {paths[0]} has been evaluated. Train with evaluation.sets and evaluation_interval.")
    if arguments.format:
        return format_arms(sets, arguments.format)
    if arguments.json:
        return _as_json(sets)
    return describe_arms(sets)


def describe_arms(sets: dict[str, Record]) -> str:
    """For the terminal: each set's arms, and what their differences mean."""
    from lmrl.report.seeds import arms_sentences, arms_table

    lines = []
    for comparison in sets.values():
        lines += [f"{comparison['title']}:", table(arms_table(comparison)), *arms_sentences(comparison)]
    return printable("\n".join(lines))


def _row_for_each(paths: Sequence[Path], arguments: argparse.Namespace) -> str:
    from lmrl.evaluation.comparison import tabulate
    from lmrl.evaluation.saved import evaluations_in
    from lmrl.report.paper import formatted, paper_table

    found = [evaluations_in(path) for path in paths]
    if all(len(sets) == 1 for sets in found):  # Then their names do not matter.
        found = [dict(zip(found[-1], sets.values(), strict=True)) for sets in found]
    evaluations: dict[str, dict[str, SavedEvaluation]] = {}
    for label, sets in zip(_name_rows(paths, found), found, strict=True):
        for name, saved in sets.items():
            if len(paths) == 1 and len(saved) > 1:
                rows = {each.label: each for each in (saved[0], saved[-1])}
            else:
                rows = {label: saved[-1]}
            for row, evaluation in rows.items():
                evaluations.setdefault(row, {})[name] = evaluation
    models, caveats = tabulate(evaluations)
    if arguments.json:
        return jsonl.line({"models": models, "caveats": caveats}).rstrip()
    return formatted(paper_table(models), arguments.format or "markdown", caveats)


def _name_rows(paths: Sequence[Path], found: "Sequence[dict[str, list[SavedEvaluation]]]") -> list[str]:
    """Rows are named for their folders. Where lmrl has named those with a digest, they are named for their models."""
    names = []
    for path, sets in zip(paths, found, strict=True):
        model = next(iter(sets.values()))[-1].origins[-1].get("model")
        is_digest = re.fullmatch("[0-9a-f]{12}", path.name)
        names.append(model if model and is_digest else str(path.resolve()))
    if len(set(names)) < len(names):
        names = [str(path.resolve()) for path in paths]
    return display_names(names)


def describe(name: str, comparison: Record, examples: int = 3, kinds: Sequence[str] = ("gained", "lost")) -> str:
    """One set's comparison for the terminal, with up to `examples` problems of each of the `kinds`."""
    from lmrl.evaluation.origin import name_set
    from lmrl.report.tables import comparison_summary, comparison_table

    heading = f"{name_set(name, [comparison])}: {comparison['problems']} problems"
    unpaired = comparison["unpaired_problems"]
    if unpaired:
        heading += f" ({unpaired} more are in only one evaluation, and are left out)"
    models = comparison["models"]
    if all(models) and models[0] != models[1]:
        heading += f"\nBefore: {models[0]}\nAfter:  {models[1]}"
    lines = [heading, table(comparison_table(comparison)), comparison_summary(comparison)]
    for kind in kinds:
        for example in comparison[kind][:examples]:
            problem, before, after = (
                excerpt(example[key], _SHOWN_CHARACTERS) for key in ("problem", "before", "after")
            )
            lines += ["", f"{kind.capitalize()}: {problem}"]
            if example["source_row"]:
                lines.append(f"  from:   {example['source_row']}")
            lines += [f"  before: {before}", f"  after:  {after}"]
    return printable("\n".join(lines))
