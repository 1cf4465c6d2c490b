"""`lmrl sft` and `lmrl export`."""

import argparse
from pathlib import Path

from lmrl import plugins
from lmrl.cli import options
from lmrl.types import Messages


def add_commands(commands: "argparse._SubParsersAction") -> None:
    sft = commands.add_parser(
        "sft",
        help="fine-tune a model on example responses",
        **options.described(
            "Run supervised fine-tuning (SFT) on example responses, and save the result as a Hugging Face model "
            "folder. Use it to prepare a starting model for `lmrl train`.",
            example="lmrl sft --model Qwen/Qwen2.5-0.5B --data solutions.jsonl --out runs/sft",
        ),
    )
    add = sft.add_argument
    add("--model", required=True, help=f"the model to start from: {options.MODEL_HELP} (required)")
    text = (
        f"the examples: {options.DATA_HELP}; each row holds a problem with a response or solution, or a "
        "conversation (required)"
    )
    add("--data", required=True, metavar="FILE", help=text)
    add("--epochs", type=options.count, default=1, help="the number of passes over the examples (default: %(default)s)")
    text = "the number of examples in each optimizer step (default: %(default)s)"
    add("--batch-size", type=options.count, default=32, help=text)
    text = (
        "the peak learning rate; the rate rises to it over the first 5%% of training, then falls to a tenth of it "
        "(default: 1e-5, or 1e-4 with LoRA)"
    )
    add("--lr", type=options.positive, help=text)
    add("--limit", type=options.count, help="use only the first LIMIT examples (default: all)")
    text = (
        "leave out any example whose prompt and response together have more tokens than this "
        "(default: the model's context length)"
    )
    add("--max-tokens", type=options.count, help=text)
    add("--instruction", help="text to append to the first user message of each example (default: none)")
    text = (
        "settings from the config sections language_model, training and learners, such as "
        "language_model.lora_rank=16 (default: none)"
    )
    add("overrides", nargs="*", default=[], metavar="section.key=value", help=text)
    add("--seed", type=options.seed, default=0, help="the random seed (default: %(default)s)")
    options.add_reader_options(sft, with_env_settings=False)
    options.add_model_options(sft)
    sft.set_defaults(run=_sft)

    export = commands.add_parser(
        "export",
        help="convert a checkpoint to a Hugging Face model folder",
        **options.described(
            "Convert a training checkpoint to a Hugging Face model folder, which transformers and vLLM can load.",
            example="lmrl export runs/mine --out exported",
        ),
    )
    text = "a checkpoint folder, or a run folder to export its newest intact checkpoint"
    export.add_argument("checkpoint", type=Path, help=text)
    text = "the number format of the saved weights (default: auto, the one in which the run has sampled)"
    export.add_argument("--precision", choices=["auto", "float32", "bfloat16", "float16"], default="auto", help=text)
    text = "save only the LoRA adapter, in peft's format (default: save the whole model, with any adapter merged in)"
    export.add_argument("--adapter", action="store_true", help=text)
    text = "allow the Python code that comes with the model to run (default: not allowed)"
    export.add_argument("--trust-remote-code", action="store_true", help=text)
    export.set_defaults(run=_export)

    for parser in (sft, export):
        text = "the folder to save the model in (required)"
        parser.add_argument("--out", type=Path, required=True, metavar="DIR", help=text)
        text = "replace a model that lmrl saved in DIR earlier (default: stop with an error)"
        parser.add_argument("--overwrite", action="store_true", help=text)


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
    demonstrations = read(arguments.data, **options.env_config(arguments))[: arguments.limit]
    if arguments.instruction:
        demonstrations = [(_instructed(chat, arguments.instruction), response) for chat, response in demonstrations]
    from lmrl.config.recipe import apply_overrides
    from lmrl.training.supervised import SupervisedConfig, fine_tune

    config = SupervisedConfig().with_changes(**options.settings_from_flags(arguments)).language_model(arguments.model)
    apply_overrides(config.training(lr=arguments.lr, prompts_per_batch=arguments.batch_size), arguments.overrides)
    fine_tune(config, demonstrations, arguments.epochs, arguments.max_tokens, out, arguments.data)
    print(f"Model: {arguments.out}", file=arguments.stdout)


def _export(arguments: argparse.Namespace) -> None:
    out = _check_out(arguments)
    from lmrl.storage.export import export

    used = export(
        arguments.checkpoint.absolute(), out, arguments.precision, arguments.adapter, arguments.trust_remote_code
    )
    print(f"Exported {used} to {arguments.out}", file=arguments.stdout)
