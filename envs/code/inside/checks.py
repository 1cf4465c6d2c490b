"""The tests' side: it runs all of a row's tests against the program in the other sandbox, and gives the verdict."""

import copy
import json
import os
import signal
import sys
import types
from typing import Any, NoReturn

from .bridge import Bridge, Proxy, mark_asked_for
from .comparing import same_output, same_value
from .program import PATCHABLE
from .start import new_module, run_head, run_prelude

_VERDICT = os.dup(1)
_SHOWN_CHARACTERS = 300


def give_verdict(rule: str, message: str = "") -> NoReturn:
    """The rule "failure" says that the tests or the sandbox are at fault, and not the program."""
    os.write(_VERDICT, json.dumps([rule, message[:_SHOWN_CHARACTERS]]).encode())
    os._exit(0)


class Program(Bridge):
    """The tests' handle on the program. Where that breaks off, the verdict is given at once."""

    distrusts_proxies = True

    def __init__(self, replies: int, requests: int, settings: dict) -> None:
        super().__init__(os.fdopen(replies, "rb"), os.fdopen(requests, "wb"), -1, {"__name__": ""})
        self._settings = settings
        self._originals = {name: getattr(module, name) for name, module in PATCHABLE.items()}
        self._errors: list[BaseException] = []
        self._depth = 0
        self._has_started = False
        self.was_used = False
        """Whether anything that the program has done could have made a test fail."""
        self.ask("start")
        self._has_started = True

    def ask(self, operation: str, *operands: object) -> Any:
        self.was_used |= operation not in ("start", "load", "look_up")
        if not self._depth and self._has_started:  # The program's own limit is on CPU time, which sleeping evades.
            signal.setitimer(signal.ITIMER_REAL, self._settings["wall_seconds"])
        self._depth += 1
        try:
            return super().ask(operation, *operands)
        finally:
            self._depth -= 1
            if not self._depth:
                signal.setitimer(signal.ITIMER_REAL, 0)

    def look_up(self, name: str) -> Any:
        try:
            found = self.ask("look_up", name)
        except AttributeError:
            self.was_used = True
            raise
        if type(found) is not Proxy:
            self.was_used = True
        elif name[0].isupper():
            mark_asked_for(found)
        return found

    def perform(self, operation: str, operands: tuple) -> object:
        """The program may use what the tests have given it, but not the attributes that lead to their variables."""
        names_internals = operation.endswith("attr") and str(operands[1]).startswith("__")
        if not self.values.is_lent(operands[0]) or (names_internals and operands[1] not in ("__name__", "__doc__")):
            raise AttributeError("The program cannot reach this.")
        return super().perform(operation, operands)

    def extras(self) -> object:
        present = {name: getattr(module, name) for name, module in PATCHABLE.items()}
        return tuple((name, value) for name, value in present.items() if value is not self._originals[name])

    def take_extras(self, extras: Any) -> None:
        for stream, text in zip((sys.stdout, sys.stderr), extras, strict=True):
            if text:
                stream.write(text)

    def note_error(self, error: BaseException) -> None:
        if isinstance(error, MemoryError):
            give_verdict("memory")
        self._errors.append(error)

    def break_off(self, cause: str) -> NoReturn:
        if not self._has_started:
            give_verdict("failure", "The program's sandbox did not start.")
        give_verdict(cause)

    def fail(self, error: BaseException | None) -> NoReturn:
        """Gives the verdict for a test that has ended with this error."""
        description = f"{type(error).__name__}: {error}".removesuffix(": ")
        if any(error is raised for raised in self._errors):
            give_verdict("crash", description)
        if not self.was_used:
            give_verdict("failure", f"The tests failed before they called the program, with {description}")
        give_verdict("wrong_answer", description)


def check(settings: dict, replies: int, requests: int) -> None:
    """Reads the job from standard input, and prints the verdict. `tasks.Tests` describes the job."""
    job = json.load(sys.stdin)
    for descriptor in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    for timer in (signal.SIGALRM, signal.SIGPROF):
        signal.signal(timer, lambda *_: give_verdict("timeout"))
    program = Program(replies, requests, settings)
    try:
        if job["names"]:
            program.ask("load", job["prelude"], *job["sources"])
        if job["entry"]:
            _check_calls(job, program, settings)
        else:
            _check_script(job, program)
        for runner, code in job["code"]:
            _limit_own_time(settings)
            _run_test_code(runner, code, job, program, settings)
    except BaseException as error:
        program.fail(error)
    if not program.was_used:
        give_verdict("failure", "The tests never call the program.")
    give_verdict("passed")


def _limit_own_time(settings: dict) -> None:
    """A wrong result can send a test into an endless loop."""
    signal.setitimer(signal.ITIMER_PROF, settings["test_cpu_seconds"])


def _check_script(job: dict, program: Program) -> None:
    if job["cases"]:
        program.ask("save_script", job["script"])
    for given, expected in job["cases"]:
        ending, output = program.ask("run_script", given)
        if ending != "ended":
            give_verdict(ending if ending in ("timeout", "memory", "output_limit") else "crash")
        if not same_output(output, expected, job["any_case"]):
            give_verdict("wrong_answer", f"It printed {output[:80]!r} for {given[:80]!r}, and not {expected[:80]!r}.")


def _check_calls(job: dict, program: Program, settings: dict) -> None:
    if not job["cases"] and not job["inputs"]:
        return
    function = eval(job["entry"], _namespace_for_tests("tests", job, program))
    # APPS often puts a list around every expected value.
    may_be_wrapped = all(isinstance(expected, list) and len(expected) == 1 for _, expected in job["cases"])
    for arguments, expected in job["cases"]:
        _limit_own_time(settings)
        result = function(*arguments)
        if not same_value(result, expected) and not (may_be_wrapped and same_value(result, expected[0])):
            give_verdict("wrong_answer", f"It did not return {expected!r:.100} for {arguments!r:.100}.")
        program.values.forget_containers()
    if job["inputs"]:
        namespace = new_module("reference")
        run_prelude(job["prelude"], namespace)
        run_head(job["reference"], namespace)
        reference = eval(job["entry"], namespace)
        for arguments in job["inputs"]:
            _limit_own_time(settings)
            expected = reference(*copy.deepcopy(arguments))
            if not same_value(function(*arguments), expected, job["tolerance"]):
                give_verdict("wrong_answer", f"It differs from the solution for {arguments!r:.100}.")
            program.values.forget_containers()


def _namespace_for_tests(name: str, job: dict, program: Program) -> dict:
    """Only the job's `names` come from the program. Any other, such as `abs` or `math`, keeps its usual meaning."""
    namespace = program.namespace = new_module(name)
    run_prelude(job["prelude"], namespace)
    run_head(job["head"], namespace)
    for wanted in job["names"]:
        try:
            namespace[wanted] = program.look_up(wanted)
        except AttributeError:
            give_verdict("crash", f"The program does not define {wanted}.")
    return namespace


def _solution_module(job: dict, program: Program) -> types.ModuleType:
    class Solution(types.ModuleType):
        __all__ = job["names"]

        def __getattr__(self, name: str) -> Any:
            if name.startswith("__"):
                raise AttributeError(name)
            return program.look_up(name)

        def __setattr__(self, name: str, value: object) -> None:
            program.ask("define", name, value)

        def __delattr__(self, name: str) -> None:
            """`unittest.mock` calls this before it puts back what it had replaced."""

    return Solution("solution")


def _run_test_code(runner: str, code: str, job: dict, program: Program, settings: dict) -> None:
    """Returns if all of the code's tests pass. `runner` is "python", "unittest" or "pytest"."""
    name = "__main__" if runner == "python" else "test_solution"
    sys.modules["solution"] = _solution_module(job, program)
    namespace = _namespace_for_tests(name, job, program)
    exec(compile(code, "test_solution.py", "exec"), namespace)
    if runner == "unittest":
        _run_unittest(sys.modules[name], program)
    elif runner == "pytest":
        _run_pytest(sys.modules[name], program, settings)


def _run_unittest(module: types.ModuleType, program: Program) -> None:
    import unittest

    class Result(unittest.TestResult):
        def addError(self, test: Any, err: Any) -> None:
            program.fail(err[1])

        addFailure = addError

        def addSubTest(self, test: Any, subtest: Any, error: Any) -> None:
            if error:
                program.fail(error[1])

    result = Result()
    unittest.defaultTestLoader.loadTestsFromModule(module).run(result)
    if not result.wasSuccessful():
        program.fail(None)


def _run_pytest(module: types.ModuleType, program: Program, settings: dict) -> None:
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    import pytest

    class LoadedModule(pytest.Module):
        def _getobj(self) -> types.ModuleType:
            return module

    class Plugin:
        def pytest_pycollect_makemodule(self, module_path: Any, parent: Any) -> pytest.Module:
            return LoadedModule.from_parent(parent, path=module_path)

        def pytest_runtest_setup(self) -> None:
            _limit_own_time(settings)

        def pytest_exception_interact(self, call: Any) -> None:
            program.fail(call.excinfo.value)

    open("test_solution.py", "w").close()  # pytest collects only what is on the disk.
    options = ["--assert=plain", "--capture=no", "--tb=no", "--noconftest", "-c", os.devnull, "--rootdir=."]
    options += ["-p", "no:cacheprovider", "-p", "no:faulthandler"]
    if pytest.main([*options, "test_solution.py"], plugins=[Plugin()]) != pytest.ExitCode.OK:
        program.fail(None)
