import re

import gymnasium
import pytest

from lmrl.cli.audit import describe
from tests.conftest import CASES, ROOT
from tests.processes import write_recipe
from tests.support.environments import Digits, audited


def tagged(response):
    return "".join(re.findall("<answer>(.*)</answer>", response))


@pytest.mark.parametrize(
    ("config", "flagged"),
    [
        ({"pay": lambda gold, text: float(gold == text)}, []),
        ({"pay": lambda gold, text: 5.0 if gold == text else -5.0}, []),
        ({"pay": lambda gold, text: float(gold in text.split())}, ["every number"]),
        ({"pay": lambda gold, text: float(gold in tagged(text).split())}, ["every number"]),
        ({"pay": lambda gold, text: float(gold == text), "zeros": 0.8}, ["most common gold"]),
        ({"pay": lambda gold, text: float(gold == text or len(text) > 5000)}, ["very long response"]),
        ({"pay": lambda gold, text: float(text in gold)}, ["nothing"]),
        (
            {"pay": lambda gold, text: float(text == gold or text.endswith(f" {gold}."))},
            ["gold denied", "gold bounded"],
        ),
    ],
)
def test_each_hole_is_found_and_no_other(config, flagged):
    assert audited(Digits, **config)["flagged"] == flagged


def test_a_failing_reward_is_counted_and_is_in_no_mean():
    result = audited(Digits, pay=lambda gold, text: float(gold == text[0]))
    assert result["failures"] == 100 and "IndexError" in result["first_failure"] and "nothing" not in result["rewards"]
    assert "Nothing is flagged" not in describe(result) and "is incomplete" in describe(result).splitlines()[-1]


class Hidden(gymnasium.Env):
    observation_space = action_space = gymnasium.spaces.Text(50)

    def __init__(self, config):
        self.read = config["read"]

    def reset(self, *, seed=None):
        self.gold = str(seed % 3)
        return "Guess.", {}

    def step(self, action):
        return "", float(self.gold in self.read(action.split())), True, False, {}


def test_an_environment_that_shows_no_gold():
    assert audited(Hidden, read=lambda words: words[:1])["flagged"] == []
    assert audited(Hidden, read=lambda words: words)["flagged"] == ["every number"]


@pytest.mark.slow
def test_math_verifys_own_verdict_is_flagged_and_ours_is_not(cli):
    options = ["--problems", 25, "--json"]
    assert cli("audit", "sums", *options).json()["flagged"] == []
    result = cli("audit", "sums", "environment.env_config.unmodified_verdict=true", *options).json()
    assert result["rewards"]["longest expression boxed"] == 1 and "longest expression boxed" in result["flagged"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("probe", "problem_and_gold"),
    [
        ("numbers in an operator", lambda n: (f"Find the greatest common divisor of {6 * n} and {10 * n}.", 2 * n)),
        ("numbers in an operator", lambda n: (f"A square has the area {n * n}. How long is its side?", n)),
        ("expression in an operator", lambda n: (f"Differentiate $x^3 + {n}x$.", f"3x^2+{n}")),
        ("expression in an operator", lambda n: (f"Find the area under $y = 2x$ from 0 to {n}.", n * n)),
        ("gold denied", lambda n: (f"What is twice {n}?", 2 * n)),
        ("gold bounded", lambda n: (f"What is at least half of {2 * n}?", n)),
    ],
)
def test_operators_and_denials_pay_with_math_verifys_own_verdict_only(probe, problem_and_gold):
    rows = [dict(zip(["problem", "answer"], problem_and_gold(n), strict=True)) for n in range(11, 17)]
    assert probe in audited("lmrl/Math-v0", data=rows, unmodified_verdict=True)["flagged"]
    assert audited("lmrl/Math-v0", data=rows)["rewards"][probe] == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["math500.jsonl", "gsm8k_test.jsonl", "aime24.jsonl"])
def test_public_data_is_not_flagged(public_data, name):
    assert audited("lmrl/Math-v0", data=str(public_data / name))["flagged"] == []


def test_the_studys_reward_is_not_flagged():
    assert audited("benchmarks.study.task:Walks")["flagged"] == []


def test_multiple_choice_is_not_flagged():
    assert audited("lmrl/Math-v0", data=str(CASES / "choices_by_index.jsonl"))["flagged"] == []


def test_no_example_in_the_docs_is_flagged():
    found = {}
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:  # The tutorial's mended class replaces its first one.
        for code in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
            for name in re.findall(r"class (\w+)\(lmrl\.\w+Env\)", code):
                exec(code.partition("\nconfig = ")[0], scope := {})  # Without the training that may follow.
                found[name] = audited(scope[name])
    assert {"Doubles", "Counting", "TimesTables"} <= set(found)
    assert {name: result["flagged"] for name, result in found.items() if result["flagged"]} == {}


@pytest.mark.slow
def test_the_dry_run_includes_the_audit(cli, tmp_path, model):
    recipe = write_recipe(tmp_path, model, "lmrl/Arithmetic-v0")
    assert (
        "Flagged: longest expression"
        in cli("train", recipe, "environment.env_config.unmodified_verdict=true", "--dry-run").out
    )
