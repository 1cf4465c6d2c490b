"""`lmrl train`, `lmrl sweep`, `lmrl probe` and `lmrl report`."""

import argparse
import shlex
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from lmrl.cli import options
from lmrl.cli.compare import describe, describe_arms
from lmrl.cli.console import table
from lmrl.errors import RunError, UserError
from lmrl.errors.messages import logger
from lmrl.files import jsonl, terminal
from lmrl.plugins import quick_imports

if TYPE_CHECKING:
    from lmrl.runs.stopping import Interrupted
    from lmrl.storage.run_folder import RunFolder


def add_commands(commands: "argparse._SubParsersAction") -> None:
    train = commands.add_parser(
        "train",
        help="train a model with reinforcement learning",
        **options.described(
            "Train a model with reinforcement learning, as the config describes. The metrics, the checkpoints and the "
            "final model are saved in the run folder, which you name with --out.",
            example="lmrl train word_problems training.lr=1e-5 --out runs/demo",
        ),
    )
    options.add_config(train)
    add = train.add_argument
    add("--out", type=Path, metavar="DIR", help="the folder to save the run in (required, except with --dry-run)")
    _add_reuse_options(train, "run")
    text = (
        "begin with the weights and the optimizer's state of this run or checkpoint "
        "(default: begin with the config's model)"
    )
    add("--from", dest="start_from", metavar="RUN", help=text)
    text = (
        "do not train or load the model's weights; check the config and the data, and show where each process would "
        "run and how much memory it would need (default: off)"
    )
    add("--dry-run", action="store_true", help=text)
    text = "with --dry-run: plan for one machine with this many GPUs (default: this machine, or its Ray cluster)"
    add("--gpus", type=options.count, help=text)
    text = (
        "with --dry-run: plan for GPUs with this much memory each, in GB "
        "(default: the size of this machine's GPU, or 80 if it has none)"
    )
    add("--gpu-gb", type=options.positive, help=text)
    text = "with --dry-run: print only the memory estimates, as JSON (default: print the whole plan as text)"
    add("--json", action="store_true", help=text)
    train.set_defaults(run=_train)

    sweep = commands.add_parser(
        "sweep",
        help="train several settings with several seeds, and compare them",
        **options.described(
            "Train every combination of the varied settings (an arm) with each seed, as many at once as the machine "
            "holds. Each is an ordinary run in a folder below DIR. `lmrl compare DIR` gives the table.",
            example="lmrl sweep word_problems --vary algorithm=OPO,GRPO --seeds 5 --out runs/sweep",
        ),
    )
    options.add_config(sweep)
    add = sweep.add_argument
    text = "a setting and its values, such as training.lr=1e-6,3e-6; may be repeated (default: there is one arm)"
    add("--vary", action="append", default=[], metavar="KEY=A,B", help=text)
    text = "the number of seeds; they count up from debugging.seed, which is 0 unless it is set (default: %(default)s)"
    add("--seeds", type=options.count, default=3, metavar="N", help=text)
    add("--out", type=Path, required=True, metavar="DIR", help="the folder to save the runs in (required)")
    _add_reuse_options(sweep, "sweep")
    sweep.set_defaults(run=_sweep)

    probe = commands.add_parser(
        "probe",
        help="measure which reward baseline gives the lowest gradient variance",
        **options.described(
            "Measure the variance of the policy gradient under each reward baseline, for the config's model and task. "
            "The probe samples responses as training would and computes the gradient of each one, but it does not "
            "change the model.",
            example="lmrl probe sums --prompts 12 --groups 2 --out runs/probe",
        ),
    )
    options.add_config(probe)
    add = probe.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder to save the measurements in (required)")
    add("--overwrite", action="store_true", help="replace an earlier probe in DIR (default: stop with an error)")
    text = "the number of prompts to measure (default: the config's training.prompts_per_batch)"
    add("--prompts", type=options.count, help=text)
    text = (
        "the number of groups to sample for each prompt, each with env_runners.group_size responses; at least 2 "
        "(default: %(default)s)"
    )
    add("--groups", type=options.count, default=4, help=text)
    add("--json", action="store_true", help=options.JSON_HELP)
    probe.set_defaults(run=_probe)

    report = commands.add_parser(
        "report",
        help="write an HTML report on runs, evaluations and probes",
        **options.described(
            "Write one HTML page with the results of training runs, evaluations and probes. "
            "Give several folders to compare them on the same page.",
            example="lmrl report runs/demo runs/mine --out report.html",
        ),
    )
    text = "folders written by `lmrl train`, `lmrl eval` or `lmrl probe`, or folders that contain them"
    report.add_argument("folders", nargs="+", type=Path, metavar="DIR", help=text)
    report.add_argument("--out", type=Path, required=True, metavar="FILE.html", help="the file to write (required)")
    report.set_defaults(run=_report)


def _add_reuse_options(parser: argparse.ArgumentParser, what: str) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    default = f"(default: stop with an error if DIR holds a {what})"
    add("--resume", action="store_true", help=f"continue the {what} in DIR from the newest intact checkpoint {default}")
    add("--overwrite", action="store_true", help=f"delete the {what} in DIR and start again {default}")


def _train(arguments: argparse.Namespace) -> int:
    if not arguments.out and not arguments.dry_run:
        raise UserError("Name a folder for the run with --out DIR, or use --dry-run to only check the config.")
    if arguments.gpus and not arguments.dry_run:
        raise UserError("--gpus works only with --dry-run. A real run uses the GPUs that its config asks for.")
    if arguments.gpu_gb and not arguments.dry_run:
        logger.warning("--gpu-gb applies only to --dry-run. A real run uses the size of the GPUs that it finds.")
    if arguments.json and not arguments.dry_run:
        raise UserError("--json works only with --dry-run. A real run writes its metrics to metrics.jsonl.")
    with quick_imports():
        from lmrl.config.recipe import load_recipe

    run = {} if arguments.start_from is None else {"start_from": arguments.start_from}
    recipe = load_recipe(arguments.config, arguments.overrides, run=run)
    if arguments.dry_run:
        from lmrl.cli.dry_run import dry_run

        dry_run(recipe, arguments)
        return 0
    from lmrl.runs.launch import run_recipe
    from lmrl.runs.stopping import Interrupted

    show = partial(terminal.show, arguments.stdout)
    try:
        folder = run_recipe(recipe, arguments.out.absolute(), arguments.resume, arguments.overwrite, show)
    except Interrupted as stop:
        return _explain_interruption(stop)
    _show_outcome(folder, show)
    return 0


def _show_outcome(folder: "RunFolder", show: Callable[[str], None]) -> None:
    """Shows what a run has gained, and where its files are."""
    from lmrl.evaluation.comparison import compare_run
    from lmrl.evaluation.origin import name_set
    from lmrl.training import best_model

    for name, comparison in compare_run(folder.path).items():
        show(f"\n{describe(name, comparison, kinds=['gained'])}\n")
    show(f"Model: {folder.model}")
    best = best_model.kept_in(folder)
    if best:
        metric = name_set(best["metric"], [best.get("origin", {})])
        show(f"Best model: {folder.best} (iteration {best['iteration']}, {metric} {best['value']:.4g})")
        if best["iteration"] == 0:
            logger.warning("The best model is the one that the run started from: no later evaluation was better.")
    if folder.report.exists():
        show(f"Report: {folder.report}")
    show(f"Chat with the model: lmrl chat --model {shlex.quote(str(folder.model))}")


def _explain_interruption(stop: "Interrupted") -> int:
    """Says how to go on, and returns the exit status."""
    logger.warning(f"{stop} To continue, run the same command with --resume (and without --overwrite).")
    return 128 + stop.signal


def _sweep(arguments: argparse.Namespace) -> int:
    from lmrl.evaluation.origin import NotComparable
    from lmrl.report.runs import find_runs
    from lmrl.report.seeds import compare_arms
    from lmrl.runs.stopping import Interrupted
    from lmrl.runs.sweep import sweep
    from lmrl.storage.run_folder import RunFolder

    show = partial(terminal.show, arguments.stdout)
    path = arguments.out.absolute()
    try:
        failed = sweep(
            arguments.config,
            arguments.overrides,
            arguments.vary,
            arguments.seeds,
            path,
            arguments.resume,
            arguments.overwrite,
            show,
        )
    except Interrupted as stop:
        return _explain_interruption(stop)
    try:
        show(f"\n{describe_arms(compare_arms(find_runs([path])))}")
    except NotComparable as refusal:  # The runs themselves have succeeded.
        logger.warning(str(refusal))
    show(f"Report: {RunFolder(path).report}")
    if failed:
        raise RunError(f"{failed} of the runs have failed. Mend the cause, and run again with --resume.")
    return 0


def _probe(arguments: argparse.Namespace) -> None:
    from lmrl.config.recipe import load_recipe
    from lmrl.probe.run import run_probe
    from lmrl.report.tables import probe_tables

    if (arguments.out / "probe.jsonl").exists() and not arguments.overwrite:
        raise UserError(f"{arguments.out} already holds a probe. Choose another folder, or add --overwrite.")
    config = load_recipe(arguments.config, arguments.overrides).config
    summary = run_probe(config, arguments.out, arguments.prompts or config.prompts_per_batch, arguments.groups)
    if arguments.json:
        text = jsonl.line(summary).rstrip()
    else:
        text = "\n\n".join(map(table, probe_tables(summary)))
    print(text, file=arguments.stdout)


def _report(arguments: argparse.Namespace) -> None:
    from lmrl.report.page import write_report

    write_report(arguments.folders, arguments.out)
    print(f"Report: {arguments.out}", file=arguments.stdout)
