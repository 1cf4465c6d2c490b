"""Runs a benchmark in a process of its own, and watches the memory of all that it starts."""

import contextlib
import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import psutil


def run_apart(module: str, *arguments: object) -> Any:
    """What the module wrote to its last argument."""
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "out.json")
        command = [sys.executable, "-m", module, *map(str, arguments), str(out)]
        process = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=False)
        if process.returncode:
            raise RuntimeError(f"{module} {arguments} failed:\n{process.stdout[-3000:]}")
        return json.loads(out.read_text())


class Stepper:
    """A trainer in a process of its own, which takes a step only when asked, so that two can alternate."""

    def __init__(self, module: str, *arguments: object, folder: Path | None = None) -> None:
        self._log = tempfile.TemporaryFile("w+")  # noqa: SIM115
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self._log}
        # The processes that it starts must import the folder's code too.
        variables = os.environ | ({"PYTHONPATH": str(folder)} if folder else {})
        self._process = psutil.Popen(
            [sys.executable, "-m", module, *map(str, arguments)], text=True, cwd=folder, env=variables, **pipes
        )
        self.rows: list[dict[str, float]] = []
        self.peak_gb = 0.0
        self._answer()

    def step(self) -> dict[str, float]:
        print(file=self._process.stdin, flush=True)
        self.rows.append(self._answer())
        return self.rows[-1]

    def close(self) -> None:
        self._process.stdin.close()
        self._process.wait()

    def _answer(self) -> dict[str, float]:
        if line := self._process.stdout.readline():
            # Between steps, since reading the sizes stalls a process. The system knows the trainer's own peak.
            row = json.loads(line)
            others = _memory(self._process) - self._process.memory_info().rss
            self.peak_gb = max(self.peak_gb, row.pop("own_peak_gb") + others / 1e9)
            return row
        self._log.seek(0)
        raise RuntimeError(f"{self._process.args} failed:\n{self._log.read()[-3000:]}")


class Turns:
    """The trainer's end of a `Stepper`. All else that its process prints goes to standard error."""

    def __init__(self) -> None:
        self._out = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)

    def wait(self) -> None:
        sys.stdin.readline()

    def report(self, row: dict[str, float]) -> None:
        print(json.dumps(row | {"own_peak_gb": own_peak_gb()}), file=self._out, flush=True)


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
