"""Checks gradients, learning, memory and speed on one GPU. Each part prints its results as soon as it has them."""

import argparse
import contextlib
import os
import pkgutil
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks.gpu import PARTS, Setup

_ROOT = Path(__file__).parents[2]
_SLOWER_WHEN_TINY = 4
"""The time limits are for an H100, and a CPU may be busy."""


def run_here(name: str, setup: Setup) -> int:
    """Runs one part in this process, and returns the exit status."""
    import torch

    if torch.cuda.is_available():
        device = torch.cuda.get_device_name()
    elif setup.is_tiny:
        device = "a CPU"
    else:
        print("PyTorch finds no GPU. To rehearse on a CPU, add --tiny.")
        return 2
    print(f"On {device}, with torch {torch.__version__} and transformers {version('transformers')}.")
    failures = pkgutil.resolve_name(PARTS[name].function)(setup)
    for failure in failures:
        print(f"FAILED: {failure}")
    return 1 if failures else 0


def run_apart(name: str, setup: Setup, seconds: float) -> str:
    """Runs one part in a process of its own, so that a crash or a hang loses no other. Returns how it ended."""
    command = [sys.executable, "-u", "-m", "benchmarks.gpu", name, "--inside", str(setup.folder)]
    if setup.is_tiny:
        command.append("--tiny")
    process = psutil.Popen(command, cwd=_ROOT, env=os.environ | {"HF_HUB_OFFLINE": "1"})
    try:
        status = process.wait(seconds)
    except (psutil.TimeoutExpired, subprocess.TimeoutExpired):
        for each in [*process.children(recursive=True), process]:
            with contextlib.suppress(psutil.NoSuchProcess):
                each.kill()
        process.wait()
        return "ran out of time"
    return "failed" if status else "passed"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    text = f"any of {', '.join(PARTS)}, or size for the last two (default: all)"
    parser.add_argument("parts", nargs="*", metavar="PART", help=text)
    parser.add_argument("--tiny", action="store_true", help="run the same code with sizes that suit a CPU")
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.inside:
        return run_here(arguments.parts[0], Setup(arguments.inside, arguments.tiny))
    for name in arguments.parts:
        if name not in (*PARTS, "size"):
            parser.error(f"there is no part {name!r}")
    wanted = set(arguments.parts or PARTS)
    names = [name for name in PARTS if wanted & {name, name.partition("-")[0]}]

    # The parts that are chosen divide all the time among them.
    stretch = sum(part.seconds for part in PARTS.values()) / sum(PARTS[name].seconds for name in names)
    if arguments.tiny:
        stretch *= _SLOWER_WHEN_TINY
    began = deadline = time.monotonic()
    outcomes = {}
    with tempfile.TemporaryDirectory(prefix="lmrl-gpu-") as scratch:
        for name in names:
            print(f"\n== {name}", flush=True)
            started = time.monotonic()
            deadline += stretch * PARTS[name].seconds
            outcomes[name] = run_apart(name, Setup(Path(scratch), arguments.tiny), deadline - started)
            print(f"== {name} {outcomes[name]}, in {time.monotonic() - started:.0f} s", flush=True)
    summary = ", ".join(f"{name} {outcome}" for name, outcome in outcomes.items())
    print(f"\nIn {time.monotonic() - began:.0f} s: {summary}.")
    return 0 if set(outcomes.values()) == {"passed"} else 1


if __name__ == "__main__":
    sys.exit(main())
