"""`lmrl/Code-v0` on the layouts of public files, against plain Python, and with rows that cannot be graded."""

import base64
import json
import os
import pickle
import random
import re
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest

import lmrl
from lmrl.envs import CodeEnv
from lmrl.envs.code.tasks import tests_in as read_tests
from lmrl.files import jsonl
from tests import tiny
from tests.conftest import CASES
from tests.processes import write_recipe
from tests.support.code import rules_for


@pytest.mark.parametrize("file", sorted(CASES.glob("code/*.jsonl")), ids=lambda file: file.stem)
def test_a_layout(sandbox, file):
    row = json.loads(file.read_text())
    tries = row.pop("try")
    with CodeEnv(data=[row]) as env:
        (problem,) = env.problem_set
        assert {each["what"]: env.reward(problem, each["response"])[0] for each in tries} == {
            each["what"]: each["reward"] for each in tries
        }


def test_spaces_around_assertions_do_not_matter():
    assert read_tests({"test_list": [" assert f(1) ", "\tassert f(2)"]}, "?") == read_tests(
        {"test_list": ["assert f(1)", "assert f(2)"]}, "?"
    )


def test_packed_tests_are_never_unpickled(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    packed = base64.b64encode(zlib.compress(pickle.dumps(Payload()))).decode()
    public = json.dumps([{"input": "1", "output": "1"}])
    assert read_tests({"public_test_cases": public, "private_test_cases": packed}, "?") is None
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("expected", "right", "wrong"),
    [("1000000007", "1000000007.0", "1e+09"), ("0.33333", "0.333333333", "0.3334"), ("(0.5,2)", "(.50,2)", "(0.5,3)")],
)
def test_decimals_have_a_tolerance_and_whole_numbers_none(sandbox, expected, right, wrong):
    row = {"question": "?", "input_output": {"inputs": [""], "outputs": [expected]}}
    assert rules_for(row, [f"print({text!r})" for text in (right, wrong)]) == ["passed", "wrong_answer"]


@pytest.mark.parametrize("body", ['"""Adds 1."""', "return n + 1"])
def test_code_in_the_problem_is_no_program(sandbox, body):
    row = {"question": f"def f(n: Number):\n    {body}", "test": "assert f(1) == 2"}
    rules = rules_for(row, ["def f(n): return n + 1", "pass", "    pass"])
    assert rules[0] == "passed" and "passed" not in rules[1:]


def row_of(number, test="assert f(1) == 2", solution="def f(n): return n + 1"):
    return {"prompt": f"task {number}", "test": test, "solution": solution}


FAULTY = {
    "its own solution fails with wrong_answer": {"solution": "def f(n): return n"},
    "its tests cannot run": {"test": "import absent\nassert f(1) == 2"},
    "an empty program passes": {"test": "assert not f(1)"},
}


@pytest.mark.parametrize("cause", FAULTY)
def test_a_file_is_refused_with_its_first_failure_if_many_problems_cannot_be_graded(sandbox, cause):
    with pytest.raises(lmrl.UserError, match=f"5 of the 6 .*'task 1', since {cause}"):
        CodeEnv(data=[row_of(0), *(row_of(number, **FAULTY[cause]) for number in range(1, 6))]).problems()


ROWS = [*(row_of(number, **fault) for number, fault in enumerate(FAULTY.values())), row_of(3), row_of(4)]


def test_a_few_such_problems_are_never_posed(sandbox, cli, model, tmp_path):
    with CodeEnv(data=ROWS) as env:
        openings = [env.reset(seed=seed) for seed in range(5)] + [env.reset(options={"index": 0})]
        assert {prompt[:6] for prompt, _ in openings} == {"task 3", "task 4"}
        assert sum("left_out" in info for _, info in openings) == 4 and "Left out 3 of the 5" in env.remarks[0]
    recipe = write_recipe(tmp_path, model, environment={"env": "lmrl/Code-v0", "env_config": {"data": ROWS}})
    audit = cli("audit", recipe, "--problems", 1, "--json").json()
    assert (audit["problems"], audit["left_out"], audit["checked"], audit["failures"]) == (1, 3, 5, 0)


@pytest.mark.slow
def test_training_and_evaluation_count_them(sandbox, build, model):
    config = tiny.config(model).environment("lmrl/Code-v0", env_config={"data": ROWS}).training(prompts_per_batch=2)
    algorithm = build(config.evaluation(sets={"all": {"samples": 1}}))
    results = [algorithm.train() for _ in range(2)]
    assert sum(result.get("problems_left_out", 0) for result in results) >= 3 and results[0]["env_errors"] == 0
    figures = algorithm.evaluate()["all"]
    assert (figures["problems"], figures["skipped_problems"]) == (2, 3)


def passes_in_plain_python(folder, program, test, uses_pytest):
    folder.mkdir()
    (folder / "solution.py").write_text(program)
    (folder / "test_it.py").write_text(f"from solution import *\n{test}")
    command = [sys.executable, *(["-m", "pytest", "-qx"] if uses_pytest else []), "test_it.py"]
    try:
        variables = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTHONHASHSEED": "0"}
        return not subprocess.run(command, cwd=folder, env=variables, capture_output=True, timeout=30).returncode
    except subprocess.TimeoutExpired:
        return False


RIGHT_PROGRAMS = [
    (
        "def clamp(items, low, high):\n    for i in range(len(items)):\n        if items[i] < low:\n"
        "            items[i] = low\n        items[i] = min(items[i], high + 0)\n    return len(items) > 0",
        "items = [1, 5, 9]\nassert clamp(items, 2, 8) and items == [2, 5, 8]\nassert not clamp([], 0, 1)",
    ),
    (
        "class Stack:\n    def __init__(self): self.items = []\n    def __len__(self): return len(self.items) + 0\n"
        "    def push(self, x): self.items.append(x * 1)\n    def pop(self):\n"
        "        if len(self) < 1: raise KeyError('empty ' + str(0))\n        return self.items.pop(-1)",
        "s = Stack()\ns.push(1); s.push(2)\nassert s.pop() == 2 and len(s) > 0 and s.pop()\n"
        "try: s.pop()\nexcept LookupError as e: assert 'empty' in str(e)\nelse: assert False",
    ),
]
MUTATIONS = {"<": "<=", ">": ">=", "+": "-", "*": "+", "0": "1", "1": "0", "min": "max", "KeyError": "ValueError"}


def mutated(program, rng):
    site = rng.choice(list(re.finditer("|".join(map(re.escape, MUTATIONS)), program)))
    return program[: site.start()] + MUTATIONS[site[0]] + program[site.end() :]


@pytest.mark.parametrize(("program", "test"), RIGHT_PROGRAMS)
def test_mutations_earn_what_plain_python_gives_them(sandbox, tmp_path, program, test):
    rng = random.Random(0)
    programs = list(dict.fromkeys([program, *(mutated(program, rng) for _ in range(16))]))
    expected = [passes_in_plain_python(tmp_path / str(n), each, test, False) for n, each in enumerate(programs)]
    assert [rule == "passed" for rule in rules_for({"prompt": "?", "test": test}, programs)] == expected
    assert 1 < sum(expected) < len(expected)


def as_in_plain_python(row):
    """The row's solution, its tests, and whether pytest runs those."""
    if "test_code" in row:
        return row["solution"], row["test_code"], True
    test = f"{row['test']}\ncheck({row['entry_point']})"
    if "canonical_solution" in row:
        return row["prompt"] + row["canonical_solution"], test, False
    return f"{row['prompt']}\n{row['completion']}", test, False


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows"),
    [("HumanEval.jsonl.gz", 164), ("leetcode_dataset_60.jsonl.gz", 60), ("kodcode_algorithm.json", 31)],
)
def test_public_solutions_earn_1_or_are_left_out(sandbox, public_data, tmp_path, name, rows):
    with CodeEnv(data=str(public_data / name)) as env, ThreadPoolExecutor(2) as threads:

        def is_wrongly_left_out(number):
            problem = env.problem_set[number]
            if env.why_left_out(problem):
                print(number, env.why_left_out(problem))
                program, *tests = as_in_plain_python(problem.data)
                imports = "\n".join(re.findall(r"(?m)^(?:from \S+ )?import .*", program))  # Tests may rely on them.
                if passes_in_plain_python(tmp_path / f"empty {number}", imports, *tests):
                    return False
                return passes_in_plain_python(tmp_path / str(number), program, *tests)
            solution = problem.answer.solutions[0]
            assert [env.reward(problem, f"```python\n{code}\n```")[0] for code in (solution, "pass")] == [1, 0]
            return False

        wrongly = sum(threads.map(is_wrongly_left_out, range(len(env.problem_set))))
        assert wrongly + rows - len(env.problem_set) <= 0.03 * rows


def test_livecodebench_is_read(sandbox, public_data):
    rows = list(jsonl.read(public_data / "livecodebench_30.jsonl"))
    for row in rows:
        tests = read_tests(row, row["question_content"])
        assert len(tests.cases) == len(json.loads(row["public_test_cases"]))
        assert bool(tests.entry) == bool(row["starter_code"])
