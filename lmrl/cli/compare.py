"""`lmrl compare`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from lmrl.cli import options
from lmrl.cli.console import table
from lmrl.errors import excerpt, printable
from lmrl.files import jsonl
from lmrl.files.jsonl import Record

_SHOWN_CHARACTERS = 300


def add_commands(commands: "argparse._SubParsersAction") -> None:
    compare = commands.add_parser(
        "compare",
        help="show what changed between two evaluations of the same problems",
        **options.described(
            "Compare two saved evaluations of the same problems. The output shows how the metrics changed, with "
            "examples of problems that got better or worse. Give a single run folder to compare that run's first "
            "and last evaluations.",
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
    compare.add_argument("--json", action="store_true", help=options.JSON_HELP)
    compare.set_defaults(run=_compare)


def _compare(arguments: argparse.Namespace) -> None:
    from lmrl.evaluation.comparison import compare_paths

    sets = compare_paths(arguments.before, arguments.after)
    if arguments.json:
        # With several sets, the figures at the top are those of the first.
        name, first = next(iter(sets.items()))
        text = jsonl.line(first | {"set": name, "sets": sets}).rstrip()
    else:
        text = "\n\n".join(describe(name, comparison) for name, comparison in sets.items())
    print(text, file=arguments.stdout)


def describe(name: str, comparison: Record, examples: int = 3, kinds: Sequence[str] = ("gained", "lost")) -> str:
    """One set's comparison for the terminal, with up to `examples` problems of each of the `kinds`."""
    from lmrl.report.tables import comparison_summary, comparison_table

    heading = f"{name}: {comparison['problems']} problems"
    if unpaired := comparison["unpaired_problems"]:
        heading += f" ({unpaired} more are in only one evaluation, and are left out)"
    lines = [heading, table(comparison_table(comparison)), comparison_summary(comparison)]
    for kind in kinds:
        for example in comparison[kind][:examples]:
            problem, before, after = (
                excerpt(example[key], _SHOWN_CHARACTERS) for key in ("problem", "before", "after")
            )
            lines += ["", f"{kind.capitalize()}: {problem}", f"  before: {before}", f"  after:  {after}"]
    return printable("\n".join(lines))
