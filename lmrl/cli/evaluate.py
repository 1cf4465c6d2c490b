"""`lmrl eval` and `lmrl score`."""

import argparse
from pathlib import Path

from lmrl import jsonl
from lmrl.cli import options
from lmrl.cli.console import remark, table
from lmrl.errors import UserError
from lmrl.jsonl import Record


def add_commands(commands: "argparse._SubParsersAction") -> None:
    evaluate = commands.add_parser("eval", help="sample responses, grade them and report")
    add = evaluate.add_argument
    add("--model", nargs="+", action="extend", required=True, help="models, checkpoints or runs; figures are averaged")
    add("--last", type=options.count, default=1, help="of a run's folder, so many of its last checkpoints (default: 1)")
    add("--data", nargs="+", action="extend", default=[], metavar="FILE")
    add("--env", default=options.MATH_ENV, help=f"default: {options.MATH_ENV}")
    add("--samples", nargs="+", type=options.count, default=[1], metavar="N", help="one number, or one for each FILE")
    add("--out", type=Path, metavar="DIR", help="for the responses (default: under runs/eval)")
    options.add_sampling_options(evaluate)
    evaluate.set_defaults(run=_evaluate)

    score = commands.add_parser("score", help="the same figures for responses made elsewhere")
    score.add_argument("file", metavar="FILE", help="rows with a problem, a gold and `responses` or `response`")
    score.set_defaults(run=_score)

    for parser in (evaluate, score):
        parser.add_argument("--k", nargs="+", type=options.count, help="for pass@k (default: powers of two)")
        parser.add_argument("--json", action="store_true")
        options.add_reader_options(parser)


def _evaluate(arguments: argparse.Namespace) -> None:
    from lmrl.evaluation.accuracy import pass_at_k

    sources = arguments.data or [None]
    if not arguments.data and arguments.env == options.MATH_ENV:
        raise UserError("Say what to evaluate on with --data FILE, or with --env.")
    if len(arguments.samples) not in (1, len(sources)):
        raise UserError(f"--samples takes one number, or one for each of the {len(sources)} data files.")
    samples = arguments.samples * (len(sources) // len(arguments.samples))
    pass_at_k(min(samples), 0, max(arguments.k or [1]))
    from lmrl.evaluation.offline import evaluate, short_names

    names = short_names([source or arguments.env for source in sources])
    configs = [options.env_config(arguments) | ({"data": source} if source else {}) for source in sources]
    tasks = [options.task(arguments, n, arguments.env, c, s) for n, c, s in zip(names, configs, samples, strict=True)]
    settings = options.engine_settings(arguments, "")
    summary = evaluate(arguments.model, arguments.last, tasks, settings, arguments.k, arguments.out, remark)
    _show(arguments, summary["sets"], (summary["sets"][names[0]] if len(names) == 1 else {}) | summary)


def _score(arguments: argparse.Namespace) -> None:
    from lmrl.evaluation.existing import score
    from lmrl.evaluation.records import summarise

    figures = summarise(score(options.MATH_ENV, options.env_config(arguments), arguments.file, remark), arguments.k)
    _show(arguments, {Path(arguments.file).name: figures}, figures)


def _show(arguments: argparse.Namespace, by_set: dict[str, Record], as_json: Record) -> None:
    from lmrl.report.tables import evaluation_table

    for reason in {figures["why_no_accuracy"] for figures in by_set.values() if "why_no_accuracy" in figures}:
        remark(reason)
    columns = list(zip(*evaluation_table(by_set), strict=True))
    print(jsonl.line(as_json).rstrip() if arguments.json else table(columns), file=arguments.stdout)
