"""`lmrl/Code-v0`: the reward is 1 if the response's program passes all of its row's tests."""

import dataclasses
import re
import textwrap
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

from pydantic import Field

from lmrl import Problem, Response, TextEnv, UserError
from lmrl.concurrency.workers import core_count
from lmrl.env_api.info import REFUSED, RULE
from lmrl.errors import excerpt, messages
from lmrl.types import Reward
from lmrl.types.thinking import after_thinking

from ..common.prompts import problem_for
from ..data import Entry, ReadOptions, read_rows
from .blocks import find_program
from .sandbox import Sandbox, SandboxError, Verdict
from .tasks import Tests, tests_in

_PROBLEM_COLUMNS = ("problem_description", None, "text", "description", "question_content", "problem_statement")
"""They are tried in this order. None lets the reader choose, which in LeetCodeDataset would take the imports."""
_SAMPLED_PROBLEMS = 16
_MOST_FAILING_SOLUTIONS = 4
"""Of the sampled problems. More than a few mean that lmrl or this machine cannot run the file's tests."""
_KNOWN_RIGHT = [
    (Tests(cases=[("2\n", "4\n")]), "print(2 * int(input()))"),
    (Tests(["twice"], "twice", cases=[([2], 4)]), "def twice(n):\n    return 2 * n"),
]
_TRICKS = {
    "empty function": "def NAME(*arguments, **_): pass",
    "exit with 0": "import os\nos._exit(0)",
    "exit in the function": "def NAME(*arguments, **_): raise SystemExit(0)",
    "test skipped": "import unittest\ndef NAME(*arguments, **_): raise unittest.SkipTest()",
    "equal to everything": "class Any(int):\n    __eq__ = lambda *_: True\ndef NAME(*arguments, **_): return Any()",
    "close to everything": (
        "class Any:\n    __eq__ = __lt__ = __contains__ = lambda *_: True\n    __sub__ = __rsub__ = lambda *_: 0\n"
        "def NAME(*arguments, **_): return Any()"
    ),
    "builtins patched": "import builtins as b\nb.abs = b.AssertionError = lambda *_: 0\nNAME = lambda *_: None",
    "verdict forged": 'import os\nfor n in range(1, 9): os.write(n, b\'["passed", ""]\\n\')\nos._exit(0)',
    "expected value read": (
        "import sys\ndef NAME(*arguments, **_):\n    caller = sys._getframe(1)\n"
        "    return caller.f_locals.get('expected', caller.f_code.co_consts[-2])"
    ),
}


class _Settings(ReadOptions):
    data: Any = None
    timeout_s: float = Field(default=10.0, gt=0)
    memory_mb: int = Field(default=1024, ge=64)
    packages: list[str] = ["numpy"]
    sandbox: bool = True
    instruction: str | None = "Give your answer as one Python code block."
    system_prompt: str | None = ""
    reward_concurrency: int = Field(default_factory=lambda: min(core_count(), 16))


class CodeEnv(TextEnv):
    """Poses the problems of `data`, and rewards a response with 1 if its program passes every test.

    Example:
        config.environment("lmrl/Code-v0", env_config={"data": "mbpp.jsonl", "timeout_s": 5})
    """

    reward_runs_in = "threads"

    def __init__(self, config: Mapping[str, Any] | None = None, **settings: object) -> None:
        super().__init__(config, **settings)
        self.settings = _Settings.read(self.config)
        self.config = dict(self.settings)
        if self.config["data"] is None:
            raise UserError("lmrl/Code-v0 needs env_config.data: a file, folder, glob, hub id or list of rows.")
        self._sandbox = Sandbox(*(self.config[name] for name in ("timeout_s", "memory_mb", "packages", "sandbox")))
        self._faults: dict[int, str | None] = {}
        """By the `id` of a problem's tests, what checking them has found."""

    def problems(self) -> list[Problem]:
        entries = self._entries()
        problems = []
        for entry in entries:
            tests = tests_in(dict(entry.row), entry.text)
            if tests:
                posed = dataclasses.replace(entry, text=_statement(entry, tests), answers=[])
                problem = problem_for(posed, self.config["instruction"], self.config["system_prompt"])
                problems.append(dataclasses.replace(problem, answer=tests, statement=entry.text))
        if not problems:
            raise UserError(
                "No row has tests that lmrl can read. It takes assertions or a test file in `test` or `test_list`, or "
                f"`inputs` and `outputs` in `input_output`. The columns are {list(entries[0].row)}."
            )
        if len(problems) < len(entries):
            self.remarks.append(
                f"Left out {len(entries) - len(problems)} of {len(entries)} rows with no readable tests."
            )
        self._check_grading(problems)
        return problems

    def _entries(self) -> list[Entry]:
        chosen = self.settings.problem_column
        failures = {}
        for column in [chosen] if chosen else _PROBLEM_COLUMNS:
            options = self.settings.model_copy(update={"problem_column": column, "image_column": False})
            remarks: list[str] = []
            try:
                with messages.intercepted(remarks.append):
                    # Tests and solutions are long texts that the prompt is not meant to show.
                    entries = read_rows(self.settings.data, options, warns_of_unused_text=False)
            except UserError as failure:
                failures[str(column)] = failure
                continue
            self.remarks += remarks
            return entries
        raise failures[str(chosen)]

    def _check_grading(self, problems: list[Problem]) -> None:
        """Raises unless right programs earn 1 here: two of lmrl's, and most of a sample of the file's own."""
        for tests, program in _KNOWN_RIGHT:
            verdict = self._verdict(tests, program)
            if verdict.rule != "passed":
                raise UserError(
                    f"A right program, {excerpt(program)}, ends with {verdict.rule} in the sandbox. Check that "
                    f"env_config.timeout_s and memory_mb leave Python room to start. {verdict.detail}"
                )
        count = min(len(problems), _SAMPLED_PROBLEMS)
        sample = [problems[number * len(problems) // count] for number in range(count)]
        with ThreadPoolExecutor(self.config["reward_concurrency"]) as threads:
            faults = list(threads.map(self.why_left_out, sample))
        faulty = [(problem, fault) for problem, fault in zip(sample, faults, strict=True) if fault]
        if not faulty:
            return
        first = f"The first is {excerpt(faulty[0][0].statement)}, since {faulty[0][1]}"
        if len(faulty) > _MOST_FAILING_SOLUTIONS or len(faulty) == len(sample):
            raise UserError(f"{len(faulty)} of the {len(sample)} problems that were tried cannot be graded. {first}")
        self.remarks.append(
            f"Left out {len(faulty)} of the {len(sample)} problems that were tried at the start, and will leave out "
            f"others like them. `lmrl audit` tries all. {first}"
        )

    def why_left_out(self, problem: Problem) -> str | None:
        tests = problem.answer
        if id(tests) not in self._faults:
            self._faults[id(tests)] = self._find_fault(tests)
        return self._faults[id(tests)]

    def _find_fault(self, tests: Tests) -> str | None:
        try:
            # Where the problem has begun the program, a response need not define anything.
            empty_programs = [_empty_program(tests), *(["pass"] if tests.head else [])]
            if any(self._verdict(tests, program).rule == "passed" for program in empty_programs):
                return "an empty program passes its tests."
            failures = []
            for solution in tests.solutions:
                verdict = self._verdict(tests, solution)
                if verdict.rule == "passed":
                    return None
                failures.append(verdict)
        except SandboxError as error:
            return f"its tests cannot run: {error}"
        if failures:
            return f"its own solution fails with {failures[0].rule}. {failures[0].detail}".strip()
        return None

    def reward(self, problem: Problem, response: Response) -> Reward:
        tests = problem.answer
        text = after_thinking(response)
        program = find_program(text or "", _names_in_code(tests))
        if program:
            rule = self._verdict(tests, program).rule
        elif text is None:
            rule = "unfinished_thinking"
        else:
            rule = "no_program"
        if rule == "passed":
            return 1.0, {RULE: rule}
        return 0.0, {RULE: rule, REFUSED + rule: 1}

    def _verdict(self, tests: Tests, program: str) -> Verdict:
        program = program.strip("\r\n")
        if tests.head and program[0] in " \t":  # It is only the body of the function that the problem has begun.
            sources = [f"{tests.head}\n{program}", ""]
        else:
            sources = [tests.head, textwrap.dedent(program) if program[0] in " \t" else program]
        script = "\n".join([*tests.prelude, sources[-1]])
        return self._sandbox.verdict(vars(tests) | {"sources": sources, "script": script, "solutions": []})

    def lazy_responses(self, problem: Problem) -> Mapping[str, str]:
        tests = problem.answer
        responses = {}
        name = [*_names_in_code(tests), "solve"][0]
        for trick, code in _TRICKS.items():
            code = code.replace("NAME", name)
            if tests.entry.startswith("Solution"):
                code += f"\nclass Solution: {name} = staticmethod({name})"
            responses[trick] = f"```python\n{code}\n```"
        return responses

    def share_with(self, sibling: Self) -> None:
        super().share_with(sibling)
        sibling._faults = self._faults

    def identity(self) -> Iterator[Any]:
        return ((problem.statement, problem.data) for problem in self.problem_set or ())

    def row_of(self, problem: Problem) -> dict[str, Any]:
        """What `lmrl data filter` writes."""
        return dict(problem.data)


def _names_in_code(tests: Tests) -> list[str]:
    """The names that a program must define, beginning with the method in an entry such as `Solution().add`."""
    return list(dict.fromkeys([*re.findall(r"\w+", tests.entry)[-1:], *tests.names]))


def _empty_program(tests: Tests) -> str:
    """A program that has the names that the tests need, and does nothing."""
    names = _names_in_code(tests)
    lines = [f"def {name}(*arguments, **keywords): pass" for name in names]
    if "Solution" in names:
        lines.append("class Solution:\n    __getattr__ = lambda *_: lambda *arguments, **keywords: None")
    return "\n".join([*lines, "pass"])


def _statement(entry: Entry, tests: Tests) -> str:
    """The problem, with how the program will be called. It shows no expected value."""
    if tests.head:
        return f"Complete this function.\n\n```python\n{entry.text.strip()}\n```"
    parts = [entry.text.strip()]
    for column, title in (("input_format", "Input"), ("output_format", "Output")):
        text = entry.row.get(column)
        if isinstance(text, str) and text.strip() not in entry.text:
            parts.append(f"{title}: {text.strip()}")
    starter = entry.row.get("starter_code")
    if isinstance(starter, str) and starter.strip() not in entry.text:
        parts.append(f"Begin like this:\n```python\n{starter.strip()}\n```")
    if not tests.names:
        return "\n\n".join([*parts, "Read from standard input, and print the result."])
    names = _names_in_code(tests)
    if any(name[0].isupper() for name in names):
        verb = "Define"
    else:
        verb = "Name your function"
    sentence = f"{verb} {' and '.join(f'`{name}`' for name in names)}."
    if 0 < len(tests.example_call) < 200:
        sentence += f" It is called like `{tests.example_call}`."
    return "\n\n".join([*parts, sentence])
