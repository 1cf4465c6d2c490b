"""Finds the tests in a row of a data set, in the layouts of MBPP, HumanEval, APPS and their like."""

import ast
import builtins
import contextlib
import json
import re
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..data.layouts import field as cell

_HOLDERS = ("input_output", "reward_model.ground_truth", "ground_truth", "verification_info")
_TESTS = ("test_list", "assert_case", "test", "test_code", "tests", "test_cases", "public_tests", "private_tests")
_SETUP = ("import_prefix", "test_imports", "test_setup_code")


@dataclass
class Tests:
    """One problem's tests. A program that is given no `functions` to define reads standard input."""

    functions: list[str] = field(default_factory=list)
    code: str = ""
    cases: list[tuple[Any, Any]] = field(default_factory=list)
    """Each input with its expected output."""
    head: str = ""
    """Code that the problem has begun. The program and the tests may both use it."""
    example_call: str = ""


def tests_in(row: Mapping[str, Any], problem: str) -> Tests | None:
    """None if the row has no tests that can be read."""
    holders = [_decoded(cell(row, name)) for name in _HOLDERS]
    mappings = [each for each in [*holders, row] if isinstance(each, dict)]
    found = [*holders, *(_decoded(cell(mapping, name)) for mapping in mappings for name in _TESTS), row]
    mappings += [each for each in found if isinstance(each, dict)]

    def first(*names: str) -> Any:
        return next(filter(None, (cell(mapping, name) for name in names for mapping in mappings)), None)

    entry = first("entry_point", "fn_name", "func_name")
    if cases := [case for each in found for case in _cases_in(each)]:
        if entry:
            return Tests([entry], cases=[_as_call(*case) for case in cases])
        return Tests(cases=[(_lines(given), _lines(expected)) for given, expected in cases])
    code = next((text for text in map(_lines, filter(None, found[:-1])) if "assert" in text and _parsed(text)), None)
    if not code:
        return None
    code = re.sub(r"(?m)^from solution import .*$", "", code)
    head = next((text for text in (problem, f"{problem.rstrip()}\n    pass") if "def " in text and _parsed(text)), "")
    setup = [_lines(first(name)) for name in _SETUP if first(name)]
    return _of_code("\n".join([*setup, code]), head, entry, str(first("code", "solution", "canonical_solution")))


def _of_code(code: str, head: str, entry: str | None, solution: str) -> Tests | None:
    if not (tree := _parsed(code)):
        return None
    defined = [node.name for node in tree.body if isinstance(node, ast.FunctionDef)]
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)]
    called = list(dict.fromkeys(ast.unparse(call.func) for call in calls))
    unknown = _unknown_names(tree) - set(re.findall(r"(?m)^def (\w+)", head)[:-1])
    # Only these come from the program. Any other name, such as `abs` or `math`, keeps its usual meaning.
    functions = [
        name for name in called if name in unknown and (not hasattr(builtins, name) or f"def {name}(" in solution)
    ]
    functions = functions or sorted(unknown - set(vars(builtins)) - sys.stdlib_module_names)  # They are passed on.
    functions = [entry] if entry else functions or re.findall(r"(?m)^def (\w+)", head)[-1:] or called[:1]
    modules = sorted((unknown & sys.stdlib_module_names) - set(functions))
    if "check" in defined and "check" not in called:
        code += "\ncheck(program_functions[0])"
    code += "".join(f"\n{name}()" for name in defined if name.startswith("test") and name not in called)
    example = next((ast.unparse(call) for call in calls if ast.unparse(call.func) in functions), "")
    imports = "".join(f"import {module}\n" for module in modules)
    return Tests(functions, imports + code, head=head, example_call=example) if functions else None


def _unknown_names(tree: ast.AST) -> set[str]:
    """The names that the code reads and does not itself bind."""
    read: set[str] = set()
    bound: set[str] = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            (read if isinstance(node.ctx, ast.Load) else bound).add(node.id)
        elif isinstance(node, ast.FunctionDef | ast.ClassDef | ast.alias):
            bound.add(getattr(node, "asname", None) or node.name)
        elif isinstance(node, ast.arg):
            bound.add(node.arg)
    return read - bound


def _cases_in(value: object) -> list[tuple[Any, Any]]:
    if isinstance(value, list):
        return [
            (each["input"], each["output"])
            for each in value
            if isinstance(each, dict) and {"input", "output"} <= each.keys()
        ]
    for names in (("inputs", "outputs"), ("input", "output")):
        inputs, outputs = (cell(value, name) for name in names)
        if isinstance(inputs, list) and isinstance(outputs, list) and len(inputs) == len(outputs):
            return list(zip(inputs, outputs, strict=True))
    return []


def _as_call(given: Any, expected: Any) -> tuple[Any, Any]:
    """APPS has a list of arguments. LiveCodeBench has a line of JSON for each, and JSON for the result."""
    if not isinstance(given, str):
        return given, expected
    return [_decoded(line) for line in given.strip().splitlines()], _decoded(expected)


def _lines(value: object) -> str:
    if isinstance(value, dict):
        return ""
    return "\n".join(map(_lines, value)) if isinstance(value, list) else str(value)


def _decoded(value: object) -> Any:
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(value) if isinstance(value, str) else value
    return value


def _parsed(code: str) -> ast.Module | None:
    with contextlib.suppress(SyntaxError, ValueError, RecursionError), warnings.catch_warnings(action="ignore"):
        return ast.parse(code)
    return None
