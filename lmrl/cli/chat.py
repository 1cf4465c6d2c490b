"""`lmrl chat`."""

import argparse
import contextlib
import os
import secrets
import sys
from collections.abc import Iterator

from lmrl.cli import options
from lmrl.errors import UserError, printable
from lmrl.errors.messages import logger
from lmrl.files.pictures import check_pictures


def add_commands(commands: "argparse._SubParsersAction") -> None:
    chat = commands.add_parser(
        "chat",
        help="chat with a model in the terminal",
        **options.described(
            "Chat with a model in the terminal. A model that lmrl trained uses the chat template and sampling settings "
            "of its training. Type /image FILE to add a picture to your next message, /new to start a new "
            "conversation, and /quit or Ctrl-D to exit.",
            example='lmrl chat --model runs/mine --prompt "What is 3 + 4?"',
        ),
    )
    add = chat.add_argument
    text = f"the model to chat with: {options.MODEL_HELP} (required)"
    add("--model", required=True, help=text)
    text = "send this one message, print the reply and exit (default: read messages from standard input)"
    add("--prompt", metavar="TEXT", help=text)
    text = "a picture to send with the first message; may be repeated (default: none)"
    add("--image", action="append", default=[], metavar="FILE", help=text)
    text = "a system message to start each conversation with (default: the one used in training, if any)"
    add("--system", metavar="TEXT", help=text)
    text = "cut each reply off after N tokens (default: the limit used in training, or else 1024)"
    add("--max-tokens", dest="max_response_tokens", type=options.count, metavar="N", help=text)
    text = (
        "the sampling temperature; 0 always picks the most likely token "
        "(default: the temperature used in training, or else 0.6)"
    )
    add("--temperature", type=options.non_negative, help=text)
    text = "end a reply as soon as it contains TEXT; may be repeated (default: the stop strings used in training)"
    add("--stop", action="append", metavar="TEXT", help=text)
    text = "the random seed; set it to get the same replies again (default: a new seed each time)"
    add("--seed", type=options.seed, help=text)
    options.add_precision(chat)
    options.add_model_options(chat)
    chat.set_defaults(run=_chat)


def _chat(arguments: argparse.Namespace) -> None:
    if arguments.prompt is not None and not arguments.prompt.strip():
        raise UserError("--prompt is empty.")
    images = list(arguments.image)
    if images:
        check_pictures(arguments.prompt or "", images, None)
    from lmrl.evaluation.conversation import open_conversation

    settings = {"seed": secrets.randbits(31)} | options.settings_from_flags(arguments)
    source = options.model_source(arguments, arguments.model)

    def show(text: str) -> None:
        print(printable(text.expandtabs(4)), end="", file=arguments.stdout, flush=True)

    with open_conversation(source, settings) as conversation:
        conversation.start_anew(arguments.system)
        for message in [arguments.prompt] if arguments.prompt else _typed_messages():
            if message == "/new":
                conversation.start_anew(arguments.system)
                continue
            try:
                if message.startswith("/image ") and not arguments.prompt:
                    images.append(_checked_picture(message.removeprefix("/image ")))
                    continue
                attached = images
                images = []
                is_cut_off = conversation.reply(message, attached, show)
            except UserError as error:
                if arguments.prompt:
                    raise
                logger.warning(str(error))
                continue
            show("\n")
            if is_cut_off:
                logger.warning("(The reply was cut off. --max-tokens allows a longer one.)")


def _checked_picture(typed: str) -> str:
    # A terminal quotes the name of a file that is dragged into it, or escapes its spaces.
    path = os.path.expanduser(typed.strip().strip("\"'").replace("\\ ", " "))
    check_pictures("", [path], None)
    return path


def _typed_messages() -> Iterator[str]:
    is_typed = sys.stdin.isatty()
    if is_typed:
        logger.warning("Type a message. /new starts another conversation, and /quit or Ctrl-D ends.")
    with contextlib.suppress(EOFError):
        while True:
            print("> " if is_typed else "", end="", file=sys.stderr, flush=True)
            message = input().strip()
            if message == "/quit":
                return
            if message:
                yield message
