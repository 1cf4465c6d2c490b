"""A reward function is called as the names of its arguments say, and what it returns is read as it was meant."""

import math

import gymnasium
import numpy as np
import pytest
import torch

import lmrl
from lmrl.rewards.failures import EnvFailure
from tests import tiny
from tests.processes import write_recipe
from tests.support.environments import rewards_of
from tests.support.projects import write_schedule

ROW = {"question": "2 + 2?", "answer": "4", "info": {"bonus": 1}, "data_source": "sums", "extra_info": {"level": 3}}


def rewards(reward, row=ROW, **config):
    return [value for value, _ in rewards_of("lmrl/Dataset-v0", ["4", "5"], data=[row], reward=reward, **config)]


def annotated(completion: str, answer: str):
    return type(completion) is lmrl.Response and completion == answer


@pytest.mark.parametrize(
    "reward",
    [
        lambda completion, answer, **kwargs: completion[-1]["content"] == answer,
        lambda completion, answer, **kwargs: answer in completion,
        lambda completion, answer: completion.strip() == answer,
        lambda answer, completion: completion == answer,
        lambda prompt, completion, info, state: (
            prompt[0]["content"] == "2 + 2?" and info["bonus"] * ("4" in completion)
        ),
        lambda completions, answers, **kwargs: [
            c[0]["content"] == a for c, a in zip(completions, answers, strict=True)
        ],
        lambda response, ground_truth: response == ground_truth,
        lambda response, problem: response == problem.data["answer"],
        lambda prompt, response: prompt == "2 + 2?" and response == "4",
        lambda question, response: response == question.data["answer"],
        lambda problem, answer: answer == problem.data["answer"],
        lambda row, completion: completion == row.data["answer"],
        lambda solution_str, ground_truth, extra_info: (
            solution_str == ground_truth and extra_info == {"level": 3, "num_turns": 2}
        ),
        lambda data_sources, solution_strs, ground_truths, extra_infos: [
            {"score": s == g} for s, g in zip(solution_strs, ground_truths, strict=True)
        ],
        annotated,
        lambda problem, response: torch.tensor([float(response == "4")]),
        lambda problem, response: {"score": np.array([[response == "4"]])},
        lambda completions: torch.tensor([[1.0], [0.0]]),
        lambda completions: [torch.ones(1), np.zeros(1)],
    ],
)
def test_each_form_tells_the_right_response_from_the_wrong_one(reward):
    assert rewards(reward) == [1, 0]


@pytest.mark.parametrize("reward", [lambda guess, gold: 0, lambda answer, truth: 0, lambda completion, parser: 0])
def test_names_that_fit_no_form_are_not_guessed_at(reward):
    with pytest.raises(lmrl.UserError, match="fits none|needs the column 'parser'"):
        rewards(reward)


def change_trl(prompts, completions, extra_info):
    prompts[0].append(prompts[0][0].pop("content"))
    extra_info[0].clear()
    return [len(prompts[1]), 0]


@pytest.mark.parametrize(
    "reward",
    [
        change_trl,
        lambda solution_str, extra_info: extra_info.pop("level"),
        lambda problem, response: len(problem.prompt.pop()) + problem.data["extra_info"].pop("level"),
        lambda prompt, completion, info: len(prompt.pop()) + info.pop("bonus"),
    ],
)
def test_a_function_that_changes_its_arguments_changes_no_data(reward):
    row = ROW | {"prompt": [{"role": "system", "content": "S"}, {"role": "user", "content": "Q"}]}
    with gymnasium.make("lmrl/Dataset-v0", data=[row], reward=reward) as env:
        problem = env.unwrapped.problem_set[0]
        before = repr(problem)
        env.unwrapped.reward_group(problem, [lmrl.Response("4"), lmrl.Response("5")])
        assert repr(problem) == before


def test_nan_does_not_apply_in_trls_form_and_is_a_failure_elsewhere():
    assert rewards([lambda completions: [math.nan, 2], lambda problem, response: 1]) == [1, 3]
    for value in (math.nan, None, math.inf):
        with pytest.raises(EnvFailure, match="finite number"):
            rewards(lambda solution_str, value=value: value)


class SometimesNaN(tiny.Vowels):
    def reward(self, problem, response):
        return {"1": math.nan, "2": None}.get(problem.text[-1], np.array([len(response)]))


def test_skip_skips_a_nan_and_a_none(build, model):
    config = tiny.config(model, env=SometimesNaN).environment(env_config={"size": 4}).training(prompts_per_batch=6)
    result = build(config.fault_tolerance(on_env_error="skip")).train()
    assert result["env_errors"] >= 4 and result["responses"] == 24


def test_a_reward_that_returns_nothing_is_found_before_the_run(cli, tmp_path, model):
    (tmp_path / "forgot.py").write_text("def reward(problem, response):\n    pass")
    environment = {"env_config": {"data": [ROW], "reward": "forgot.py:reward"}}
    recipe = write_recipe(tmp_path, model, "lmrl/Dataset-v0", environment=environment)
    assert "is None" in cli("train", recipe, "--out", "run", status=2).err and not (tmp_path / "run").exists()


def test_a_reward_in_a_file_follows_a_schedule(build, model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = {"data": [ROW], "reward": write_schedule(tmp_path)}
    config = tiny.config(model, env="lmrl/Dataset-v0").environment(env_config=settings)
    monkeypatch.chdir("/")
    with pytest.raises(lmrl.UserError, match="training.planned_iterations"):
        build(config).train()
    algorithm = build(config.training(planned_iterations=7).environment(env_config={"reward_runs_in": "processes"}))
    assert [algorithm.train()["reward_mean"] for _ in range(2)] == [700, 701]
