"""`lmrl serve`."""

import argparse
import signal

from lmrl.cli import options


def add_commands(commands: "argparse._SubParsersAction") -> None:
    serve = commands.add_parser(
        "serve",
        help="answer OpenAI's chat API with a model, on this machine",
        **options.described(
            "Answer OpenAI's chat API under /v1, on loopback, as lmrl answers an agent in training. Any API key and "
            "model name are accepted. The address is printed once the model is loaded. Ctrl-C stops the server.",
            example="lmrl serve --model runs/agent --port 8000",
        ),
    )
    add = serve.add_argument
    add("--model", required=True, help=f"the model to serve: {options.MODEL_HELP} (required)")
    text = "the port to listen on; 0 takes any free one (default: %(default)s)"
    add("--port", type=options.port, default=8000, help=text)
    text = "the temperature for requests that name none (default: the temperature used in training, or else 0.6)"
    add("--temperature", type=options.non_negative, help=text)
    text = "the longest reply, for requests that name no limit (default: the limit used in training, or else 1024)"
    add("--max-tokens", dest="max_response_tokens", type=options.count, metavar="N", help=text)
    text = "a prompt and its reply together may have this many tokens more than --max-tokens (default: 4096)"
    add("--max-prompt-tokens", type=options.count, metavar="N", help=text)
    options.add_engine(serve)
    options.add_precision(serve)
    options.add_model_options(serve)
    serve.set_defaults(run=_serve)


def _serve(arguments: argparse.Namespace) -> None:
    from lmrl.evaluation.serving import serve

    def announce(address: str) -> None:
        print(address, file=arguments.stdout, flush=True)

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that a checkpoint's temporary files are removed.
    source = options.model_source(arguments, arguments.model)
    serve(source, options.settings_from_flags(arguments), arguments.port, announce)
