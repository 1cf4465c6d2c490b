"""The grader's process: a line of JSON in, a line of JSON out. It ends when its input closes."""

import contextlib
import json
import logging
import os
import resource
import signal
import sys

import psutil

from .verdict import judge


def main() -> None:
    options = json.loads(sys.argv[1])
    switches = {name: options[name] for name in ("require_boxed", "unmodified_verdict")}
    replies, sys.stdout = sys.stdout, sys.stderr
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's business.
    logging.disable(logging.WARNING)
    judge(["\\frac{1}{2}"], "\\boxed{0.5}", **switches)  # The first call builds the parser: not on anyone's deadline.
    with contextlib.suppress(ValueError, OSError):  # The parent watches the cap; this holds if the parent is gone.
        limit = psutil.Process().memory_info().vms + (2 * options["grader_memory_mb"] + 1024) * 2**20
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    print("ready", file=replies, flush=True)
    for line in sys.stdin:
        # The kernel ends the process when this alarm rings, even inside C code and with the parent gone.
        signal.setitimer(signal.ITIMER_REAL, options["grader_timeout_s"] + 1)
        try:
            golds, text, problem = json.loads(line)
            reply = judge(golds, text, problem=problem, **switches)
        except Exception:
            reply = {"grader_error": 1}
        signal.setitimer(signal.ITIMER_REAL, 0)
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    with contextlib.suppress(BrokenPipeError):
        main()
    os._exit(0)
