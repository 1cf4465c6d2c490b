"""Options that several commands share."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from lmrl import _secrets
from lmrl.config import yaml_text
from lmrl.config.settings import FRACTION, MAPPING, NON_NEGATIVE, POSITIVE, Rule, whole
from lmrl.errors import UserError
from lmrl.paths import template_text

if TYPE_CHECKING:
    from lmrl.config.tasks import Task
    from lmrl.sampling.engines.base import EngineSettings

MATH_ENV = "lmrl/Math-v0"
_READER_OPTIONS = {
    "subset": "of a hub data set or a folder",
    "split": "of a hub data set or a folder",
    "problem_column": "where it is not recognised; passage+question joins two",
    "answer_column": "where it is not recognised",
    "response_column": "where it is not recognised",
    "choices_column": "where it is not recognised",
    "choice_golds": "what a multiple-choice file's golds are: letter, text, index0 or index1",
    "encoding": "of a text file that is neither Unicode nor Windows-1252",
    "decimal": "the decimal mark in a table's golds, '.' or ','",
}


def _number(kind: type, rule: Rule) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        value = kind(text)
        if not rule.holds(value):
            raise argparse.ArgumentTypeError(f"must be {rule.expected}, not {text}")
        return value

    return number


count, seed, positive = _number(int, whole(1)), _number(int, whole(0, 2**31 - 1)), _number(float, POSITIVE)
non_negative = _number(float, NON_NEGATIVE)


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="a YAML file or a shipped recipe's name")
    parser.add_argument("overrides", nargs="*", default=[], metavar="section.key=value")


def add_reader_options(parser: argparse.ArgumentParser, with_env_settings: bool = True) -> None:
    group = parser.add_argument_group("reading the data")
    for name, description in _READER_OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", help=description)
    group.add_argument("--data-revision", help="a branch, tag or commit of a data set on the hub")
    if with_env_settings:
        text = "any other env_config setting, such as require_boxed=true"
        group.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=text)


def env_config(arguments: argparse.Namespace) -> dict[str, Any]:
    config = {name: getattr(arguments, name) for name in _READER_OPTIONS if getattr(arguments, name) is not None}
    if getattr(arguments, "data_revision", None):
        config["revision"] = arguments.data_revision
    for assignment in getattr(arguments, "set", ()):
        key, equals, text = assignment.partition("=")
        if not equals:
            raise UserError(f"--set takes KEY=VALUE, unlike {assignment!r}.")
        _secrets.note({key: text})
        config[key] = yaml_text.parse(text, f"--set {key}")
    return config


def add_sampling_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sampling").add_argument
    add("--temperature", type=non_negative, default=0.6, help="0 is greedy (default: 0.6)")
    add("--top-p", type=_number(float, FRACTION), default=1.0)
    text = "or less, where the model's context ends (default: 32768)"
    add("--max-response-tokens", "--max-tokens", type=count, default=32768, help=text)
    add("--max-prompt-tokens", type=count, default=4096)
    add("--limit", type=count, help="only the first so many problems")
    add("--seed", type=seed, default=0)
    add("--engine", choices=["auto", "vllm", "transformers"], default="auto")
    add("--precision", choices=["auto", "float32", "bfloat16"], default="auto")
    add("--no-patches", action="store_true", help="turn off the optional patches of vLLM and the allocator")
    add("--max-concurrent-responses", type=count, default=256)
    add("--tensor-parallel-size", type=count, default=1)
    add("--max-turns", type=count, default=1, help="above 1, the environment may answer and go on")
    add("--max-turn-tokens", type=count)
    add("--stop", action="append", default=[], metavar="TEXT", help="a response also ends with this; may be repeated")
    add_model_options(parser)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model (a checkpoint brings its own)").add_argument
    add("--revision", help="a branch, tag or commit on the hub")
    add("--trust-remote-code", action="store_true", default=None, help="run the code that comes with the model")
    add("--chat-template", type=template_text, help="a Jinja template, a file that holds one, or none")
    add("--chat-template-kwargs", metavar="MAPPING", help="such as '{enable_thinking: false}'")


def model_options(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, name, None) for name in ("revision", "trust_remote_code", "chat_template")}
    if text := getattr(arguments, "chat_template_kwargs", None):
        given["chat_template_kwargs"] = yaml_text.parse(text, "--chat-template-kwargs")
        MAPPING.check("--chat-template-kwargs", given["chat_template_kwargs"])
    return {name: value for name, value in given.items() if value is not None}


def task(arguments: argparse.Namespace, name: str, env: str, config: dict[str, Any], samples: int) -> "Task":
    from lmrl.config.tasks import Task

    a = arguments
    ending = {key: getattr(a, key) for key in ("max_turns", "max_turn_tokens") if hasattr(a, key)}
    ending["stop"] = tuple(filter(None, getattr(a, "stop", ())))
    return Task(name, env, config, samples, a.temperature, a.top_p, a.max_response_tokens, a.seed, a.limit, **ending)


def engine_settings(arguments: argparse.Namespace, model: str) -> "EngineSettings":
    from lmrl.models.hardware import default_device
    from lmrl.sampling.engines.base import EngineSettings, choose_engine

    a = arguments
    sizes = a.max_prompt_tokens, a.max_concurrent_responses, a.tensor_parallel_size
    return EngineSettings(
        choose_engine(a.engine),
        model,
        a.precision,
        default_device().type,
        *sizes,
        model_options=model_options(a),
        patches=not getattr(a, "no_patches", False),
    )
