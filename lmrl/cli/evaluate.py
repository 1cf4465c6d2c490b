"""`lmrl eval` and `lmrl score`."""

import argparse
from pathlib import Path

from lmrl.cli import options
from lmrl.cli.console import display_names, table
from lmrl.errors import UserError, printable
from lmrl.errors.messages import logger
from lmrl.files import jsonl
from lmrl.files.jsonl import Record


def add_commands(commands: "argparse._SubParsersAction") -> None:
    evaluate = commands.add_parser(
        "eval",
        help="evaluate a model: sample responses and grade them",
        **options.described(
            "Sample responses from a model, grade them, and print metrics such as pass@k. The responses are saved, "
            "so the same command continues an interrupted evaluation.",
            example="lmrl eval --model runs/mine --data math500.jsonl aime24.jsonl --samples 8 16",
        ),
    )
    add = evaluate.add_argument
    text = f"the models, each {options.MODEL_HELP}; with several, the metrics are averaged over them (required)"
    add("--model", nargs="+", action="extend", required=True, help=text)
    text = "for a run folder, evaluate its LAST newest checkpoints and average their metrics (default: %(default)s)"
    add("--last", type=options.count, default=1, help=text)
    text = f"the sets to evaluate on, each {options.DATA_HELP} (required, unless --env has its own problems)"
    add("--data", nargs="+", action="extend", default=[], metavar="FILE", help=text)
    add("--env", help=options.ENV_HELP)
    text = "the number of responses to each problem: one number for all sets, or one for each FILE (default: 1)"
    add("--samples", nargs="+", type=options.count, default=[1], metavar="N", help=text)
    text = "the folder to save the responses and the summary in (default: a folder under runs/eval)"
    add("--out", type=Path, metavar="DIR", help=text)
    text = "whether a problem on which the reward fails ends the command, or is skipped and counted (default: raise)"
    add("--on-env-error", choices=["raise", "skip"], help=text)
    text = "reward saved responses again (default: for a reward of your own, only if its code or the data has changed)"
    add("--regrade", action="store_true", help=text)
    options.add_sampling_options(evaluate)
    evaluate.set_defaults(run=_evaluate)

    score = commands.add_parser(
        "score",
        help="grade responses that were generated elsewhere",
        **options.described(
            "Grade responses that are already in a file, and print the same metrics as `lmrl eval`. "
            f"The environment {options.MATH_ENV} does the grading, and no model is loaded.",
            example="lmrl score responses.jsonl --k 1 4",
        ),
    )
    text = "a data file in which each row has a problem, its gold (correct) answer, and `response` or `responses`"
    score.add_argument("file", metavar="FILE", help=text)
    score.set_defaults(run=_score)

    for parser in (evaluate, score):
        text = (
            "the values of k for pass@k, the chance that at least one of k responses is right "
            "(default: 1, 2, 4 and so on, and the number of responses to each problem)"
        )
        parser.add_argument("--k", nargs="+", type=options.count, help=text)
        options.add_output_options(parser)
        options.add_reader_options(parser)


def _evaluate(arguments: argparse.Namespace) -> None:
    from lmrl.evaluation.accuracy import pass_at_k

    sources = arguments.data or [None]
    if not arguments.data and arguments.env in (None, options.MATH_ENV):
        raise UserError("Say what to evaluate on with --data FILE, or with --env.")
    if len(arguments.samples) not in (1, len(sources)):
        raise UserError(f"--samples takes one number, or one for each of the {len(sources)} data files.")
    samples = arguments.samples * (len(sources) // len(arguments.samples))
    pass_at_k(min(samples), 0, max(arguments.k or [1]))
    from lmrl.evaluation.offline import evaluate, short_names
    from lmrl.evaluation.run_environment import choose_environment
    from lmrl.storage.resolving import resolve_last_checkpoints

    names = short_names([source or arguments.env for source in sources])
    sets = {}
    for name, source, count in zip(names, sources, samples, strict=True):
        sets[name] = options.evaluation_set(arguments, source, count)
    resolved = []
    for model in arguments.model:
        resolved += resolve_last_checkpoints(options.model_source(arguments, model), arguments.last)
    settings = choose_environment(resolved, arguments.env, options.settings_from_flags(arguments) | {"eval_sets": sets})
    summary = evaluate(resolved, settings, arguments.k, arguments.out, arguments.regrade)
    models = dict(zip(display_names(list(summary["models"])), summary["models"].values(), strict=True))
    if len(models) > 1:
        models[f"mean of {len(models)}"] = summary["sets"]
    _show(arguments, summary["sets"], (summary["sets"][names[0]] if len(names) == 1 else {}) | summary, models)


def _score(arguments: argparse.Namespace) -> None:
    from lmrl.evaluation.existing import score
    from lmrl.evaluation.records import summarise

    figures = summarise(score(options.MATH_ENV, options.env_config(arguments), arguments.file), arguments.k)
    file = Path(arguments.file)
    _show(arguments, {file.name: figures}, figures, {file.name: {file.stem: figures}})


def _show(arguments: argparse.Namespace, by_set: dict[str, Record], as_json: Record, models: dict[str, Record]) -> None:
    from lmrl.evaluation.origin import name_set
    from lmrl.report.paper import formatted, paper_table
    from lmrl.report.tables import evaluation_table

    for reason in {figures["why_no_accuracy"] for figures in by_set.values() if "why_no_accuracy" in figures}:
        logger.warning(reason)
    caveats = [f"{name}: {caveat}" for name, figures in by_set.items() for caveat in figures.get("caveats", ())]
    if arguments.json:
        text = jsonl.line(as_json).rstrip()
    elif arguments.format:
        titles = {name: name_set(name, [figures]) for name, figures in by_set.items()}
        titled = {model: {titles.get(name, name): each for name, each in of.items()} for model, of in models.items()}
        text = formatted(paper_table(titled), arguments.format, caveats)
    else:
        graders = dict.fromkeys(f"Grader: {figures['grader']}." for figures in by_set.values() if "grader" in figures)
        rows = list(zip(*evaluation_table(by_set), strict=True))
        text = printable("\n".join([table(rows), *graders, *caveats]))
    print(text, file=arguments.stdout)
