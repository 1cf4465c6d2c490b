"""`lmrl data show` and `lmrl data filter`."""

import argparse
from itertools import islice
from pathlib import Path

from lmrl import jsonl
from lmrl.cli import options
from lmrl.cli.console import remark
from lmrl.env_api.factory import make_env, problem_set, remarks
from lmrl.errors import UserError
from lmrl.evaluation.existing import keys_in, problem_row


def add_commands(commands: "argparse._SubParsersAction") -> None:
    actions = commands.add_parser("data", help="show or filter problems").add_subparsers(
        required=True, metavar="ACTION"
    )
    show = actions.add_parser("show", help="one JSON line for each problem, as it was understood")
    show.add_argument("file", metavar="FILE", help="a file, folder, glob or hub id")
    show.add_argument("--limit", type=options.count, help="only the first so many problems")
    show.add_argument("--against", nargs="+", default=[], metavar="FILE", help="report overlap with these")
    options.add_reader_options(show)
    show.set_defaults(run=_show)

    keep = actions.add_parser("filter", help="keep the problems that a model neither always nor never solves")
    keep.add_argument("file", nargs="?", metavar="FILE", help="a file, folder, glob or hub id")
    keep.add_argument("--data", metavar="FILE", help="the same as FILE")
    keep.add_argument("--env", default=options.MATH_ENV, help=f"default: {options.MATH_ENV}")
    keep.add_argument("--model", required=True)
    keep.add_argument("--samples", type=options.count, default=8, help="default: 8")
    keep.add_argument("--out", type=Path, required=True, metavar="FILE.jsonl")
    keep.add_argument("--exclude", nargs="+", default=[], metavar="FILE", help="drop problems that occur in these")
    options.add_sampling_options(keep)
    options.add_reader_options(keep)
    keep.set_defaults(run=_filter)


def _show(arguments: argparse.Namespace) -> None:
    with make_env(options.MATH_ENV, options.env_config(arguments) | {"data": arguments.file}) as env:
        problems = problem_set(env) or ()
        for line in [*remarks(env), f"{len(problems)} problem{'s' * (len(problems) != 1)}."]:
            remark(line)
    for other in arguments.against:
        keys = keys_in([other], remark)
        remark(f"Overlap: {sum(problem.key in keys for problem in problems)} of them also occur in {other}.")
    for problem in islice(problems, arguments.limit):
        arguments.stdout.write(jsonl.line(problem_row(problem) | {"prompt": problem.prompt}))
    arguments.stdout.flush()


def _filter(arguments: argparse.Namespace) -> None:
    source = arguments.file or arguments.data
    if (arguments.file and arguments.data) or (not source and arguments.env == options.MATH_ENV):
        raise UserError("Name the data to filter once: as FILE or with --data.")
    if arguments.samples < 2:
        raise UserError("--samples must be at least 2: a single sample is always or never right.")
    from lmrl.evaluation.difficulty import filter_by_difficulty

    config = options.env_config(arguments) | ({"data": source} if source else {})
    task = options.task(arguments, "filter", arguments.env, config, arguments.samples)
    settings = options.engine_settings(arguments, arguments.model)
    print(filter_by_difficulty(task, settings, arguments.exclude, arguments.out, remark), file=arguments.stdout)
