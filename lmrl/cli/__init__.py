"""The `lmrl` command. Each subcommand imports torch and Ray only when it runs, so that `--help` is quick."""

import argparse
import contextlib
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version

from lmrl.cli import audit, chat, compare, data, evaluate, models, options, runs, serve
from lmrl.errors import RunError, UserError, notes_of
from lmrl.files import terminal
from lmrl.files.paths import refuse_remote


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lmrl",
        **options.described(
            "lmrl trains language models with on-policy reinforcement learning. "
            "Run `lmrl COMMAND --help` for the options of a command.",
            example="lmrl train word_problems --out runs/demo",
        ),
    )
    parser.add_argument("--version", action="version", version=f"lmrl {version('lmrl')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", help="the command to run")
    for module in (runs, audit, evaluate, compare, data, models, chat, serve):
        module.add_commands(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    arguments, rest = parser.parse_known_args(argv)
    if rest and (not hasattr(arguments, "overrides") or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if rest:
        arguments.overrides += rest  # Overrides may also follow the options.
    _quieten_libraries()
    arguments.stdout = sys.stdout
    try:
        refuse_remote(getattr(arguments, "out", ""))
        # Only results go to standard output, whatever libraries and environments print.
        with contextlib.redirect_stdout(sys.stderr), terminal.printing_messages():
            return arguments.run(arguments) or 0
    except (UserError, RunError) as error:
        terminal.show(sys.stderr, f"lmrl: {error}\n{notes_of(error)}".rstrip())
        return 2 if isinstance(error, UserError) else 1
    except KeyboardInterrupt:
        terminal.show(sys.stderr, "lmrl: interrupted.")
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), arguments.stdout.fileno())
        return 0
    except OSError as error:
        if not error.filename:
            raise
        terminal.show(sys.stderr, f"lmrl: {error.filename}: {error.strerror}.")
        return 2


def _quieten_libraries() -> None:
    os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    os.environ.setdefault("TQDM_DISABLE", "1")
    for category in (FutureWarning, DeprecationWarning):
        warnings.filterwarnings("ignore", category=category)
    logging.getLogger("ray._common.deprecation").setLevel(logging.ERROR)
