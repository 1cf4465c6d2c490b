"""Finds all of a row's tests and its own solutions, in the layouts of the public data sets. No code is run."""

import ast
import base64
import contextlib
import json
import pickletools
import re
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..data.layouts import field as cell
from . import syntax
from .blocks import find_program

_HOLDERS = ("input_output", "reward_model.ground_truth", "ground_truth", "verification_info", "metadata")
"""Columns that hold tests, or a mapping with further such columns."""
_TESTS = (
    *("test_list", "challenge_test_list", "assert_case", "assertion", "test", "test_code", "tests", "unit_tests"),
    *("functional", "pytest", "test_cases", "public_test_cases", "private_test_cases"),
    *("examples", "public_tests", "private_tests", "generated_tests", "official_tests"),
)
_SETUP = ("import_prefix", "test_imports")
_SOLUTIONS = ("solution", "canonical_solution", "code", "completion", "reference_solution", "gold_standard_solution")
_MOST_SOLUTIONS = 3
_MOST_UNPACKED_BYTES = 2**28
_PACKED = re.compile(r"e[AFJN][A-Za-z0-9+/]+=*")
"""Base64 that begins with zlib's header."""
_ANY_CASE = re.compile(r"\b(?:any|either|arbitrary) (?:letter )?case\b|case[- ]insensitive", re.IGNORECASE)


class UnreadableTests(ValueError):
    """Some of a row's tests cannot be read, so a program could not be given all of them."""


@dataclass
class Tests:
    """One problem's tests. A program that is given no `names` to define is a script that reads standard input."""

    names: list[str] = field(default_factory=list)
    entry: str = ""
    """An expression for the function that `cases` and `inputs` are for, such as `Solution().add`."""
    cases: list[tuple[Any, Any]] = field(default_factory=list)
    """Each input with its expected output."""
    inputs: list[Any] = field(default_factory=list)
    """Arguments for which the `reference` solution gives the expected value, to within `tolerance`."""
    reference: str = ""
    tolerance: float = 0.0
    code: list[tuple[str, str]] = field(default_factory=list)
    """Each column of test code, with what runs it."""
    prelude: list[str] = field(default_factory=list)
    """The row's imports and helpers, statement by statement. The program and the tests both get them."""
    head: str = ""
    """Code that the problem has begun. The program and the tests may both use it."""
    packages: list[str] = field(default_factory=list)
    """What the prelude and the tests import."""
    any_case: bool = False
    """Whether the problem takes yes and no in any case."""
    example_call: str = ""
    solutions: list[str] = field(default_factory=list)
    """A few of the row's own."""


def tests_in(row: Mapping[str, Any], problem: str) -> Tests | None:
    """Returns None if the row has no tests, or some that cannot be read."""
    try:
        return _read(row, problem)
    except UnreadableTests:
        return None


def _read(row: Mapping[str, Any], problem: str) -> Tests | None:
    holders = [_decoded(cell(row, name)) for name in _HOLDERS]
    mappings = [each for each in [*holders, row] if isinstance(each, dict)]
    columns = [*holders, *(_decoded(cell(mapping, name)) for mapping in mappings for name in _TESTS)]
    mappings += [each for each in columns if isinstance(each, dict)]
    mappings += [each[0] for each in columns if isinstance(each, list) and each and isinstance(each[0], dict)]

    def first(*names: str) -> Any:
        return next(filter(None, (cell(mapping, name) for name in names for mapping in mappings)), None)

    starter = _lines(first("starter_code") or "")
    tests = Tests(entry=str(first("entry_point", "fn_name", "func_name") or ""), head=_head_in(problem))
    if not tests.entry and first("testtype", "type") in ("functional", "function_call"):
        tests.entry = [*re.findall(r"(?m)^[ \t]*def ([A-Za-z]\w*)", starter), ""][0]
    tests.prelude = _prelude(row, problem, starter, [first(name) for name in _SETUP])
    tests.any_case = bool(_ANY_CASE.search(f"{problem} {cell(row, 'output_format')}"))

    sources = list(dict.fromkeys(code for column in columns for code in _code_in(column)))
    for column in [*columns, row]:
        tests.cases += _cases_in(column, tests.entry, is_repeated=bool(sources))
    if sources and not tests.entry and not first("input_output", "inputs"):
        tests.cases = []  # Beside test code, these are examples for people, and no script's input.
    candidates = _solutions_in(row)
    solution = syntax.parse(candidates[0]) if candidates else None
    _add_code(tests, sources, _lines(first("test_setup_code") or ""), solution)
    tests.solutions = [find_program(text, tests.names) or text for text in candidates]
    tests.solutions = [text for text in tests.solutions if syntax.parse(text) or syntax.parse(f"{tests.head}\n{text}")]
    del tests.solutions[_MOST_SOLUTIONS:]

    tests.inputs = [each for name in ("base_input", "plus_input") for each in _decoded(cell(row, name)) or ()]
    if tests.inputs:
        if not tests.solutions or not tests.entry:
            raise UnreadableTests
        tests.reference = f"{tests.head}\n{tests.solutions[0]}"
        tests.tolerance = float(cell(row, "atol") or 0)
    everything = [*tests.prelude, tests.head, *(code for _, code in tests.code)]
    packages = {name for code in everything for name in syntax.imported_packages(syntax.parse(code) or ast.Pass())}
    tests.packages = sorted(packages - {"solution"})
    if sources and not tests.names:
        return None
    if tests.cases or tests.inputs or tests.code:
        return tests
    return None


def _head_in(problem: str) -> str:
    """The problem itself, if it is the beginning of a program, as in HumanEval."""
    for text in (problem, f"{problem.rstrip()}\n    pass"):
        tree = syntax.parse(text) if "def " in text else None
        if tree and syntax.unfinished_definitions(tree) and syntax.ends_on_a_definition(tree):
            return text
    return ""


def _prelude(row: Mapping[str, Any], problem: str, starter: str, setup: list[Any]) -> list[str]:
    """What the row imports, and the names from `typing` that its starter code takes for granted."""
    texts = [_lines(each) for each in setup if each]
    prompt = cell(row, "prompt")
    if isinstance(prompt, str) and prompt.strip() not in problem and "import " in prompt:  # As in LeetCodeDataset.
        texts.append(prompt)
    trees = [tree for tree in map(syntax.parse, texts) if tree]
    statements = [ast.unparse(statement) for tree in trees for statement in tree.body]
    if re.search(r"\b[A-Z]\w+\[|\bAny\b", starter + _head_in(problem)):
        statements.insert(0, "from typing import *")
    return statements


def _add_code(tests: Tests, sources: list[str], setup: str, solution: ast.Module | None) -> None:
    """Gives `tests` its code, and the names that a program must define."""
    head = syntax.parse(tests.head) or ast.Module([], [])
    unfinished = syntax.unfinished_definitions(head)
    provided = syntax.bound_names(ast.parse("\n".join(tests.prelude)))
    provided |= syntax.bound_names(ast.Module([n for n in head.body if isinstance(n, ast.Import | ast.ImportFrom)], []))
    provided |= {node.id for each in head.body for node in getattr(each, "targets", ()) if isinstance(node, ast.Name)}
    provided = provided.union(syntax.top_level_definitions(head)).difference(unfinished)
    of_solution = syntax.top_level_definitions(solution) if solution else []
    names = re.findall(r"^\w+", tests.entry)
    prepared = []
    for source in sources:
        code = f"{setup}\n{source}"
        tree = syntax.parse(code)
        if not tree:
            raise UnreadableTests
        called = syntax.called_names(tree)
        imports = []
        names += syntax.names_from_solution(tree)
        for name in syntax.unbound_names(tree):
            if name in (*of_solution, *unfinished, *names) and (name not in provided or name in of_solution):
                names.append(name)
            elif name in provided or syntax.is_builtin(name):
                continue
            elif (statement := syntax.import_for(name, solution)) and (solution or name not in called):
                imports.append(statement)
            else:
                names.append(name)
        if not names:  # The function has the name of a built-in one, or is only handed to `check`.
            names += unfinished or of_solution[-1:] or called[:1]
        prepared.append((imports, code, tree))
    tests.names = list(dict.fromkeys(names))
    for imports, code, tree in prepared:
        runner, code = syntax.with_runner(code, tree, tests.entry or "".join(tests.names[:1]))
        if imports:
            code = "\n".join([*imports, re.sub(r"(?m)^from __future__ .*", "", code)])
        tests.code.append((runner, code))
        calls = (call for call in syntax.calls_in(tree) if ast.unparse(call.func) in tests.names)
        tests.example_call = tests.example_call or next(map(ast.unparse, calls), "")


def _code_in(value: object) -> Iterator[str]:
    """The test code in a column, which is a text, a list of assertions, or such a list as JSON inside another."""
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        items = [_lines(_decoded(item)) if item.startswith('["') else item for item in value]
        stripped = [item.strip() for item in items]
        value = _lines(stripped if all(item.startswith("assert") for item in stripped) else items)
    if isinstance(value, str) and re.search(r"assert|\braises?\b", value):
        if not syntax.parse(value):
            raise UnreadableTests
        yield value


def _cases_in(value: object, entry: str, is_repeated: bool) -> list[tuple[Any, Any]]:
    """A column's inputs and outputs. `is_repeated` says that the row has test code too."""
    pairs = []
    if isinstance(value, list):
        items = [each for each in value if isinstance(each, dict)]
        outputs = [next((each[key] for key in ("output", "expected_output") if key in each), ...) for each in items]
        pairs = [
            (each["input"], out) for each, out in zip(items, outputs, strict=True) if "input" in each and out != ...
        ]
    for names in (("inputs", "outputs"), ("input", "output")):
        inputs, outputs = (_decoded(cell(value, name)) for name in names)
        if isinstance(inputs, list) and isinstance(outputs, list):
            if len(inputs) != len(outputs):
                raise UnreadableTests
            pairs += zip(inputs, outputs, strict=True)
    if not entry:
        return [(_lines(given), _lines(expected)) for given, expected in pairs]
    try:
        return [_as_call(given, expected) for given, expected in pairs]
    except UnreadableTests:
        if is_repeated:  # LeetCodeDataset spells out its test code for people, as `w = 2, h = 3`.
            return []
        raise


def _as_call(given: Any, expected: Any) -> tuple[list[Any], Any]:
    """APPS has a list of arguments. LiveCodeBench has a line of JSON for each, and JSON for the result."""
    if not isinstance(given, str):
        return given if isinstance(given, list) else [given], expected
    try:
        arguments = [json.loads(line) for line in given.strip().splitlines()]
    except (ValueError, RecursionError):
        raise UnreadableTests from None
    with contextlib.suppress(ValueError, TypeError, RecursionError):
        expected = json.loads(expected)
    return arguments, expected


def _solutions_in(row: Mapping[str, Any]) -> list[str]:
    texts = [cell(row, name) for name in _SOLUTIONS]
    listed = _decoded(cell(row, "solutions"))
    if isinstance(listed, dict):  # CodeContests numbers its languages, and Python 3 is 3.
        pairs = zip(listed.get("language") or (), listed.get("solution") or (), strict=False)
        listed = [text for language, text in pairs if language in (3, "PYTHON3")]
    texts += listed[: 4 * _MOST_SOLUTIONS] if isinstance(listed, list) else []
    return [text for text in texts if isinstance(text, str) and text.strip()]


def _lines(value: object) -> str:
    if isinstance(value, dict):
        return ""
    if isinstance(value, list):
        return "\n".join(map(_lines, value))
    return str(value)


def _decoded(value: object) -> Any:
    """The value in a text that holds JSON, a Python literal or LiveCodeBench's packed JSON. Others stay as they are."""
    if not isinstance(value, str):
        return value
    if len(value) > 20 and _PACKED.fullmatch(value):
        value = _unpacked(value)
    if value.lstrip().startswith(("[", "{")):
        for decode in (json.loads, ast.literal_eval):
            with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                return json.loads(json.dumps(decode(value)))  # Only what JSON holds can be sent to a sandbox.
    return value


def _unpacked(text: str) -> str:
    """LiveCodeBench pickles a text and compresses that. The text is read from the pickle, which is never loaded."""
    try:
        unpacker = zlib.decompressobj()
        data = unpacker.decompress(base64.b64decode(text), _MOST_UNPACKED_BYTES)
        operations = [(operation.name, argument) for operation, argument, _ in pickletools.genops(data)]
    except (ValueError, zlib.error):
        raise UnreadableTests from None
    framing = ("PROTO", "FRAME", "MEMOIZE", "BINPUT", "PUT", "STOP")
    contents = [(name, argument) for name, argument in operations if name not in framing]
    if len(contents) != 1 or "UNICODE" not in contents[0][0]:
        raise UnreadableTests
    return str(contents[0][1])
