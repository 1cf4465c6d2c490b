"""The program's side: it loads the program and answers its tests, or runs it as a script."""

import builtins
import io
import os
import signal
import sys
from typing import Any

from . import MAX_BYTES, SCRIPT, STREAMS
from .bridge import Bridge, Broken
from .start import new_module, run_head, run_prelude

PATCHABLE = {"print": builtins, "input": builtins, "open": builtins, "stdin": sys}
"""If the tests replace one of these, the program gets their replacement."""
_MOST_PRINTED = 2**20
"""Of what a function prints between two messages, the tests see so many bytes."""


class _Server(Bridge):
    def __init__(self, settings: dict) -> None:
        super().__init__(os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb"), 1, new_module("solution"))
        for descriptor in (0, 1, 2):
            os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
        self._settings = settings
        self._printed = [io.BytesIO(), io.BytesIO()]
        self._streams = [io.TextIOWrapper(each, "utf-8", "replace", write_through=True) for each in self._printed]
        sys.stdout, sys.stderr = self._streams
        self._originals = {name: getattr(module, name) for name, module in PATCHABLE.items()}
        self._patched: dict[str, object] = {}
        self._depth = 0

    def perform(self, operation: str, operands: tuple) -> object:
        if not self._depth:  # Each request of the tests has the time limit to itself. SIGPROF ends this process.
            signal.setitimer(signal.ITIMER_PROF, self._settings["cpu_seconds"])
        self._depth += 1
        try:
            own = getattr(self, f"_do_{operation}", None)
            if own:
                return own(*operands)
            return super().perform(operation, operands)
        finally:
            self._depth -= 1

    def extras(self) -> object:
        texts = []
        for buffer in self._printed:
            if buffer.closed:
                texts.append("")
                continue
            texts.append(buffer.getvalue()[:_MOST_PRINTED].decode(errors="replace"))
            buffer.seek(0)
            buffer.truncate()
        return tuple(texts)

    def take_extras(self, extras: Any) -> None:
        patched = dict(extras)
        for name in {*patched, *self._patched}:
            setattr(PATCHABLE[name], name, patched.get(name, self._originals[name]))
        self._patched = patched

    def _do_start(self) -> None:
        """Its answer tells the tests that the sandbox works."""

    def _do_load(self, prelude: list[str], head: str, program: str) -> None:
        run_prelude(prelude, self.namespace)
        run_head(head, self.namespace)
        exec(compile(program, SCRIPT, "exec"), self.namespace)

    def _do_look_up(self, name: str) -> object:
        """A method of a class `Solution` counts as a function, as on LeetCode."""
        if name in self.namespace:
            return self.namespace[name]
        solution = self.namespace.get("Solution")
        if not hasattr(solution, name):
            raise AttributeError(f"The program does not define {name}.")
        return lambda *arguments, **keywords: getattr(solution(), name)(*arguments, **keywords)  # type: ignore[misc]

    def _do_define(self, name: str, value: object) -> None:
        self.namespace[name] = value

    def _do_await(self, coroutine: Any) -> object:
        import asyncio

        return asyncio.run(coroutine)

    def _do_save_script(self, source: str) -> None:
        with open(self._file(SCRIPT), "w", encoding="utf-8", errors="replace") as file:
            file.write(source)

    def _do_run_script(self, given: str) -> tuple[str, str]:
        """Runs the script in a new interpreter. Returns how it ended, and what it printed."""
        for stream in STREAMS:
            with open(self._file(stream), "wb") as file:
                file.write(given.encode(errors="replace") if stream == "stdin" else b"")
        child = os.fork()
        if not child:
            self._become_script()
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        with open(self._file("stdout"), "rb") as stdout, open(self._file("stderr"), "rb") as stderr:
            output = stdout.read()
            errors = stderr.read()
        if status == -signal.SIGPROF:
            return "timeout", ""
        if len(output) >= MAX_BYTES:
            return "output_limit", ""
        if status:
            return "memory" if b"MemoryError" in errors[-300:] else "crash", ""
        return "ended", output.decode(errors="replace")

    def _become_script(self) -> None:
        try:
            for descriptor, stream in enumerate(STREAMS):
                os.dup2(os.open(self._file(stream), os.O_WRONLY if descriptor else os.O_RDONLY), descriptor)
            signal.setitimer(signal.ITIMER_PROF, self._settings["cpu_seconds"])  # It outlasts the exec.
            variables = {"PYTHONPATH": os.pathsep.join(self._settings["path"]), "PYTHONINTMAXSTRDIGITS": "0"}
            os.execve(sys.executable, [sys.executable, "-sPB", self._file(SCRIPT)], {**os.environ, **variables})
        finally:
            os._exit(1)

    def _file(self, name: str) -> str:
        return os.path.join(self._settings["files"], name)


def serve(settings: dict) -> None:
    """Answers the tests until they end."""
    try:
        _Server(settings).answer_requests()
    except Broken:
        os._exit(0)


def run_tool(settings: dict) -> None:
    """Runs the code on standard input. What it prints, and any error, goes to standard output."""
    source = sys.stdin.read()
    print(flush=True)  # The sandbox has started.
    os.dup2(1, 2)
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    sys.tracebacklimit = 0
    exec(source, new_module("__main__"))
