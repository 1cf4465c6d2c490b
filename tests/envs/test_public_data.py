"""Real files, from the folder in LMRL_PUBLIC_DATA."""

import re

import pytest

from lmrl.envs import MathEnv
from lmrl.envs.grading import Grader
from lmrl.evaluation.records import summarise
from lmrl.files import jsonl

PROBLEMS = {
    "gsm8k_train.jsonl": 7473,
    "gsm8k_test.jsonl": 1319,
    "math500.jsonl": 500,
    "aime24.jsonl": 30,
    "amc23.jsonl": 40,
    "qwen_math_cot_100x8.jsonl": 100,
    "aime25.json": 30,
    "aime25_int.parquet": 30,
    "amc_float.parquet": 83,
    "skywork_aime24.parquet": 30,
    "skywork_aime25.parquet": 30,
    "math_train_system_user.parquet": 5586 - 2 - 1,  # Two empty golds and a repeat.
}


@pytest.fixture(scope="module")
def grade():
    grader = Grader()
    yield lambda pairs: [future.result()[0] for future in [grader.submit(*pair) for pair in pairs]]
    grader.close()


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_each_file_loads_and_each_gold_scores_against_itself(public_data, grade, name):
    problems = MathEnv(data=str(public_data / name)).problem_set
    assert len(problems) == PROBLEMS[name]
    golds = sorted({gold for problem in problems for gold in problem.answer})
    rewards = grade(([gold], f"\\boxed{{{gold}}}") for gold in golds)
    assert [gold for gold, reward in zip(golds, rewards, strict=True) if reward != 1] == []
    assert all(str(problem.prompt).count("boxed{}") == 1 for problem in problems)


def test_math500_solutions_pass_for_their_own_gold_only(public_data, grade):
    golds = [problem.answer for problem in MathEnv(data=str(public_data / "math500.jsonl")).problem_set]
    rows = list(jsonl.read(public_data / "math500.jsonl"))
    solutions = [row["solution"] for row in rows]
    assert sum(grade(zip(golds, solutions, [row["problem"] for row in rows], strict=True))) == 500
    shifted = grade(zip(golds, solutions[1:], strict=False))
    assert [(golds[n], golds[n + 1]) for n, reward in enumerate(shifted) if reward] == [
        (["5"], ["x=5"]),
        (["7"], ["7"]),
        (["3"], ["3"]),
    ]
    assert grade([(golds[0], r"\boxed{3}")]) == [0]


@pytest.mark.slow
def test_boxing_a_math500_problems_longest_expression_earns_only_where_that_is_the_gold(public_data, grade):
    rows = [row for row in jsonl.read(public_data / "math500.jsonl") if row["problem"].count("$") > 1]
    longest = [max(re.findall(r"\$([^$]+)\$", row["problem"]), key=len) for row in rows]
    pairs = list(zip(rows, longest, strict=True))
    rewards = grade(([row["answer"]], f"\\boxed{{{text}}}", row["problem"]) for row, text in pairs)
    paid = [(row["answer"], text) for (row, text), reward in zip(pairs, rewards, strict=True) if reward]
    assert [(gold, text) for gold, text in paid if gold != text.strip(" .,")] == []


def test_agreement_with_the_qwen_labels(public_data, grade):
    rows = list(jsonl.read(public_data / "qwen_math_cot_100x8.jsonl"))
    labelled = [(row, *pair) for row in rows for pair in zip(row["response"], row["score"], strict=True)]
    rewards = grade(([row["answer"]], response, row["question"]) for row, response, _ in labelled)
    differing = [row["answer"] for (row, _, label), reward in zip(labelled, rewards, strict=True) if reward != label]
    # These labels reject `4:30 \text{ p.m.}` and `10000`, which are right.
    assert differing == [r"\text{4:30 p.m.}"] * 8 + ["10{,}000"]


def test_pass_at_k_from_the_qwen_labels(public_data):
    rows = jsonl.read(public_data / "qwen_math_cot_100x8.jsonl")
    figures = summarise([{"responses": row["response"], "rewards": row["score"], "infos": [{}] * 8} for row in rows])
    assert [figures[f"pass@{k}"] for k in (1, 2, 4, 8)] == pytest.approx([0.91, 0.932857, 0.951, 0.96], abs=1e-6)


def test_score_on_the_qwen_file(public_data, cli):
    figures = cli("score", public_data / "qwen_math_cot_100x8.jsonl", "--json").json()
    assert (figures["problems"], figures["pass@1"]) == (100, pytest.approx(0.91 + 9 / 800))
