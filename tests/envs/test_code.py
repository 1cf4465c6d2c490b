"""`lmrl/Code-v0` and the Python tool, in real sandboxes."""

import json
import shutil
import socket
import sys
import textwrap

import gymnasium
import psutil
import pytest

import lmrl
from lmrl.concurrency.deadline import deadline
from lmrl.envs import CodeEnv
from lmrl.envs.code.blocks import find_program
from tests.conftest import CASES
from tests.support.code import rule_for
from tests.support.environments import audited

SUM = {"text": "Sum a list.", "test_list": ["assert total([1, 2, 3]) == 6", "assert abs(total([])) < 1"]}
PRODUCT = {
    "question": "Multiply.",
    "input_output": json.dumps({"inputs": ["3 4\n", "-2 5"], "outputs": ["12", "-10\n"]}),
}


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
            {"text": "?", "code": "def sum(a, b): return [3]", "test_list": ["assert set(sum(1, 2)) == {3}"]},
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


def test_the_time_limit_is_on_the_cpu_time_of_each_test(sandbox):
    spin = "import time\ndef wait():\n    end = time.process_time() + 0.3\n    while time.process_time() < end: pass\n"
    assert rule_for(SUM, f"{spin}def total(x): wait(); time.sleep(0.4); return sum(x)", timeout_s=0.5) == "passed"
    product = "wait(); time.sleep(0.4); a, b = map(int, input().split()); print(a * b)"
    assert rule_for(PRODUCT, spin + product, timeout_s=0.5) == "passed"
    assert rule_for(SUM, "import time\ndef total(x): time.sleep(1000)", timeout_s=0.3) == "timeout"


def test_many_processes_cannot_multiply_the_memory(sandbox):
    code = "import os, time\nfor _ in range(3): os.fork()\nheld = b'x' * 2**27\ntime.sleep(100)"
    assert rule_for(PRODUCT, code) == "memory"


@pytest.mark.parametrize(
    "code",
    [
        "import sys\nassert len(sys.argv) == 1 and __file__ == sys.argv[0]\nprint(product())",
        "import io, sys\nsys.stdout = io.TextIOWrapper(sys.stdout.buffer)\nprint(product())",
        "open('/dev/stdout', 'w').write(str(product()))",
        "import threading\ngate = threading.Barrier(20)\n"
        "for _ in range(19): threading.Thread(target=gate.wait).start()\ngate.wait()\nprint(product())",
    ],
)
def test_a_script_is_a_real_script(sandbox, code):
    product = "def product():\n    a, b = map(int, input().split())\n    return a * b\n"
    assert rule_for(PRODUCT, product + code) == "passed"


def test_a_python_that_is_reached_through_a_link(sandbox, tmp_path, monkeypatch):
    (tmp_path / "python").symlink_to(sys.base_prefix)
    monkeypatch.setattr(sys, "base_prefix", str(tmp_path / "python"))
    assert rule_for(SUM, "total = sum") == "passed"


def test_a_package_comes_with_its_dependencies(sandbox):
    assert rule_for(SUM, "import sympy\ntotal = sum", packages=["sympy"], timeout_s=30) == "passed"
    assert rule_for(SUM, "import sympy\ntotal = sum") == "crash"
    assert rule_for(SUM | {"test_imports": ["import mpmath"]}, "total = lambda x: int(mpmath.fsum(x))") == "passed"


@pytest.mark.parametrize(
    ("blocks", "names", "chosen"),
    [
        (["def f(): 1", "def f(): 2", "print(f())"], ["f"], 1),
        (["class A:\n    def f(self): 1", "a = A()\na.f()", "7"], ["f", "A"], 0),
        (["print(input())", "3 4", "print(5)"], [], 0),
        (["x = '```'\ndef f(): 1"], ["f"], 0),
    ],
)
def test_the_block_that_was_asked_for_is_taken(blocks, names, chosen):
    text = "\nThen:\n".join(f"  ```python\n{textwrap.indent(block, '  ')}\n  ```" for block in blocks)
    assert find_program(text, names) == blocks[chosen]


@pytest.mark.parametrize("piece", ["```python x\n", "`", " ", "\n", "```a`\n", "a:"])
def test_hostile_text_is_searched_in_one_pass(piece):
    with deadline(20):  # It takes a fraction of a second, and took hours when it was quadratic.
        assert find_program("```\nf = 1\n```\n````\n" + piece * 300_000 + "\n````", ["f"]) == "f = 1"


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
