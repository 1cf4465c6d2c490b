"""`lmrl/WordProblems-v0`, and the worked examples that it shares with `lmrl/Math-v0`."""

import json
import re
from fractions import Fraction
from itertools import combinations

import pytest

from lmrl import UserError
from lmrl.config.recipe import load_recipe
from lmrl.envs import MathEnv, WordProblemsEnv
from tests.support.environments import audited

SPLITS = ("train", "validation", "test")
EXAMPLES = [{"problem": "What is 1 + 1?", "response": "2"}, {"problem": "What is 2 * 3?", "response": "6"}]
ROWS = [{"problem": "What is 4 + 5?", "answer": 9}]


def rows_of(**settings):
    return [problem.data for problem in WordProblemsEnv(settings).problem_set]


def numbers_in(text):
    return sorted(map(int, re.findall(r"\d+", text)))


def skeleton(text):
    """The sentences without their names and numbers."""
    return re.sub(r"\{\w+\}", "_", text.lower())


@pytest.mark.parametrize("steps", [1, 2])
def test_no_two_splits_share_a_wording_and_each_has_every_operation(steps):
    splits = [rows_of(split=split, steps=steps) for split in SPLITS]
    wordings = [{skeleton(row["wording"]) for row in rows} for rows in splits]
    assert all(not one & other for one, other in combinations(wordings, 2))
    assert sum(map(len, wordings)) == {1: 240, 2: 48}[steps]
    assert all({sign for row in rows for sign in row["operations"]} == set("+-*/") for rows in splits)


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("steps", [1, 2])
def test_each_gold_follows_from_the_numbers_of_its_story_and_is_none_of_them(split, steps):
    rows = rows_of(split=split, steps=steps, size=600)
    assert len({row["problem"] for row in rows}) == 600
    for row in rows:
        equations = re.findall(r"(\d+) ([-+*/]) (\d+) = (\d+)", row["solution"])
        assert len(equations) == steps and int(equations[-1][3]) == row["answer"]
        for left, sign, right, result in equations:
            a, b = Fraction(left), Fraction(right)
            assert {"+": a + b, "-": a - b, "*": a * b, "/": a / b}[sign] == int(result)
        used, given = [int(equations[0][0]), *(int(each[2]) for each in equations)], numbers_in(row["problem"])
        assert set(used) <= set(given) and len(given) == len(used) + (row["kind"] == "distractor")
        assert row["answer"] not in given and "{" not in row["problem"] and row["problem"].endswith("?")


def test_the_settings_choose_the_problems():
    rows = rows_of(kinds=["comparison", "unknown_start"], operations="+*", max_term=500, max_factor=5, size=300)
    assert {row["kind"] for row in rows} == {"comparison", "unknown_start"}
    largest = {sign: max(max(numbers_in(row["problem"])) for row in rows if row["operations"] == sign) for sign in "+*"}
    assert {row["operations"] for row in rows} == set("+*") and 400 < largest["+"] <= 500 and largest["*"] == 5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"split": "dev"}, "'train', 'validation' or 'test'"),
        ({"kinds": ["comparisons"]}, "kinds must be one or more of"),
        ({"operations": "x"}, "operations must be"),
        ({"steps": 3}, "steps must be less than or equal to 2"),
        ({"kinds": ["comparison"], "operations": "+", "max_term": 4, "split": "validation"}, "different problems"),
        ({"worked_examples_as": "chat"}, "'turns' or 'text'"),
        ({"worked_examples": "missing.jsonl"}, "worked_examples: .*missing.jsonl"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(UserError, match=message):
        rows_of(**settings)


def test_the_math_grader_rewards_the_result_of_the_equation():
    with WordProblemsEnv(size=1) as env:
        env.reset(seed=0)
        row = env.current_problem.data
        wrong = re.sub(r"\d+$", str(row["answer"] + 1), row["solution"])
        assert [env.step(text)[1] for text in (row["solution"], wrong, row["problem"])] == [1, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 2])
def test_the_audit_flags_nothing(steps):
    assert audited("lmrl/WordProblems-v0", steps=steps)["flagged"] == []


def test_a_file_is_posed_like_the_generated_problems():
    generated, given = WordProblemsEnv(size=1).problem_set[0], WordProblemsEnv(data=ROWS).problem_set[0]
    assert given.prompt == [*generated.prompt[:-1], {"role": "user", "content": "What is 4 + 5?"}]
    assert len(given.prompt) == 9 and given.text == "What is 4 + 5?"
    assert WordProblemsEnv(data=ROWS, worked_examples=[]).problem_set[0].prompt == "What is 4 + 5?"


def test_worked_examples_are_turns_after_the_system_prompt_and_get_the_instruction():
    (problem,) = MathEnv(data=ROWS, worked_examples=EXAMPLES, system_prompt="Be right.", instruction="Go.").problem_set
    assert [(message["role"], message["content"]) for message in problem.prompt] == [
        ("system", "Be right."),
        *[("user", "What is 1 + 1?\n\nGo."), ("assistant", "2"), ("user", "What is 2 * 3?\n\nGo."), ("assistant", "6")],
        ("user", "What is 4 + 5?\n\nGo."),
    ]


def test_worked_examples_as_text_for_a_base_model():
    (problem,) = MathEnv(data=ROWS, worked_examples=EXAMPLES, worked_examples_as="text", instruction=None).problem_set
    assert problem.prompt == "Q: What is 1 + 1?\nA: 2\n\nQ: What is 2 * 3?\nA: 6\n\nQ: What is 4 + 5?\nA:"


def test_a_worked_example_that_is_also_a_problem_is_reported():
    env = MathEnv(data=[*ROWS, {"problem": "What is 1 + 1?", "answer": 2}], worked_examples=EXAMPLES)
    assert len(env.problem_set) == 2 and any("give away the answer to 1 of" in line for line in env.remarks)


def test_a_file_of_worked_examples_is_found_beside_its_config(tmp_path):
    (tmp_path / "examples.jsonl").write_text("".join(json.dumps(row) + "\n" for row in EXAMPLES))
    environment = {"env": "lmrl/Math-v0", "env_config": {"data": ROWS, "worked_examples": "examples.jsonl"}}
    (tmp_path / "run.yaml").write_text(json.dumps({"environment": environment}))
    config = load_recipe(str(tmp_path / "run.yaml"), needs_model=False).config
    assert len(MathEnv(config.env_config).problem_set[0].prompt) == 5
