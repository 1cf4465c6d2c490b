"""Runs a benchmark in a process of its own, and watches the memory of all that it starts."""

import contextlib
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil


def run_measured(module: str, *arguments: object) -> tuple[Any, float]:
    """What the module wrote to its last argument, and the peak of the summed proportional set size, in GB."""
    with tempfile.TemporaryDirectory() as scratch:
        out, log = Path(scratch, "out.json"), Path(scratch, "log")
        with log.open("w") as file:
            command = [sys.executable, "-m", module, *map(str, arguments), str(out)]
            process = psutil.Popen(command, stdout=file, stderr=subprocess.STDOUT)
            peak = 0
            while process.poll() is None:
                peak = max(peak, _memory(process))
                time.sleep(1)  # Reading the sizes takes processor time from what is measured.
        if process.returncode:
            raise RuntimeError(f"{module} {arguments} failed:\n{log.read_text()[-3000:]}")
        return json.loads(out.read_text()), peak / 1e9


def own_peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def _memory(root: psutil.Process) -> int:
    total = 0
    with contextlib.suppress(psutil.Error):
        for process in [root, *root.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                info = process.memory_full_info()
                total += getattr(info, "pss", info.uss)
    return total
