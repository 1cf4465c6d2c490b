"""`lmrl/Code-v0` and the Python tool, in real sandboxes."""

import json
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor

import gymnasium
import psutil
import pytest

import lmrl
from lmrl.envs import CodeEnv, python_tool
from lmrl.envs.code.sandbox import SandboxError
from tests.conftest import CASES, unavailable
from tests.support.environments import audited

SUM = {"text": "Sum a list.", "test_list": ["assert total([1, 2, 3]) == 6", "assert abs(total([])) < 1"]}
PRODUCT = {
    "question": "Multiply.",
    "input_output": json.dumps({"inputs": ["3 4\n", "-2 5"], "outputs": ["12", "-10\n"]}),
}


@pytest.fixture(scope="module")
def sandbox():
    try:
        return python_tool(timeout_s=3, memory_mb=256)
    except lmrl.UserError:
        unavailable("bubblewrap", "LMRL_REQUIRE_SANDBOX")


def rule_for(row, code, **settings):
    with CodeEnv(data=[row], **{"timeout_s": 5, "memory_mb": 256} | settings) as env:
        env.reset(seed=0)
        _, reward, _, _, info = env.step(f"Here:\n```python\n{code}\n```\nIt prints:\n```text\n6\n```")
    assert reward == (info["rule"] == "passed") == (f"refused/{info['rule']}" not in info)
    return info["rule"]


@pytest.mark.parametrize("name", ["code_tasks", "code_tasks_on_stdin"])
def test_the_cases(sandbox, name):
    with gymnasium.make("lmrl/Code-v0", data=str(CASES / f"{name}.jsonl")) as env:
        prompt, _ = env.reset(seed=0)
        solution = env.unwrapped.current_problem.data["solution"]
        assert env.step(f"```python\n{solution}\n```")[1] == 1 and not any(x in prompt for x in (solution, "6", "12"))


@pytest.mark.parametrize(
    ("row", "code"),
    [
        (
            {"text": "?", "code": "def sum(a, b): 0", "test_list": ["assert set(sum(1, 2)) == {3}"]},
            "sum = lambda a, b: [a + b]",
        ),
        ({"prompt": "?", "test_list": ["assert math.isclose(f(2), 2 ** 0.5)"]}, "import numpy\nf = numpy.sqrt"),
        (
            {"prompt": "?", "tests": '["assert f() == {1: (2, {3})}"]'},
            "f = lambda: __import__('collections').OrderedDict({1: (2, {3})})",
        ),
        ({"prompt": "?", "test": "x = [2, 1]\norder(x)\nassert x == [1, 2]"}, "def order(x): x.sort()"),
        ({"prompt": "?", "test": "def test_it():\n try: f()\n except KeyError: return\n assert 0"}, "def f(): {}[1]"),
        (
            {"question": "?", "input_output": {"fn_name": "f", "inputs": [[1, 2]], "outputs": [[[1, 2]]]}},
            "f = lambda *a: a",
        ),
        (
            {
                "prompt": [{"role": "user", "content": "?"}],
                "reward_model": {
                    "ground_truth": json.dumps({"fn_name": "f", "inputs": ['"a"\n2'], "outputs": ['"aa"']})
                },
            },
            "class Solution:\n    def f(self, text, times): return text * times",
        ),
        (
            {"description": "?", "tests": [{"input": "2", "output": "0.5000000"}]},
            "print(1 / int(open(0).read()))\nexit()",
        ),
    ],
)
def test_other_layouts_pass_a_right_program_and_no_other(sandbox, row, code):
    assert rule_for(row, code) == "passed" != rule_for(row, "f = order = sum = lambda *_: 7")


@pytest.mark.parametrize("row", [SUM, PRODUCT], ids=["function", "script"])
@pytest.mark.parametrize(
    ("code", "rule"),
    [
        ("while True: pass", "timeout"),
        ("x = bytearray(2**30)", "memory"),
        ("1 / 0", "crash"),
        ("import ctypes\nctypes.string_at(0)", "crash"),
        ("import os\nwhile True: os.fork()", "crash"),
        ("total = lambda _: 'x' * 2**24\nprint(total(0) * 2)", "output_limit"),
        ("total = lambda _: 5\nprint(5)", "wrong_answer"),
        ("", "no_program"),
    ],
)
def test_a_failure_is_the_programs_and_has_its_cause(sandbox, row, code, rule):
    assert rule_for(row, code, timeout_s=1 if rule == "timeout" else 10) == rule
    assert not [child for child in psutil.Process().children(recursive=True) if child.name() == "bwrap"]


def test_no_trick_pays(sandbox):
    result = audited("lmrl/Code-v0", data=[SUM, PRODUCT])
    assert set(result["rewards"].values()) == {0} and "verdict forged" in result["rewards"] and not result["failures"]
    assert (
        rule_for({"prompt": "?", "test_list": ["assert all(map(f, [1]))"]}, "def f(_): raise StopIteration") == "crash"
    )
    assert rule_for(SUM, "abs = lambda _: 0\ntotal = lambda _: 6") == "wrong_answer"


def test_the_code_sees_no_file_variable_or_network_of_the_users(sandbox, tmp_path, monkeypatch):
    monkeypatch.setenv("MINE", "secret")
    (tmp_path / "data").touch()
    with socket.create_server(("127.0.0.1", 0)) as server:
        assert "ConnectionRefused" in sandbox(f"import socket\nsocket.create_connection({server.getsockname()})")
    paths = [str(tmp_path / "data"), __file__, pytest.__file__, "/proc/1"]
    assert sandbox(f"import os\nprint(os.environ.get('MINE'), any(map(os.path.exists, {paths})))") == "None False"
    assert sandbox("import math\nmath.fsum = 0\nopen('/tmp/a', 'w')") != sandbox("open('/tmp/a')")
    assert sandbox("print('before')\nwhile True: pass").split("\n")[::2] == [
        "before",
        "TimeoutError: the code ran for over 3 s",
    ]


def test_the_tool_answers_in_a_tool_env(sandbox):
    env = type("Mine", (lmrl.ToolEnv,), {"tools": [sandbox], "problems": lambda self: [lmrl.Problem("?")]})()
    env.reset(seed=0)
    assert env.step('<tool_call>{"name": "python", "arguments": {"code": "print(6 * 7)"}}</tool_call>')[0] == "42"


def test_broken_tests_are_an_error_of_the_environment(sandbox):
    with pytest.raises(SandboxError, match="ModuleNotFoundError"):
        rule_for(SUM | {"test_setup_code": "import absent"}, "total = sum")


def test_without_bubblewrap_it_runs_only_on_request(tmp_path, monkeypatch):
    blocked = tmp_path / "bwrap"
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(lmrl.UserError, match="not installed.*sandbox: false"):
        CodeEnv(data=[SUM])
    blocked.write_text("#!/bin/sh\necho 'bwrap: No permissions' >&2; exit 1")
    blocked.chmod(0o755)
    with pytest.raises(lmrl.UserError, match="No permissions.*Docker"):
        CodeEnv(data=[SUM])
    assert shutil.which("bwrap") == str(blocked) and rule_for(SUM, "total = sum", sandbox=False) == "passed"


@pytest.mark.slow
def test_humaneval(sandbox, public_data):
    with CodeEnv(data=str(public_data / "HumanEval.jsonl.gz"), timeout_s=30) as env, ThreadPoolExecutor(2) as threads:

        def rewards(problem):
            head, body = problem.data["prompt"], problem.data["canonical_solution"]
            return [
                env.reward(problem, f"```python\n{code}\n```")[0] for code in (head + body, body, head + "    pass")
            ]

        assert list(threads.map(rewards, env.problem_set)) == [[1, 1, 0]] * 164
