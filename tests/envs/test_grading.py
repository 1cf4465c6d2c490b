import random
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import ray

from lmrl import Response
from lmrl.envs.grading import Grader, GradingOptions
from lmrl.evaluation.records import info_means
from tests.processes import all_end

TOWER = r"\boxed{9^{9^{9^{9^9}}}}"
DEADLINE = 1.0


@pytest.fixture(scope="module")
def grader():
    grader = Grader()
    yield grader
    grader.close()


def boxed(answer):
    return f"So the answer is $\\boxed{{{answer}}}$."


MENDED = [
    (r"\frac{1}{2^{99}}", r"\frac{1}{2^{98}}", 0),
    ("0.0000001", "0.0000002", 0),
    ("(1, 2^{-99})", "(1, 2^{-98})", 0),
    ("4.5e33", r"4.5\times10^{33}", 1),
    ("4.5e33", r"45\cdot10^{32}", 1),
    (r"4.5\times10^{33}", "4.5e33", 1),
    ("1e-07", "10^{-7}", 1),
    ("18 dollars", "18", 1),
    ("9 (apples)", "9", 1),
    ("3 1/2", "3.5", 1),
    ("0", r"\sin(1)^2+\cos(1)^2-1", 0),
]
UNCHANGED = [
    (r"\frac{1}{2^{99}}", "2^{-99}", 1),
    ("4.5e33", r"4.6\times10^{33}", 0),
    ("2e-1", "-1+2e", 1),
    ("1/3", "0.333333", 1),
    ("1/3", "0.33", 0),
    (r"\sin(1)^2+\cos(1)^2-1", "0", 1),
    ("025", "25", 1),
    ("1,450,000", "1450000", 1),
    ("$18", "18", 1),
    (r"336^\circ", "336", 1),
    ("5 million", "5", 0),
    ("[-9, 9]", "[-9,9]", 1),
    ("[-9, 9]", "9", 0),
    (r"\left( 3, \frac{\pi}{2} \right)", "3", 0),
    (r"50\%", "0.5", 1),
]


@pytest.mark.parametrize(("gold", "answer", "reward"), MENDED + UNCHANGED)
def test_verdicts(grader, gold, answer, reward):
    assert grader.grade([gold], boxed(answer))[0] == reward


def test_the_switch_gives_math_verifys_own_verdict():
    grader = Grader(GradingOptions(unmodified_verdict=True))
    rewards = [grader.grade([gold], boxed(answer))[0] for gold, answer, _ in MENDED + UNCHANGED]
    assert rewards == [1 - reward for *_, reward in MENDED] + [reward for *_, reward in UNCHANGED]


def test_numbers_of_any_size_equal_themselves_and_not_their_neighbours(grader):
    rng = random.Random(0)
    for _ in range(25):
        digits, exponent = rng.randint(11, 98), rng.randint(-40, 40)
        gold = f"{digits / 10}e{exponent}"
        assert grader.grade([gold], boxed(rf"{digits}\times10^{{{exponent - 1}}}"))[0] == 1, gold
        assert grader.grade([gold], boxed(rf"{digits + 1}\times10^{{{exponent - 1}}}"))[0] == 0, gold


def test_any_alternative_is_right_and_equal_answers_share_a_vote(grader):
    (reward, half), (_, decimal) = (grader.grade(["7", "0.5"], boxed(answer)) for answer in (r"\frac12", "0.5"))
    assert reward == 1 and half["answer_key"] == decimal["answer_key"]


@pytest.mark.parametrize(
    ("response", "reward"),
    [
        ("<think>3</think> 42", 1),
        (r"<think>\boxed{42}</think> 3", 0),
        (r"<think>it is \boxed{42}", 0),
        ("</think>42 <think>42", 0),
        (Response(r"it is \boxed{42}", starts_in_thinking=True), 0),
        (Response("3</think>42", starts_in_thinking=True), 1),
    ],
)
def test_only_text_after_thinking_counts(grader, response, reward):
    assert grader.grade(["42"], response)[0] == reward


def test_options(grader):
    strict = Grader(GradingOptions(require_boxed=True, zero_if_truncated=True))
    responses = ["It is 42", Response(boxed(42), truncated=True), boxed(42)]
    assert [strict.grade(["42"], response)[0] for response in responses] == [0, 0, 1]
    assert [grader.grade(["42"], response)[0] for response in responses] == [1, 1, 1]


def grade_hostile_answers():
    grader = Grader(GradingOptions(grader_timeout_s=DEADLINE))
    results = []
    for response in (TOWER, r"\boxed" + "{" * 2**20, r"\boxed{1000000000!}"):
        reward, info = grader.grade(["3"], response)
        results.append((reward, info["grader_timeout"] + info["grader_error"], grader.grade(["3"], boxed(3))[0]))
    grader.close()
    return results


@pytest.mark.parametrize("where", ["main thread", "thread", "actor"])
@pytest.mark.slow
def test_hostile_answers_score_0_and_the_next_one_grades(request, where):
    if where == "actor":
        request.getfixturevalue("cluster")
        actor = ray.remote(type("Actor", (), {"run": lambda self: grade_hostile_answers()})).remote()
        results = ray.get(actor.run.remote(), timeout=120)
    else:
        results = (
            ThreadPoolExecutor().submit(grade_hostile_answers).result(120)
            if where == "thread"
            else grade_hostile_answers()
        )
    assert [(reward, after) for reward, _, after in results] == [(0, 1)] * 3
    assert results[0][1] == results[2][1] == 1


def test_the_memory_cap_ends_an_answer_before_the_deadline():
    grader = Grader(GradingOptions(grader_memory_mb=8, grader_timeout_s=100))
    reward, info = grader.grade(["3"], r"\boxed{2^{2^{34}}}")
    assert (reward, info["grader_error"], info["grader_timeout"]) == (0, 1, 0)
    assert grader.grade(["3"], boxed(3))[0] == 1


@pytest.mark.slow
def test_a_busy_worker_does_not_outlive_a_killed_parent():
    script = (
        "from lmrl.envs.grading import *; g = Grader(GradingOptions(grader_timeout_s=2)); g.grade(['1'], '1');"
        f"print(flush=True); g.grade(['1'], {TOWER!r})"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        time.sleep(0.3)
        (worker,) = psutil.Process(parent.pid).children()
        parent.kill()
    assert all_end([worker])


@pytest.mark.parametrize(
    ("gold", "response", "rule"),
    [
        ("18", "<think>18", "unfinished_thinking"),
        ("18", "I give up.", "no_answer"),
        ("18", "It is not 18.", "denied"),
        ("18", r"\boxed{19}", "value"),
        ("east", r"\boxed{seat}", "words"),
        ("4:30", r"\boxed{2:15}", "clock_time"),
        ("18", r"\boxed{15 + 3}", "further_operations"),
    ],
)
def test_a_refusal_names_its_rule_and_is_counted_among_all_responses(grader, gold, response, rule):
    (reward, info), (_, of_right) = grader.grade([gold], response), grader.grade([gold], rf"\boxed{{{gold}}}")
    assert (reward, info["rule"]) == (0, rule) and of_right["rule"]
    refusals = {name: share for name, share in info_means([info, of_right]).items() if "refused" in name}
    assert refusals == {f"refused/{rule}": 0.5}
