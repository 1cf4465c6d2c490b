"""`lmrl chat`."""

import argparse
import contextlib
import secrets
import sys
from collections.abc import Iterator

from lmrl.cli import options
from lmrl.cli.console import remark
from lmrl.errors import UserError, printable


def add_commands(commands: "argparse._SubParsersAction") -> None:
    chat = commands.add_parser("chat", help="talk to a model, prompted as it was in training")
    add = chat.add_argument
    add("--model", required=True, help="a model, an adapter, a checkpoint, or a run's folder for its newest")
    add("--prompt", metavar="TEXT", help="print one reply to this, and exit")
    add("--system", metavar="TEXT", help="a system message")
    add("--max-tokens", type=options.count, metavar="N", help="of each reply (default: as in training, or 1024)")
    add("--temperature", type=options.non_negative, help="0 is greedy (default: as in training, or 0.6)")
    add("--stop", action="append", metavar="TEXT", help="a reply also ends with this (default: as in training)")
    add("--seed", type=options.seed, help="makes the replies repeatable")
    add("--precision", choices=["auto", "float32", "bfloat16"], default="auto")
    options.add_model_options(chat)
    chat.set_defaults(run=_chat)


def _chat(arguments: argparse.Namespace) -> None:
    if arguments.prompt is not None and not arguments.prompt.strip():
        raise UserError("--prompt is empty.")
    from lmrl.evaluation._conversation import opened_conversation

    given = {"max_response_tokens": arguments.max_tokens, "temperature": arguments.temperature, "stop": arguments.stop}
    given = options.model_options(arguments) | {key: value for key, value in given.items() if value is not None}
    seed = secrets.randbits(31) if arguments.seed is None else arguments.seed

    def show(text: str) -> None:
        print(printable(text.expandtabs(4)), end="", file=arguments.stdout, flush=True)

    with opened_conversation(arguments.model, given, arguments.precision, seed, remark) as conversation:
        for message in [arguments.prompt] if arguments.prompt else _typed_messages():
            if message == "/new":
                conversation.messages.clear()
                continue
            if arguments.system and not conversation.messages:
                conversation.messages.append({"role": "system", "content": arguments.system})
            try:
                is_cut_off = conversation.reply(message, show)
            except UserError as error:
                if arguments.prompt:
                    raise
                remark(str(error))
                continue
            show("\n")
            if is_cut_off:
                remark("(The reply was cut off. --max-tokens allows a longer one.)")


def _typed_messages() -> Iterator[str]:
    is_typed = sys.stdin.isatty()
    if is_typed:
        remark("Type a message. /new starts another conversation, and /quit or Ctrl-D ends.")
    with contextlib.suppress(EOFError):
        while True:
            print("> " if is_typed else "", end="", file=sys.stderr, flush=True)
            message = input().strip()
            if message == "/quit":
                return
            if message:
                yield message
