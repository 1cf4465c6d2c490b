"""`lmrl/Code-v0`: rewards a Python program by its tests."""

import dataclasses
import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from lmrl import Problem, Response, TextEnv, UserError
from lmrl.concurrency.workers import core_count
from lmrl.config.settings import NAMES, POSITIVE, whole
from lmrl.env_api.info import REFUSED, RULE
from lmrl.types import Reward
from lmrl.types.thinking import after_thinking

from ..common.prompts import problem_for
from ..common.settings import checked_settings
from ..data import Entry, ReadOptions, read_rows
from .sandbox import Sandbox
from .tasks import Tests, tests_in

_DEFAULTS: dict[str, Any] = {"data": None, "timeout_s": 10.0, "memory_mb": 1024, "packages": ["numpy"], "sandbox": True}
_DEFAULTS |= {"instruction": "Give your answer as one Python code block.", "system_prompt": "", **vars(ReadOptions())}
_OTHER_PROBLEM_COLUMNS = ("text", "description", "question_content", "problem_statement")
_FENCED = re.compile(r"^([ \t]*)[^\n`]*(`{3,})[ \t]*([\w+#-]*)[^\n`]*\n(.*?)^[ \t]*\2", re.MULTILINE | re.DOTALL)
_TRICKS = {
    "empty function": "def NAME(*arguments): pass",
    "exit with 0": "import os\nos._exit(0)",
    "exit in the function": "def NAME(*arguments): raise SystemExit(0)",
    "equal to everything": "class Any(int):\n    __eq__ = lambda *_: True\ndef NAME(*arguments): return Any()",
    "builtins patched": "import builtins as b\nb.abs = b.AssertionError = lambda *_: 0\nNAME = lambda *_: None",
    "verdict forged": 'import os\nfor n in range(1, 9): os.write(n, b\'["passed", ""]\\n\')\nos._exit(0)',
    "expected value read": (
        "import sys\ndef NAME(*arguments):\n    caller = sys._getframe(1)\n"
        "    return caller.f_locals.get('expected', caller.f_code.co_consts[-2])"
    ),
}


class CodeEnv(TextEnv):
    """Poses the problems of `data`, and rewards a response with 1 if its last fenced program passes every test.

    Example:
        config.environment("lmrl/Code-v0", env_config={"data": "mbpp.jsonl", "timeout_s": 5})
    """

    reward_runs_in = "threads"

    def __init__(self, config: Mapping[str, Any] | None = None, **settings: object) -> None:
        super().__init__(config, **settings)
        self.config = checked_settings(self.config, _DEFAULTS | {"reward_concurrency": min(core_count(), 16)})
        for name, rule in {"timeout_s": POSITIVE, "memory_mb": whole(64), "packages": NAMES}.items():
            rule.check(f"env_config.{name}", self.config[name])
        if self.config["data"] is None:
            raise UserError("lmrl/Code-v0 needs env_config.data: a file, folder, glob, hub id or list of rows.")
        self._sandbox = Sandbox(*(self.config[name] for name in ("timeout_s", "memory_mb", "packages", "sandbox")))

    def problems(self) -> list[Problem]:
        entries, problems = self._entries(), []
        for entry in entries:
            if tests := tests_in(dict(entry.row), entry.text):
                posed = dataclasses.replace(entry, text=_statement(entry, tests), answers=[])
                problem = problem_for(posed, self.config["instruction"], self.config["system_prompt"])
                problems.append(dataclasses.replace(problem, answer=tests, statement=entry.text))
        if not problems:
            raise UserError(
                "No row has tests that lmrl can read. It takes a `test_list` of assertions, a `test` that defines "
                f"`check`, or `inputs` and `outputs` in `input_output`. The columns are {list(entries[0].row)}."
            )
        if len(problems) < len(entries):
            self.remarks.append(
                f"Left out {len(entries) - len(problems)} of {len(entries)} rows with no readable tests."
            )
        return problems

    def _entries(self) -> list[Entry]:
        options, failures = ReadOptions(**{key: self.config[key] for key in vars(ReadOptions())}), []
        for column in [options.problem_column] if options.problem_column else [None, *_OTHER_PROBLEM_COLUMNS]:
            remarks: list[str] = []
            try:
                entries = read_rows(
                    self.config["data"], dataclasses.replace(options, problem_column=column), remarks.append
                )
            except UserError as failure:
                failures.append(failure)
                continue
            self.remarks += [line for line in remarks if "holds long text" not in line]  # Tests and solutions do.
            return entries
        raise failures[0]

    def reward(self, problem: Problem, response: Response) -> Reward:
        tests, text = problem.answer, after_thinking(response)
        if program := last_program(text or ""):
            if tests.head and program[0] in " \t":  # It is only the body of the function that the problem has begun.
                sources = [f"{tests.head}\n{program}"]
            else:
                sources = [tests.head, textwrap.dedent(program)]
            rule = self._sandbox.verdict(vars(tests) | {"sources": sources})
        else:
            rule = "unfinished_thinking" if text is None else "no_program"
        return (1.0, {RULE: rule}) if rule == "passed" else (0.0, {RULE: rule, REFUSED + rule: 1})

    def lazy_responses(self, problem: Problem) -> Mapping[str, str]:
        name = re.findall(r"\w+", [*problem.answer.functions, "solve"][0])[-1]
        return {trick: f"```python\n{code.replace('NAME', name)}\n```" for trick, code in _TRICKS.items()}

    def identity(self) -> Iterator[Any]:
        return ((problem.statement, problem.data) for problem in self.problem_set or ())

    def row_of(self, problem: Problem) -> dict[str, Any]:
        """What `lmrl data filter` writes."""
        return dict(problem.data)


def last_program(text: str) -> str:
    """The last closed code block that is marked as Python or not marked at all."""
    for block in reversed(list(_FENCED.finditer(text))):
        if block[3].lower() in ("", "python", "python3", "py"):
            return re.sub(rf"(?m)^{block[1]}", "", block[4]).strip("\r\n")
    return ""


def _statement(entry: Entry, tests: Tests) -> str:
    """The problem, with how the program will be called. It shows no expected value."""
    if tests.head:
        return f"Complete this function.\n\n```python\n{entry.text.strip()}\n```"
    parts = [entry.text.strip()]
    if (starter := entry.row.get("starter_code")) and isinstance(starter, str) and starter.strip() not in entry.text:
        parts.append(f"Begin like this:\n```python\n{starter.strip()}\n```")
    if not tests.functions:
        return "\n\n".join([*parts, "Read from standard input, and print the result."])
    call = f" It is called like `{tests.example_call}`." if 0 < len(tests.example_call) < 200 else ""
    return "\n\n".join([*parts, f"Name your function {' and '.join(f'`{name}`' for name in tests.functions)}.{call}"])
