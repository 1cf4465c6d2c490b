"""Reads a row's Python code without running it: which names its tests need from a program, and how they are run."""

import ast
import builtins
import contextlib
import importlib
import sys
import warnings
from collections.abc import Iterator

_PLAIN_MODULES = {"typing", "collections", "math", "itertools", "functools", "heapq", "bisect", "string", "operator"}
_PLAIN_MODULES |= {"re", "random", "copy", "statistics", "datetime", "decimal", "fractions"}
"""These may be imported here, to see what `from … import *` gives. A data file must not choose what else is."""
_USUAL_IMPORTS = {"pytest": "import pytest", "np": "import numpy as np", "numpy": "import numpy"}
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_PYTEST_HOOKS = {"setup_module", "teardown_module", "setup_function", "teardown_function", "pytestmark"}


def parse(code: str) -> ast.Module | None:
    """Returns None for a text that is not Python."""
    failures = (SyntaxError, ValueError, RecursionError, MemoryError)
    with contextlib.suppress(*failures), warnings.catch_warnings(action="ignore"):
        return ast.parse(code)
    return None


def bound_names(tree: ast.AST) -> set[str]:
    """The names that the code defines, assigns or imports anywhere."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
            names.add(node.id)
        elif isinstance(node, (*_DEFINITIONS, ast.ExceptHandler)):
            names.add(node.name or "")
        elif isinstance(node, ast.alias):
            names.add(node.asname or node.name.partition(".")[0])
        elif isinstance(node, ast.arg):
            names.add(node.arg)
        elif isinstance(node, ast.ImportFrom) and node.names[0].name == "*" and node.module in _PLAIN_MODULES:
            names |= _public_names(node.module)
    return names


def _public_names(module_name: str) -> set[str]:
    module = importlib.import_module(module_name)
    return set(getattr(module, "__all__", None) or [name for name in vars(module) if not name.startswith("_")])


def unbound_names(tree: ast.AST) -> list[str]:
    """The names that the code reads and does not itself bind, in the order of their first use."""
    read = [node for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)]
    read.sort(key=lambda node: (node.lineno, node.col_offset))
    bound = bound_names(tree)
    return [name for name in dict.fromkeys(node.id for node in read) if name not in bound and not name.startswith("__")]


def top_level_definitions(tree: ast.Module) -> list[str]:
    return [node.name for node in tree.body if isinstance(node, _DEFINITIONS)]


def ends_on_a_definition(tree: ast.Module) -> bool:
    return isinstance(tree.body[-1], _DEFINITIONS)


def unfinished_definitions(tree: ast.Module) -> list[str]:
    """What a problem's own code leaves to the program: the definitions whose body is still missing."""

    def is_unfinished(node: ast.stmt) -> bool:
        if isinstance(node, ast.ClassDef):
            return any(is_unfinished(member) for member in node.body if isinstance(member, _DEFINITIONS))
        return all(_is_placeholder(statement) for statement in getattr(node, "body", []))

    definitions = [node for node in tree.body if isinstance(node, _DEFINITIONS)]
    return [node.name for node in definitions if is_unfinished(node)]


def _is_placeholder(statement: ast.stmt) -> bool:
    """Whether it is `pass`, `...`, a docstring, an import or a `raise`, as of NotImplementedError."""
    is_constant = isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)
    return is_constant or isinstance(statement, ast.Pass | ast.Raise | ast.Import | ast.ImportFrom)


def names_from_solution(tree: ast.AST) -> list[str]:
    """The names that the code takes from the module `solution`."""
    names = []
    has_module = "solution" in imported_packages(tree, only_whole=True)
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module == "solution":
            names += [alias.name for alias in node.names if alias.name != "*"]
        elif has_module and isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "solution":
            names.append(node.attr)
    return names


def imported_packages(tree: ast.AST, only_whole: bool = False) -> set[str]:
    """The packages outside the standard library that the code imports. `only_whole` leaves out `from … import`."""
    modules = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module and not only_whole:
            modules.append(node.module)
    return {module.partition(".")[0] for module in modules} - sys.stdlib_module_names


def import_for(name: str, solution: ast.Module | None) -> str | None:
    """The import that tests have left out, as they may if they were written to stand below their solution."""
    for node in solution.body if solution else ():
        if isinstance(node, ast.Import | ast.ImportFrom) and name in bound_names(node):
            return ast.unparse(node)
    if name in _USUAL_IMPORTS:
        return _USUAL_IMPORTS[name]
    if name in sys.stdlib_module_names:
        return f"import {name}"
    if name in _public_names("typing"):
        return f"from typing import {name}"
    return None


def is_builtin(name: str) -> bool:
    return hasattr(builtins, name) or name in ("exit", "quit")


def called_names(tree: ast.AST) -> list[str]:
    return list(dict.fromkeys(ast.unparse(call.func) for call in calls_in(tree)))


def calls_in(tree: ast.AST) -> Iterator[ast.Call]:
    """The calls of plain names."""
    return (node for node in ast.walk(tree) if isinstance(node, ast.Call) and isinstance(node.func, ast.Name))


def with_runner(code: str, tree: ast.Module, entry: str) -> tuple[str, str]:
    """Returns what runs these tests, which is "python", "unittest" or "pytest", and the code to give it."""
    called = called_names(tree)
    functions = [node for node in tree.body if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)]
    if entry and any(node.name == "check" for node in functions) and "check" not in called:
        code += f"\ncheck({entry})"
    tests = [node for node in functions if node.name.startswith("test")]
    helpers = [node.name for node in tests if node.args.args and node.name in called]
    tests = [node for node in tests if node.name not in helpers]
    classes = [node for node in tree.body if isinstance(node, ast.ClassDef)]
    cases = [node for node in classes if any("TestCase" in ast.unparse(base) for base in node.bases)]
    has_test_classes = any(node.name.startswith("Test") and node not in cases for node in classes)
    if not tests and not has_test_classes:
        return "unittest" if cases else "python", code
    # pytest takes a third of a second to start, and for plain functions it would only call each in turn.
    are_plain = all(
        isinstance(node, ast.FunctionDef) and not node.args.args and not node.decorator_list for node in tests
    )
    names = bound_names(tree).union(unbound_names(tree))
    if are_plain and not cases and not has_test_classes and not names & {"pytest", "unittest", *_PYTEST_HOOKS}:
        return "python", code + "".join(f"\n{name}()" for name in dict.fromkeys(node.name for node in tests))
    return "pytest", code + "".join(f"\n{name}.__test__ = False" for name in helpers)
