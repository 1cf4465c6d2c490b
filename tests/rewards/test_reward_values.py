"""What a reward function is given, and how its result is read. The functions are in cases/reward_functions.py."""

import math
import runpy

import numpy as np
import pytest

import lmrl
from lmrl.envs import DatasetEnv
from lmrl.files import jsonl
from lmrl.learners import GDPOConfig, GRPOConfig
from tests import tiny
from tests.conftest import CASES
from tests.support.environments import rewards_of

FUNCTIONS = runpy.run_path(str(CASES / "reward_functions.py"))
ROWS = [{"prompt": [{"role": "user", "content": "2 + 5?"}], "solution": "7"}]


def reward_by(function, rows=ROWS, **settings):
    return rewards_of("lmrl/Dataset-v0", ["7"], data=rows, reward=function, **settings)[0]


def test_the_cases():
    assert reward_by(FUNCTIONS["annotated"])[0] == 1
    reward, info = reward_by(FUNCTIONS["with_acc"])
    assert (reward, info["correct"]) == (0.8, True)
    with pytest.raises(lmrl.UserError, match="with_text.*must be a dict"):
        reward_by(FUNCTIONS["with_text"])


@pytest.mark.parametrize("gold", [{"city": "Oslo", "rank": 1}, [{"name": "f"}], '{"city": "Oslo"}'])
def test_a_gold_that_is_an_object_arrives_as_it_is(gold):
    functions = [
        lambda problem, response: problem.answer == [gold],
        lambda solution_str, ground_truth: ground_truth == gold,
    ]
    assert reward_by(functions, [{"problem": "?", "wanted": gold}], answer_column="wanted")[0] == 2


def test_a_format_reward_sees_the_tag_that_the_template_opened():
    (case,) = jsonl.read(CASES / "think_opened_by_the_template.jsonl")
    seen = []
    functions = [lambda completions: [seen.append(completions[0][0]["content"]) or 0]]
    with DatasetEnv(data=ROWS, reward=functions) as env:
        for is_open in (True, False):
            env.reward(env.problem_set[0], lmrl.Response(case["response"], starts_in_thinking=is_open))
    assert seen == [f"<think>\n{case['response']}", case["response"]]


@pytest.mark.parametrize("missing", [(math.nan, {}), {"score": None}, np.float32("nan"), np.array([math.nan])])
def test_every_form_of_a_missing_reward_is_tried_again(missing):
    single, batched = [1.0, missing], [[1.0], [missing]]
    assert reward_by([lambda problem, response: single.pop(), lambda solution_strs: batched.pop()])[0] == 2


@pytest.mark.parametrize(("config_class", "replaced"), [(GDPOConfig, 0), (GRPOConfig, 4)])
def test_refilling_keeps_groups_in_which_gdpo_has_advantages(build, model, config_class, replaced):
    settings = {"data": [{"problem": f"say {n}"} for n in range(8)], "reward_weights": [1, 0.5]}
    settings["reward"] = [FUNCTIONS["first"], FUNCTIONS["second"]]
    config = tiny.config(model, config_class).environment("lmrl/Dataset-v0", env_config=settings)
    config.env_runners(group_size=16).training(prompts_per_batch=2, refill_limit=2)
    assert build(config).train()["groups_replaced"] == replaced
