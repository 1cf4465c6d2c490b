"""`lmrl train`, `lmrl probe` and `lmrl report`."""

import argparse
from pathlib import Path

from lmrl import jsonl, plugins
from lmrl.cli import options
from lmrl.cli.console import remark, table
from lmrl.errors import UserError


def add_commands(commands: "argparse._SubParsersAction") -> None:
    train = commands.add_parser("train", help="train a model under Ray Tune")
    options.add_config(train)
    train.add_argument("--out", type=Path, metavar="DIR", help="the run's folder")
    used = train.add_mutually_exclusive_group()
    used.add_argument("--resume", action="store_true", help="go on from the last whole checkpoint in DIR")
    used.add_argument("--overwrite", action="store_true", help="delete the run that is in DIR")
    train.add_argument("--dry-run", action="store_true", help="check everything but the weights; show the placement")
    train.add_argument("--gpus", type=options.count, help="with --dry-run: plan for a node with this many GPUs")
    train.add_argument(
        "--gpu-gb", type=options.positive, help="with --dry-run: of this size (default: this one's, or 80)"
    )
    train.add_argument("--json", action="store_true", help="with --dry-run: print the memory figures as JSON")
    train.set_defaults(run=_train)

    probe = commands.add_parser("probe", help="measure gradient variance under each baseline")
    options.add_config(probe)
    probe.add_argument("--out", type=Path, required=True, metavar="DIR")
    probe.add_argument("--overwrite", action="store_true", help="replace the probe that is in DIR")
    probe.add_argument("--prompts", type=options.count, help="default: training.prompts_per_batch")
    probe.add_argument("--groups", type=options.count, default=4, help="for each prompt; at least 2 (default: 4)")
    probe.add_argument("--json", action="store_true")
    probe.set_defaults(run=_probe)

    report = commands.add_parser("report", help="one HTML page about runs, evaluations and probes")
    report.add_argument("folders", nargs="+", type=Path, metavar="DIR")
    report.add_argument("--out", type=Path, required=True, metavar="FILE.html")
    report.set_defaults(run=_report)


def _train(arguments: argparse.Namespace) -> int:
    if not arguments.out and not arguments.dry_run:
        raise UserError("Say where the run goes with --out DIR.")
    if arguments.gpus and not arguments.dry_run:
        raise UserError("--gpus is for --dry-run. A real run uses the GPUs that its config asks for.")
    if arguments.json and not arguments.dry_run:
        raise UserError("--json is for --dry-run. A real run writes its figures to metrics.jsonl.")
    with plugins.quick_imports():
        from lmrl.config.recipe import load_recipe

    recipe = load_recipe(arguments.config, arguments.overrides, remark)
    if arguments.dry_run:
        from lmrl.cli import dry_run

        dry_run._run(recipe, arguments.gpus, arguments.gpu_gb, arguments.json, arguments.stdout)
        return 0
    from lmrl.cli.launch import launch

    def show(line: str) -> None:
        print(line, file=arguments.stdout, flush=True)

    return launch(recipe, arguments.out.absolute(), arguments.resume, arguments.overwrite, show, remark)


def _probe(arguments: argparse.Namespace) -> None:
    from lmrl.config.recipe import load_recipe
    from lmrl.probe.run import run_probe
    from lmrl.report.tables import probe_tables

    if (arguments.out / "probe.jsonl").exists() and not arguments.overwrite:
        raise UserError(f"{arguments.out} already holds a probe. Choose another folder, or add --overwrite.")
    config = load_recipe(arguments.config, arguments.overrides, remark).config
    summary = run_probe(config, arguments.out, arguments.prompts or config.prompts_per_batch, arguments.groups, remark)
    text = jsonl.line(summary).rstrip() if arguments.json else "\n\n".join(map(table, probe_tables(summary)))
    print(text, file=arguments.stdout)


def _report(arguments: argparse.Namespace) -> None:
    from lmrl.report.page import write_report

    write_report(arguments.folders, arguments.out)
    print(f"Report: {arguments.out}", file=arguments.stdout)
