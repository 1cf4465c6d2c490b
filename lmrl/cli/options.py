"""Options that several commands share."""

import argparse
import textwrap
from collections.abc import Callable
from typing import Any

from lmrl.config import yaml_text
from lmrl.config.settings import FRACTION, MAPPING, NON_NEGATIVE, POSITIVE, Rule, whole
from lmrl.env_api.factory import MATH_ENV
from lmrl.errors import UserError, refuse_secrets
from lmrl.files.paths import template_text
from lmrl.types import PROMPT_SETTINGS, ModelSource

_READER_OPTIONS = {
    "subset": "the subset to read from a hub data set or a folder, or the sheet to read from an Excel file "
    "(default: none is selected)",
    "split": "the split to read from a hub data set or a folder, such as train or test (needed if there are several)",
    "problem_column": "the column that holds the problem; write passage+question to join two columns "
    "(default: detected)",
    "answer_column": "the column that holds the gold (correct) answer; a dot selects a nested field, as in "
    "reward_model.ground_truth (default: detected)",
    "response_column": "the column that holds the responses, for `lmrl score` and `lmrl sft` (default: detected)",
    "choices_column": "the column that holds the choices of a multiple-choice problem, or false (default: detected)",
    "image_column": "the column that holds the pictures, or false (default: image or images)",
    "choice_golds": "how a multiple-choice file gives its gold answers: letter, text, index0 (counted from 0) or "
    "index1 (counted from 1) (default: detected)",
    "list_golds": "whether a gold that is a list is one answer or alternatives (default: a list of numbers is one)",
    "encoding": "the encoding of a text file, such as cp1251 (default: UTF-8)",
    "decimal": "the decimal mark in the gold answers, '.' or ','; with ',' the answer 1,5 is read as 1.5 "
    "(default: answers are kept as written)",
}
DATA_HELP = "a data file, a folder, a glob pattern or the id of a data set on the Hugging Face hub"
ENV_HELP = (
    "the environment that poses the problems and grades the responses, or a run whose environment to use "
    f"(default: that of the model's run, or else {MATH_ENV})"
)
JSON_HELP = "print the result as JSON (default: print it as text)"
MODEL_HELP = "a hub id, a model folder, an adapter, a checkpoint, or a run folder for its newest checkpoint"
_FLAGS_FOR_SETTINGS = (
    *("revision", "trust_remote_code", *PROMPT_SETTINGS, "precision", "engine", "patches"),
    *("temperature", "top_p", "max_response_tokens", "max_prompt_tokens", "stop", "max_turns", "max_turn_tokens"),
    *("max_concurrent_responses", "tensor_parallel_size", "seed", "on_env_error"),
)


def described(description: str, example: str) -> dict[str, Any]:
    """The arguments that give a parser its description and an example command.

    argparse would join the example's lines, so its wrapping is turned off and the description is wrapped here.
    """
    return {
        "description": textwrap.fill(description, width=78, break_on_hyphens=False),
        "epilog": f"example:\n  {example}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }


def _number(kind: type, rule: Rule) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        value = kind(text)
        if not rule.holds(value):
            raise argparse.ArgumentTypeError(f"must be {rule.expected}, not {text}")
        return value

    return number


count = _number(int, whole(1))
seed = _number(int, whole(0, 2**31 - 1))
port = _number(int, whole(0, 65535))
positive = _number(float, POSITIVE)
non_negative = _number(float, NON_NEGATIVE)


def add_config(parser: argparse.ArgumentParser) -> None:
    text = "a YAML config file, or the name of a recipe that comes with lmrl, such as word_problems"
    parser.add_argument("config", metavar="CONFIG", help=text)
    text = "settings that override the config, such as training.lr=3e-6 (default: none)"
    parser.add_argument("overrides", nargs="*", default=[], metavar="section.key=value", help=text)


def add_output_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--json", action="store_true", help=JSON_HELP)
    text = "print only a table for a paper, with a row for each model and pass@k in percent (default: print text)"
    add("--format", choices=["markdown", "latex", "csv"], help=text)


def add_reader_options(parser: argparse.ArgumentParser, with_env_settings: bool = True) -> None:
    group = parser.add_argument_group("reading the data")
    for name, description in _READER_OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", help=description)
    text = "the branch, tag or commit of a data set on the hub (default: its main branch)"
    group.add_argument("--data-revision", help=text)
    if with_env_settings:
        text = "set any other env_config setting, such as require_boxed=true; may be repeated (default: none)"
        group.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=text)


def env_config(arguments: argparse.Namespace) -> dict[str, Any]:
    config = {name: getattr(arguments, name) for name in _READER_OPTIONS if getattr(arguments, name) is not None}
    for name in ("choices_column", "image_column"):
        if config.get(name) == "false":
            config[name] = False
    if getattr(arguments, "data_revision", None):
        config["revision"] = arguments.data_revision
    for assignment in getattr(arguments, "set", ()):
        key, equals, text = assignment.partition("=")
        if not equals:
            raise UserError(f"--set takes KEY=VALUE, not {assignment!r}.")
        config[key] = yaml_text.parse(text, f"--set {key}")
    refuse_secrets(config)
    return config


def add_sampling_options(parser: argparse.ArgumentParser) -> None:
    """Adds flags for some of a config's settings. One that is not given leaves its setting as it is."""
    group = parser.add_argument_group("sampling")
    add = group.add_argument
    text = "the sampling temperature; 0 always picks the most likely token (default: 0.6)"
    add("--temperature", type=non_negative, help=text)
    text = "sample only from the most likely tokens whose probabilities add up to this (default: 1.0)"
    add("--top-p", type=_number(float, FRACTION), help=text)
    text = "cut a response off after this many tokens, or earlier if the model's context is full (default: %(default)s)"
    add("--max-response-tokens", type=count, default=32768, help=text)
    text = "the most tokens in a prompt; `eval` refuses a longer one, and `filter` drops it (default: 4096)"
    add("--max-prompt-tokens", type=count, help=text)
    text = "use only the first LIMIT problems; needed if the environment generates problems without end (default: all)"
    add("--limit", type=count, help=text)
    add("--seed", type=seed, help="the random seed (default: 0)")
    add_engine(group)
    text = "turn off lmrl's optional patches to vLLM and the memory allocator (default: they are on)"
    add("--no-patches", dest="patches", action="store_false", default=None, help=text)
    text = "the largest number of responses to generate at the same time (default: 256)"
    add("--max-concurrent-responses", type=count, help=text)
    text = "the number of GPUs to split the model across; vLLM only (default: 1)"
    add("--tensor-parallel-size", type=count, help=text)
    text = (
        "the largest number of model turns in an episode; above 1, the environment can reply to the model, and "
        "--max-response-tokens limits the whole episode (default: as in the run, or else 1)"
    )
    add("--max-turns", type=count, help=text)
    text = "cut a single turn off after this many tokens; the episode continues (default: as in the run, or else none)"
    add("--max-turn-tokens", type=count, help=text)
    text = "end a response as soon as it contains TEXT; may be repeated (default: those used in training)"
    add("--stop", action="append", metavar="TEXT", help=text)
    add_precision(parser)
    add_model_options(parser)


def add_engine(parser: "argparse._ActionsContainer") -> None:
    text = "the library that generates the responses; auto is vllm if it is installed (default: auto)"
    parser.add_argument("--engine", choices=["auto", "vllm", "transformers"], help=text)


def add_precision(parser: argparse.ArgumentParser) -> None:
    text = (
        "the number format that the model computes in; auto is bfloat16 if the hardware supports it, and float32 "
        "otherwise (default: auto)"
    )
    parser.add_argument("--precision", choices=["auto", "float32", "bfloat16"], help=text)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("loading the model (one that lmrl has trained keeps its prompting)").add_argument
    add("--revision", help="the branch, tag or commit of a model on the hub (default: its main branch)")
    text = "allow the Python code that comes with the model, or with another's run, to run (default: not allowed)"
    add("--trust-remote-code", action="store_true", default=None, help=text)
    text = (
        "the chat template: Jinja text, a file that holds it, or `none` to give the model the plain prompt "
        "(default: the model's own template)"
    )
    add("--chat-template", type=template_text, help=text)
    text = "variables for the chat template, in YAML, such as '{enable_thinking: false}' (default: none)"
    add("--chat-template-kwargs", metavar="MAPPING", help=text)
    text = "arguments for the image processor, in YAML, such as '{do_image_splitting: false}' (default: none)"
    add("--processor-kwargs", metavar="MAPPING", help=text)


def settings_from_flags(arguments: argparse.Namespace) -> dict[str, Any]:
    """Returns the settings that the user has given as flags, by their attributes in a config."""
    given: dict[str, Any] = {name: getattr(arguments, name, None) for name in _FLAGS_FOR_SETTINGS}
    for name in ("chat_template_kwargs", "processor_kwargs"):
        if given[name] is not None:
            flag = f"--{name.replace('_', '-')}"
            given[name] = yaml_text.parse(given[name], flag)
            MAPPING.check(flag, given[name])
    if given["stop"] is not None:
        given["stop"] = [text for text in given["stop"] if text]
    return {name: value for name, value in given.items() if value is not None}


def model_source(arguments: argparse.Namespace, model: str) -> ModelSource:
    """Returns a model that the user has named, with the flags that say how to load and prompt it."""
    return ModelSource.of(settings_from_flags(arguments) | {"path": model})


def evaluation_set(arguments: argparse.Namespace, data: str | None, samples: int) -> dict[str, Any]:
    """Returns the entry of `evaluation.sets` for this file, as the flags describe it."""
    entry: dict[str, Any] = {"env_config": env_config(arguments), "samples": samples}
    if data:
        entry["data"] = data
    if arguments.limit:
        entry["problems"] = arguments.limit
    return entry
