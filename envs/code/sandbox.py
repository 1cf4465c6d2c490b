"""Starts `inside.py` in bubblewrap, with no network, none of the user's files or variables, and limits."""

import contextlib
import importlib.util
import json
import math
import os
import secrets
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from lmrl import UserError
from lmrl.errors import ToolFailure

from .inside import MAX_BYTES

_SCRIPT = str(Path(__file__).with_name("inside.py"))
_PYTHON = os.path.realpath(sys.executable)
_LIBRARIES = ["/lib", "/lib64", "/usr/lib", "/usr/lib64", "/etc/ld.so.cache", f"{sys.base_prefix}/lib"]
_VARIABLES = {"PYTHONHASHSEED": "0", "PYTHONUTF8": "1", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
_PROCESSES, _START_SECONDS = 8, 30
_REMEDY = (
    "Install bubblewrap, from Debian or conda-forge. Docker blocks it unless the container has --privileged, and "
    "Ubuntu 24.04 unless an AppArmor profile allows it. To let the model's code run with all your rights, set "
    "`sandbox: false`."
)


class SandboxError(ToolFailure):
    """The sandbox or the tests have failed, which says nothing about the program."""


class Sandbox:
    """Gives each run new processes. Creating one raises if that does not work on this machine."""

    def __init__(self, timeout_s: float, memory_mb: int, packages: Sequence[str], is_on: bool = True) -> None:
        self._timeout_s, self._memory_mb, self._is_on = timeout_s, memory_mb, is_on
        self._packages = [folder for name in packages for folder in _folders_of(name)]
        if is_on and not shutil.which("bwrap"):
            raise UserError(f"Running a model's code needs the program `bwrap`, which is not installed. {_REMEDY}")
        # Early releases of bubblewrap cannot limit a folder's size, so there a program can write no file.
        self._has_tmp = is_on and b"--size" in subprocess.run(["bwrap", "--help"], capture_output=True).stdout
        try:
            self.output_of("")
        except SandboxError as error:
            raise UserError(f"{error} {_REMEDY}") from None

    def verdict(self, job: dict[str, Any]) -> str:
        """Runs a program against its tests, and returns "passed" or the cause of its failure."""
        with contextlib.ExitStack() as stack:
            program = stack.enter_context(self._started("serve"))
            assert program.stdin and program.stdout
            tests = stack.enter_context(self._started("check", program.stdout.fileno(), program.stdin.fileno()))
            program.stdin.close()
            program.stdout.close()
            try:
                text = json.dumps(job | {"timeout_s": self._timeout_s}).encode()
                output, errors = tests.communicate(text, self._timeout_s + _START_SECONDS)
            except subprocess.TimeoutExpired:
                raise SandboxError("The tests' sandbox did not answer.") from None
        rule, message = json.loads(output) if output else ("failure", f"The tests' sandbox failed: {_last(errors)}")
        if rule == "failure":
            raise SandboxError(message)
        return rule

    def output_of(self, code: str) -> str:
        """What the code prints, with any error that ends it."""
        with tempfile.TemporaryFile() as file, self._started("tool", stdout=file) as process:
            seconds, end = self._timeout_s if code else _START_SECONDS, ""
            try:
                _, errors = process.communicate(code.encode(errors="replace"), seconds)
            except subprocess.TimeoutExpired:
                errors, end = b"it took too long", f"\nTimeoutError: the code ran for over {seconds:g} s"
            file.seek(0)
            if not file.readline():
                raise SandboxError(f"The sandbox did not start: {_last(errors)}.")
            return (file.read().decode(errors="replace") + end).strip()

    @contextlib.contextmanager
    def _started(self, role: str, *descriptors: int, stdout: Any = subprocess.PIPE) -> Iterator[subprocess.Popen]:
        limits = {"RLIMIT_AS": self._memory_mb * 2**20, "RLIMIT_CPU": math.ceil(self._timeout_s) + _START_SECONDS}
        limits |= {"RLIMIT_FSIZE": MAX_BYTES, "RLIMIT_CORE": 0, "RLIMIT_NOFILE": 64}
        path = sorted({str(Path(folder).parent) for folder in self._packages})
        settings: dict[str, Any] = {"limits": limits, "path": path, "user": None}
        if self._is_on:
            limits["RLIMIT_NPROC"] = _PROCESSES
            settings["user"] = 20_000 + secrets.randbelow(40_000) if os.geteuid() == 0 else None
        command = [_PYTHON, "-SsPB", "/inside.py" if self._is_on else _SCRIPT, role, json.dumps(settings)]
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            process = subprocess.Popen(
                [*(self._bubblewrap() if self._is_on else ()), *command, *map(str, descriptors)],
                stdin=subprocess.PIPE,
                stdout=stdout,
                stderr=subprocess.PIPE,
                pass_fds=descriptors,
                cwd=scratch,
                env=_VARIABLES,
                start_new_session=True,
            )
            with contextlib.suppress(BrokenPipeError), process:
                try:
                    yield process
                finally:
                    with contextlib.suppress(ProcessLookupError):
                        os.killpg(process.pid, signal.SIGKILL)

    def _bubblewrap(self) -> list[str]:
        command = [str(shutil.which("bwrap")), "--die-with-parent", "--unshare-pid", "--unshare-net", "--unshare-ipc"]
        if os.geteuid() == 0:  # `inside.py` gives these up at once, by becoming a user of its own.
            command += ["--cap-drop", "ALL", "--cap-add", "CAP_SETUID", "--cap-add", "CAP_SETGID"]
        else:
            command += ["--unshare-user"]
        if self._has_tmp:
            command += ["--perms", "1777", "--size", str(4 * MAX_BYTES), "--tmpfs", "/tmp"]
        for path in [*_LIBRARIES, _PYTHON]:
            command += _read_only(path)
        # Installed packages may hold data sets, and so the expected values.
        for path in {sysconfig.get_path("purelib", vars={"base": sys.base_prefix}), "/usr/lib/python3/dist-packages"}:
            if os.path.isdir(path) and path.startswith(tuple(_LIBRARIES)):
                command += ["--tmpfs", path]
        for path in self._packages:
            command += _read_only(path)
        command += ["--ro-bind", _SCRIPT, "/inside.py", "--dev", "/dev", "--remount-ro", "/dev", "--remount-ro", "/"]
        return [*command, "--unshare-uts", "--chdir", "/tmp" if self._has_tmp else "/"]


def python_tool(
    timeout_s: float = 5, memory_mb: int = 1024, packages: Sequence[str] = ("numpy",), sandbox: bool = True
) -> Callable[[str], str]:
    """Makes a tool for `lmrl.ToolEnv` that runs the model's Python. The arguments are as in `lmrl/Code-v0`.

    Example:
        class WithPython(lmrl.ToolEnv):
            tools = [python_tool()]
    """
    box = Sandbox(timeout_s, memory_mb, packages, sandbox)

    def python(code: str) -> str:
        """Runs a Python program, and returns what it prints. Nothing is kept from one call to the next.

        Args:
            code: The program.
        """
        return box.output_of(code) or "The program printed nothing."

    return python


def _read_only(path: str) -> list[str]:
    """Left to itself, bubblewrap would create the parent folders for their owner alone."""
    return ["--dir", os.path.dirname(path), "--ro-bind-try", path, path]


def _folders_of(package: str) -> list[str]:
    """A wheel keeps its shared libraries beside the package."""
    spec = importlib.util.find_spec(package)
    if not spec or not spec.origin:
        raise UserError(f"`packages` names {package!r}, which is not installed.")
    own = os.path.dirname(spec.origin) if spec.submodule_search_locations else spec.origin
    return [path for path in (own, f"{own}.libs") if os.path.exists(path)]


def _last(errors: bytes) -> str:
    return errors.decode(errors="replace").strip().rpartition("\n")[2] or "it gave no cause"
