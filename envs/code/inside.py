"""What runs inside a sandbox: a program, its tests, or a tool's code. It uses only the standard library.

The program and its tests are in two sandboxes that are joined by pipes. Only plain data passes between them, so a
program can neither see the expected values nor take part in the comparison.
"""

import builtins
import json
import math
import os
import resource
import signal
import sys
from collections.abc import Callable, Iterator, KeysView, ValuesView
from typing import Any

MAX_BYTES = 2**24
"""Of one message, one output or one file."""
_SEQUENCES: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, set, frozenset, bytes)}


def encoded(value: Any) -> Any:
    """As JSON. An instance of a subclass becomes one of its plain type, and any other object only true or false."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, complex):
        return ["complex", [value.real, value.imag]]
    if isinstance(value, dict):
        return ["dict", [encoded(pair) for pair in value.items()]]
    if isinstance(value, Iterator):
        return ["iterator", [encoded(item) for item in value]]
    for name, kind in [*_SEQUENCES.items(), ("list", range | KeysView | ValuesView)]:
        if isinstance(value, kind):
            return [name, [encoded(item) for item in value]]
    return ["object", []] if value else None


def decoded(value: object) -> Any:
    if not isinstance(value, list):
        return value
    makers: dict = {
        "dict": dict,
        "iterator": iter,
        "complex": lambda parts: complex(*parts),
        "object": lambda _: object(),
    }
    return (_SEQUENCES | makers)[value[0]]([decoded(item) for item in value[1]])


def serve() -> None:
    """The program's side. It is told the source, and then what to call or which input to run it on."""
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    for descriptor in (0, 1, 2):
        os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
    print('["value", null]', file=replies, flush=True)
    space = _namespace("solution")
    for line in requests:
        action, name, arguments, keywords = decoded(json.loads(line))
        try:
            if action == "load":
                exec(name, space)
                result: Any = None
            elif action == "run":
                result = _output_of(name, arguments)
            else:
                is_a_method = name.isidentifier() and name not in space and "Solution" in space
                function = eval(f"Solution().{name}" if is_a_method else name, space | {"__builtins__": {}})
                result = function(*arguments, **keywords), arguments
            reply = json.dumps(["value", encoded(result)])
        except BaseException as error:
            reply = json.dumps(["error", next(k.__name__ for k in type(error).__mro__ if k.__module__ == "builtins")])
        print(reply, file=replies, flush=True)


def _namespace(name: str) -> dict:
    """With the `exit` and `quit` that Python's start-up would have added."""
    sys.modules[name] = module = type(sys)(name)
    vars(module).update(exit=sys.exit, quit=sys.exit)
    return vars(module)


def _output_of(source: str, given: str) -> str:
    """Runs the program as a script, in a process of its own."""
    files = [open(os.memfd_create("stream"), "w+b") for _ in range(2)]  # noqa: SIM115
    files[0].write(given.encode(errors="replace"))
    files[0].seek(0)
    if not (child := os.fork()):
        for descriptor, file in enumerate(files):
            os.dup2(file.fileno(), descriptor)
        sys.stdin, sys.stdout = open(0), open(1, "w")  # noqa: SIM115
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        os._exit(_status_of(source))
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status:
        raise {12: MemoryError, -signal.SIGXFSZ: BufferError}.get(status, RuntimeError)
    files[1].seek(0)
    return files[1].read().decode(errors="replace")


def _status_of(source: str) -> int:
    try:
        try:
            exec(source, _namespace("__main__"))
        except SystemExit as stop:
            if stop.code:
                raise
        if "threading" in sys.modules:
            sys.modules["threading"]._shutdown()
        if not sys.stdout.closed:
            sys.stdout.flush()
    except BaseException as error:
        return 12 if isinstance(error, MemoryError) else 1
    return 0


class Program:
    """The tests' handle on the program. Where that breaks off, the verdict is given at once."""

    def __init__(self, replies: int, requests: int) -> None:
        self._replies, self._requests = os.fdopen(replies, "rb"), os.fdopen(requests, "w")
        self.calls = 0
        self.raised: Exception | None = None
        if not self._replies.readline():
            _verdict("failure", "The program's sandbox did not start.")

    def ask(self, action: str, name: str, arguments: object = (), keywords: object = None) -> Any:
        self.calls += action != "load"
        try:
            print(json.dumps(encoded([action, name, arguments, keywords])), file=self._requests, flush=True)
            if len(line := self._replies.readline(MAX_BYTES)) == MAX_BYTES:
                _verdict("output_limit")
            kind, value = json.loads(line)
            if kind == "value":
                return decoded(value)
            error = getattr(builtins, value)
            # A test may expect an error, but one that ends an iteration or a process would cut the test short.
            self.raised = error() if issubclass(error, Exception) and error is not StopIteration else None
        except Exception:
            _verdict("crash")
        if not self.raised or action != "call" or error is MemoryError:
            _verdict({MemoryError: "memory", BufferError: "output_limit"}.get(error, "crash"))
        raise self.raised  # type: ignore[misc]

    def function(self, name: str) -> Callable[..., object]:
        def call(*arguments: object, **keywords: object) -> object:
            result, changed = self.ask("call", name, arguments, keywords)
            for given, now in zip(arguments, changed, strict=True):  # The function may work in place.
                if isinstance(given, list) and given != now:
                    given[:] = now
            return result

        return call


def check(replies: int, requests: int) -> None:
    """The tests' side. It reads its job from standard input, and prints the verdict."""
    job, program = json.load(sys.stdin), Program(replies, requests)
    sys.stdout = open(os.devnull, "w")  # noqa: SIM115
    signal.signal(signal.SIGALRM, lambda *_: _verdict("timeout"))
    signal.setitimer(signal.ITIMER_REAL, job["timeout_s"])
    try:
        if job["functions"]:
            for source in job["sources"]:
                program.ask("load", source)
        _test(job, program)
    except BaseException as error:
        if not program.calls:
            _verdict("failure", f"The tests failed before they called the program: {error!r}")
        _verdict("crash" if error is program.raised else "wrong_answer")
    _verdict("passed" if program.calls else "failure", "The tests never call the program.")


def _test(job: dict, program: Program) -> None:
    functions = {name: program.function(name) for name in job["functions"]}
    for given, expected in job["cases"]:
        if functions:
            result = json.loads(json.dumps(functions[job["functions"][0]](*given)))
            assert expected in (result, [result])  # APPS often puts a list around the expected value.
        else:
            assert _same_output(str(program.ask("run", job["sources"][-1], given)), expected)
    space = _namespace("tests")
    exec(job["head"], space)
    space.update(functions, program_functions=list(functions.values()))
    exec(job["code"], space)


def _same_output(actual: str, expected: str) -> bool:
    """White space around words does not count, and a decimal may be off by a millionth."""
    ours, theirs = ([line.split() for line in text.splitlines() if line.strip()] for text in (actual, expected))
    if list(map(len, ours)) != list(map(len, theirs)):
        return False
    pairs = (pair for lines in zip(ours, theirs, strict=True) for pair in zip(*lines, strict=True))
    return all(a == b or ("." in b and math.isclose(float(a), float(b), rel_tol=1e-6, abs_tol=1e-6)) for a, b in pairs)


def _verdict(rule: str, message: str = "") -> None:
    os.write(1, json.dumps([rule, message]).encode())
    os._exit(0)


def tool() -> None:
    """Runs the code on standard input. What it prints, and any error, goes to standard output."""
    source = sys.stdin.read()
    print(flush=True)  # The sandbox has started.
    os.dup2(1, 2)
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    sys.tracebacklimit = 0
    exec(source, _namespace("__main__"))


def main(role: str, settings: dict, *descriptors: int) -> None:
    sys.path += settings["path"]
    sys.set_int_max_str_digits(0)
    sys.setrecursionlimit(20_000)
    if settings["user"]:  # The limit on processes does not hold for root.
        os.setgroups([])
        os.setgid(settings["user"])
        os.setuid(settings["user"])
    for name, limit in settings["limits"].items():
        resource.setrlimit(getattr(resource, name), (limit, limit))
    roles: dict[str, Callable[..., None]] = {"serve": serve, "check": check, "tool": tool}
    roles[role](*descriptors)


if __name__ == "__main__":
    main(sys.argv[1], *map(json.loads, sys.argv[2:]))
