"""`lmrl sft` and `lmrl export`."""

import argparse
from pathlib import Path

from lmrl import plugins
from lmrl.cli import options
from lmrl.cli.console import remark
from lmrl.types import Messages


def add_commands(commands: "argparse._SubParsersAction") -> None:
    sft = commands.add_parser("sft", help="supervised fine-tuning, as a start for `lmrl train`")
    add = sft.add_argument
    add("--model", required=True)
    add(
        "--data", required=True, metavar="FILE", help="rows with a problem and a response or solution, or conversations"
    )
    add("--epochs", type=options.count, default=1)
    add("--batch-size", type=options.count, default=32, help="examples in each step (default: 32)")
    add(
        "--lr",
        type=options.positive,
        default=1e-5,
        help="the peak, after a warm-up over 5%% of the run (default: 1e-5)",
    )
    add("--limit", type=options.count, help="only the first so many examples")
    add("--max-tokens", type=options.count, help="longer examples are reported and left out (default: the context)")
    add("--instruction", help="appended to each prompt")
    add("overrides", nargs="*", default=[], metavar="section.key=value", help="language_model, training, learners")
    add("--seed", type=options.seed, default=0)
    options.add_reader_options(sft, with_env_settings=False)
    options.add_model_options(sft)
    sft.set_defaults(run=_sft)

    export = commands.add_parser("export", help="a checkpoint as a Hugging Face folder")
    export.add_argument("checkpoint", type=Path, help="a checkpoint, or a run's folder for its newest")
    export.add_argument("--precision", choices=["float32", "bfloat16", "float16"], default="float32")
    export.add_argument("--adapter", action="store_true", help="the LoRA adapter alone, for peft")
    export.set_defaults(run=_export)

    for parser in (sft, export):
        parser.add_argument("--out", type=Path, required=True, metavar="DIR")
        parser.add_argument("--overwrite", action="store_true", help="replace the model that is in DIR")


def _check_out(arguments: argparse.Namespace) -> Path:
    from lmrl.storage import model_folder

    out: Path = arguments.out.absolute()
    model_folder.check(out, arguments.overwrite)
    out.parent.mkdir(parents=True, exist_ok=True)
    return out


def _instructed(messages: Messages, instruction: str) -> Messages:
    """After the first thing that the user says."""
    first = next((each for each in messages if each["role"] == "user"), messages[-1])
    return [each | {"content": f"{each['content']}\n\n{instruction}"} if each is first else each for each in messages]


def _sft(arguments: argparse.Namespace) -> None:
    out = _check_out(arguments)
    read = plugins.load("readers", "demonstrations")
    demonstrations = read(arguments.data, remark, **options.env_config(arguments))[: arguments.limit]
    if arguments.instruction:
        demonstrations = [(_instructed(chat, arguments.instruction), response) for chat, response in demonstrations]
    from lmrl.config.recipe import apply_overrides
    from lmrl.training.supervised import SupervisedConfig, fine_tune

    config = (
        SupervisedConfig()
        .language_model(arguments.model, **options.model_options(arguments))
        .debugging(seed=arguments.seed)
    )
    apply_overrides(config.training(lr=arguments.lr, prompts_per_batch=arguments.batch_size), arguments.overrides)
    fine_tune(config, demonstrations, arguments.epochs, arguments.max_tokens, out, remark, arguments.data)
    print(f"Model: {arguments.out}", file=arguments.stdout)


def _export(arguments: argparse.Namespace) -> None:
    out = _check_out(arguments)
    from lmrl.storage.export import export

    used = export(arguments.checkpoint.absolute(), out, arguments.precision, arguments.adapter, remark)
    print(f"Exported {used} to {arguments.out}", file=arguments.stdout)
