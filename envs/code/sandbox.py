"""Starts the code of `inside/` in bubblewrap, with no network, none of the user's files or variables, and limits."""

import contextlib
import functools
import json
import os
import py_compile
import secrets
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from lmrl import UserError
from lmrl.errors import ToolFailure

from . import inside
from .packages import is_installed, paths_of

_BOOTSTRAP = "import sys; sys.path.insert(0, sys.argv.pop(1)); from inside.start import main; main()"
_SHARED_FILES = "/job"
_VARIABLES = {"PYTHONHASHSEED": "0", "PYTHONUTF8": "1", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
_VARIABLES |= {"MALLOC_ARENA_MAX": "1"}  # Otherwise each thread would reserve 64 MB of the memory limit.
_THREADS_AND_PROCESSES = 64
_MEMORY_OF_ALL_PROCESSES = 2
"""As a multiple of the limit for one."""
_START_SECONDS = 30
_WALL_TIME_FACTOR = 10
"""The limit is on CPU time. On a busy machine, a test may take this many times as long."""
_MOST_SECONDS = 240
"""For all tests of one response. It lies below the default time limit of an environment."""
_WATCH_SECONDS = 0.25
_REMEDY = (
    "Install bubblewrap, from Debian or conda-forge. Docker blocks it unless the container has --privileged, and "
    "Ubuntu 24.04 unless an AppArmor profile allows it. To let the model's code run with all your rights, set "
    "`sandbox: false`."
)


class SandboxError(ToolFailure):
    """The sandbox or the tests have failed, which says nothing about the program."""


class Verdict(NamedTuple):
    """How a program has fared."""

    rule: str
    """It is "passed", or the cause of the failure."""
    detail: str = ""


class Sandbox:
    """Gives each run new processes. Creating one raises if that does not work on this machine."""

    def __init__(self, timeout_s: float, memory_mb: int, packages: Sequence[str], is_on: bool = True) -> None:
        self._timeout_s = timeout_s
        self._memory_mb = memory_mb
        self._is_on = is_on
        self._packages = {path for name in packages for path in paths_of(name)}
        self._compiled = _compiled_inside()
        # A virtual environment's interpreter may be a copy, and uv reaches the real one through links.
        self._python = os.path.realpath(getattr(sys, "_base_executable", sys.executable))
        self._prefix = os.path.realpath(sys.base_prefix)
        if is_on and not shutil.which("bwrap"):
            raise UserError(f"Running a model's code needs the program `bwrap`, which is not installed. {_REMEDY}")
        # Early releases of bubblewrap cannot limit a folder's size, so there a program can write no file.
        self._limits_tmp = is_on and b"--size" in subprocess.run(["bwrap", "--help"], capture_output=True).stdout
        try:
            self.output_of("")
        except SandboxError as error:
            raise UserError(f"{error} {_REMEDY}") from None

    def verdict(self, job: dict[str, Any]) -> Verdict:
        """Runs a program against its tests. Both can import the installed ones among the job's `packages`."""
        named = {name for name in job["packages"] if is_installed(name)} - {"pytest"}
        of_program = self._packages.union(*map(paths_of, named))
        needs_pytest = "pytest" in job["packages"] or any(runner == "pytest" for runner, _ in job["code"])
        of_tests = of_program | paths_of("pytest") if needs_pytest else of_program
        with contextlib.ExitStack() as stack:
            program = stack.enter_context(self._started("program:serve", of_program))
            assert program.stdin and program.stdout
            pipes = program.stdout.fileno(), program.stdin.fileno()
            tests = stack.enter_context(self._started("checks:check", of_tests, pipes))
            program.stdin.close()
            program.stdout.close()
            output, errors, exceeded = self._communicate(tests, json.dumps(job), _MOST_SECONDS, watched=program)
            if exceeded:
                return Verdict(exceeded)
            if not output:
                raise SandboxError(f"The tests' sandbox failed: {_last(errors)}")
            verdict = Verdict(*json.loads(output))
            if verdict == Verdict("crash") and _ran_out_of_cpu_time(program):
                return Verdict("timeout")
        if verdict.rule == "failure":
            raise SandboxError(verdict.detail)
        return verdict

    def output_of(self, code: str) -> str:
        """What the code prints, with any error that ends it."""
        with tempfile.TemporaryFile() as file, self._started("program:run_tool", self._packages, (), file) as process:
            seconds = self._timeout_s if code else _START_SECONDS
            _, errors, exceeded = self._communicate(process, code, seconds, watched=process)
            file.seek(0)
            if not file.readline():
                raise SandboxError(f"The sandbox did not start: {'it took too long' if exceeded else _last(errors)}.")
            endings = {"timeout": f"\nTimeoutError: the code ran for over {seconds:g} s", "memory": "\nMemoryError"}
            return (file.read().decode(errors="replace") + endings.get(exceeded, "")).strip()

    def _communicate(
        self, process: subprocess.Popen, text: str, seconds: float, watched: subprocess.Popen
    ) -> tuple[bytes, bytes, str]:
        """Returns the process's output and errors, and "timeout" or "memory" if the wait was ended for that cause."""
        assert process.stdin
        with contextlib.suppress(BrokenPipeError), process.stdin:  # If it has not started, its errors say why.
            process.stdin.write(text.encode(errors="replace"))
        process.stdin = None
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            with contextlib.suppress(subprocess.TimeoutExpired):
                return *process.communicate(timeout=_WATCH_SECONDS), ""
            if _memory_of(watched) > _MEMORY_OF_ALL_PROCESSES * self._memory_mb * 2**20:
                return b"", b"", "memory"
        return b"", b"", "timeout"

    @contextlib.contextmanager
    def _started(
        self, role: str, packages: Iterable[str], descriptors: Sequence[int] = (), stdout: Any = subprocess.PIPE
    ) -> Iterator[subprocess.Popen]:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            command = [self._python, "-SsPB", "-c", _BOOTSTRAP, "/" if self._is_on else self._compiled.name, role]
            command += [json.dumps(self._settings(packages, scratch)), *map(str, descriptors)]
            if self._is_on:
                command = [*self._bubblewrap(role, packages, Path(scratch)), *command]
            process = subprocess.Popen(
                command,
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

    def _settings(self, packages: Iterable[str], scratch: str) -> dict[str, Any]:
        """What `inside/start.py` and the roles are told."""
        limits = {"RLIMIT_AS": self._memory_mb * 2**20, "RLIMIT_FSIZE": inside.MAX_BYTES}
        limits |= {"RLIMIT_CPU": _MOST_SECONDS + int(self._timeout_s), "RLIMIT_CORE": 0, "RLIMIT_NOFILE": 64}
        user = None
        if self._is_on:
            limits["RLIMIT_NPROC"] = _THREADS_AND_PROCESSES
            if os.geteuid() == 0:
                user = 20_000 + secrets.randbelow(40_000)
        return {
            "limits": limits,
            "user": user,
            "path": sorted({os.path.dirname(path) for path in packages}),
            "files": _SHARED_FILES if self._is_on else scratch,
            "cpu_seconds": self._timeout_s,
            "wall_seconds": _WALL_TIME_FACTOR * self._timeout_s,
            "test_cpu_seconds": 2 * self._timeout_s + 5,
        }

    def _bubblewrap(self, role: str, packages: Iterable[str], scratch: Path) -> list[str]:
        command = [str(shutil.which("bwrap")), "--die-with-parent", "--unshare-pid", "--unshare-net", "--unshare-ipc"]
        if os.geteuid() == 0:  # `inside/start.py` gives these up at once, by becoming a user of its own.
            command += ["--cap-drop", "ALL", "--cap-add", "CAP_SETUID", "--cap-add", "CAP_SETGID"]
        else:
            command += ["--unshare-user"]
        has_tmp = self._limits_tmp or role == "checks:check"
        if self._limits_tmp:
            command += ["--size", str(4 * inside.MAX_BYTES)]
        if has_tmp:
            command += ["--perms", "1777", "--tmpfs", "/tmp"]
        command += self._interpreter_mounts()
        for path in sorted(packages):
            command += _read_only(path)
        if role == "program:serve":
            command += _script_mounts(scratch)
        command += [
            "--ro-bind",
            f"{self._compiled.name}/inside",
            "/inside",
            "--dev",
            "/dev",
            "--remount-ro",
            "/dev",
            "--remount-ro",
            "/",
        ]
        return [*command, "--unshare-uts", "--chdir", "/tmp" if has_tmp else "/"]

    def _interpreter_mounts(self) -> list[str]:
        prefixes = dict.fromkeys([self._prefix, sys.base_prefix])
        libraries = ["/lib", "/lib64", "/usr/lib", "/usr/lib64"]
        libraries += [f"{prefix}/{folder}" for prefix in prefixes for folder in ("lib", sys.platlibdir)]
        arguments = []
        for path in dict.fromkeys([*libraries, "/etc/ld.so.cache", self._python]):
            arguments += _read_only(path)
        # Installed packages may hold data sets, and so the expected values.
        hidden = {"/usr/lib/python3/dist-packages", "/lib/python3/dist-packages"}
        for prefix in prefixes:
            for kind in ("purelib", "platlib"):
                hidden.add(sysconfig.get_path(kind, vars={"base": prefix, "platbase": prefix}))
        for path in sorted(hidden):
            if os.path.isdir(path) and path.startswith(tuple(libraries)):
                arguments += ["--tmpfs", path]
        return arguments


@functools.cache
def _compiled_inside() -> tempfile.TemporaryDirectory:
    """A folder with the package `inside` as bytecode. A sandbox cannot cache that, and would compile it each time."""
    folder = tempfile.TemporaryDirectory(prefix="lmrl-sandbox-")
    for source in Path(inside.__file__).parent.glob("*.py"):
        compiled = Path(folder.name, "inside", f"{source.stem}.pyc")
        py_compile.compile(str(source), str(compiled), doraise=True)
        compiled.chmod(0o644)  # The sandbox's user must be able to read it, whatever the umask.
        compiled.parent.chmod(0o755)
    return folder


def _script_mounts(scratch: Path) -> list[str]:
    """Gives a script its file and its streams. /dev/stdin leads to /proc, of which the sandbox has only these links."""
    arguments = ["--dir", _SHARED_FILES, "--dir", "/proc/self/fd"]
    for name in (*inside.STREAMS, inside.SCRIPT):
        (scratch / name).touch()
        (scratch / name).chmod(0o666)
        arguments += ["--bind", str(scratch / name), f"{_SHARED_FILES}/{name}"]
    for descriptor, name in enumerate(inside.STREAMS):
        arguments += ["--symlink", f"{_SHARED_FILES}/{name}", f"/proc/self/fd/{descriptor}"]
    return arguments


def _ran_out_of_cpu_time(program: subprocess.Popen) -> bool:
    """bubblewrap passes on a signal as 128 plus its number."""
    with contextlib.suppress(subprocess.TimeoutExpired):
        return program.wait(1) in (-signal.SIGPROF, 128 + signal.SIGPROF)
    return False


def _memory_of(process: subprocess.Popen) -> int:
    """The bytes that all the processes below this one hold. The libraries' files are left out."""
    total = 0
    with contextlib.suppress(psutil.Error):
        for each in psutil.Process(process.pid).children(recursive=True):
            with contextlib.suppress(psutil.NoSuchProcess):
                info = each.memory_info()
                total += info.rss - getattr(info, "shared", 0)
    return total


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


def _last(errors: bytes) -> str:
    return errors.decode(errors="replace").strip().rpartition("\n")[2] or "it gave no cause"
