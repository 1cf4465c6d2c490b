"""`lmrl data show` and `lmrl data filter`."""

import argparse
from itertools import islice
from pathlib import Path

from lmrl.cli import options
from lmrl.env_api.factory import make_env, problem_set, remarks
from lmrl.errors import UserError, counted
from lmrl.errors.messages import logger
from lmrl.evaluation.existing import keys_in, problem_row
from lmrl.files import jsonl


def add_commands(commands: "argparse._SubParsersAction") -> None:
    data = commands.add_parser(
        "data",
        help="show the problems in a data set, or filter them by difficulty",
        **options.described(
            "Show how lmrl reads a data set, or filter its problems by difficulty. "
            "Run `lmrl data ACTION --help` for the options of an action.",
            example="lmrl data show train.jsonl --limit 3",
        ),
    )
    actions = data.add_subparsers(required=True, metavar="ACTION", help="the action to run")
    show = actions.add_parser(
        "show",
        help="print each problem as lmrl reads it",
        **options.described(
            f"Print each problem as the environment {options.MATH_ENV} reads it, as one line of JSON. Use this to "
            "check the prompts and the gold (correct) answers before you train.",
            example="lmrl data show train.parquet --limit 3 --against test.jsonl",
        ),
    )
    show.add_argument("file", metavar="FILE", help=f"the problems: {options.DATA_HELP}")
    show.add_argument("--limit", type=options.count, help="print only the first LIMIT problems (default: all)")
    text = "report how many of the problems also occur in each of these files, such as test sets (default: none)"
    show.add_argument("--against", nargs="+", default=[], metavar="FILE", help=text)
    options.add_reader_options(show)
    show.set_defaults(run=_show)

    keep = actions.add_parser(
        "filter",
        help="keep the problems that a model solves only some of the time",
        **options.described(
            "Sample several responses to each problem, and keep the problems whose responses earn different rewards. "
            "This drops the problems that the model always or never solves, because they give no gradient in training.",
            example="lmrl data filter train.jsonl --model runs/sft --out filtered.jsonl",
        ),
    )
    add = keep.add_argument
    text = f"the problems: {options.DATA_HELP} (required, unless --env has its own problems)"
    add("file", nargs="?", metavar="FILE", help=text)
    add("--env", help=options.ENV_HELP)
    text = f"the model to sample from: {options.MODEL_HELP} (required)"
    add("--model", required=True, help=text)
    text = "the number of responses to sample for each problem; at least 2 (default: %(default)s)"
    add("--samples", type=options.count, default=8, help=text)
    text = "the file to write the kept problems to, each with its pass_rate (required)"
    add("--out", type=Path, required=True, metavar="FILE.jsonl", help=text)
    text = "also drop the problems that occur in these files, such as test sets (default: none)"
    add("--exclude", nargs="+", default=[], metavar="FILE", help=text)
    options.add_sampling_options(keep)
    options.add_reader_options(keep)
    keep.set_defaults(run=_filter)


def _show(arguments: argparse.Namespace) -> None:
    config = options.env_config(arguments) | {"data": arguments.file}
    with make_env(options.MATH_ENV, config) as env:
        problems = problem_set(env) or ()
        for line in [*remarks(env), f"{counted(len(problems), 'problem')}."]:
            logger.warning(line)
    for other in arguments.against:
        keys = keys_in([other], config.get("problem_column"))
        logger.warning(f"Overlap: {sum(problem.key in keys for problem in problems)} of them also occur in {other}.")
    for problem in islice(problems, arguments.limit):
        row = problem_row(problem) | {"prompt": problem.prompt}
        if problem.images:
            row["images"] = [f"{len(image)} bytes" if isinstance(image, bytes) else image for image in problem.images]
        arguments.stdout.write(jsonl.line(row))
    arguments.stdout.flush()


def _filter(arguments: argparse.Namespace) -> None:
    source = arguments.file
    if not source and arguments.env in (None, options.MATH_ENV):
        raise UserError("Say what to filter with FILE, or with --env.")
    if arguments.samples < 2:
        raise UserError("--samples must be at least 2: a single sample is always or never right.")
    from lmrl.evaluation.difficulty import filter_by_difficulty
    from lmrl.evaluation.run_environment import choose_environment
    from lmrl.storage.resolving import resolve_model

    model = resolve_model(options.model_source(arguments, arguments.model))
    sets = {"filter": options.evaluation_set(arguments, source, arguments.samples)}
    settings = choose_environment([model], arguments.env, options.settings_from_flags(arguments) | {"eval_sets": sets})
    print(filter_by_difficulty(model, settings, arguments.exclude, arguments.out), file=arguments.stdout)
