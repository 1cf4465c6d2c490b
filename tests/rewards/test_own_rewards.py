"""Reward functions as people bring them: TRL's, verl's, async, blocking, and over a whole group."""

import asyncio
import os
import sys
import threading
import time

import gymnasium
import pytest

import lmrl
from lmrl.files import jsonl
from lmrl.rewards.failures import EnvFailure
from tests import processes, tiny
from tests.conftest import ROOT
from tests.support.environments import Ranked, rewards_of
from tests.support.projects import verl_job

ROWS = [{"problem": f"say {n}", "level": {"deep": [n, None]}} for n in range(6)]


def test_trls_own_rewards_give_what_they_give_when_called_directly():
    from trl.rewards import accuracy_reward, think_format_reward

    texts = ["<think>hm</think> \\boxed{\\frac{1}{3}}", "\\boxed{\\frac{1}{3}}", "<think>a</think> \\boxed{2}", ""]
    data = [{"prompt": [{"role": "user", "content": "A third?"}], "solution": "$\\frac{1}{3}$"}]
    chats = [[{"role": "assistant", "content": text}] for text in texts]
    direct = accuracy_reward(chats, [data[0]["solution"]] * 4), think_format_reward(chats)
    assert direct == ([1, 1, 0, 0], [1, 0, 1, 0])
    functions = [accuracy_reward, "trl.rewards:think_format_reward"]
    results = rewards_of("lmrl/Dataset-v0", texts, data=data, reward=functions, reward_weights=[1, 0.25])
    for (reward, info), right, formed in zip(results, *direct, strict=True):
        assert (reward, info["reward/accuracy_reward"], info["reward/think_format_reward"]) == (
            right + formed / 4,
            right,
            formed,
        )


def test_each_form_gets_the_rows_own_values_and_none_is_counted():
    def trl(prompts, completions, level, **_):
        return [
            None if not chat[0]["content"] else each["deep"][0] + 1
            for chat, each in zip(completions, level, strict=True)
        ]

    def own(problem, response):
        return {"reward": problem.data["level"]["deep"][0], "size": len(response)}

    env = gymnasium.make("lmrl/Dataset-v0", data=ROWS, reward=[trl, own])
    env.reset(options={"index": 4})
    _, reward, _, _, info = env.step("abc")
    assert (reward, info["reward/trl"], info["own/size"], info["unscored"]) == (9, 5, 3, 0)
    assert rewards_of("lmrl/Dataset-v0", [""], data=ROWS, reward=trl) == [(0, {"unscored": 1})]


@pytest.mark.parametrize(
    ("reward", "message"),
    [
        (lambda a, b, c: 0, "(?s)problem, response.*prompts, completions.*data_source, solution_str"),
        (lambda completions, missing: 0, "needs the column 'missing'"),
        (lambda completions: [1], "a reward for each of 2"),
        (lambda problem, response: "high", "finite number"),
    ],
)
def test_a_function_that_cannot_be_used_is_named(reward, message):
    with pytest.raises(lmrl.UserError, match=message):
        rewards_of("lmrl/Dataset-v0", ["a", "b"], data=ROWS, reward=reward)


def test_the_other_commands_take_such_a_reward(cli, tmp_path, model):
    recipe = verl_job(tmp_path, model)
    assert "very long response" in cli("audit", recipe, "--json").json()["flagged"]
    sampling = [
        "--model",
        model,
        "--engine",
        "transformers",
        "--max-response-tokens",
        60,
        "--samples",
        8,
    ]
    sampling += ["--env", "lmrl/Dataset-v0", "--set", "reward=verl_reward:compute_score"]
    figures = cli("eval", *sampling, "--data", "train.parquet", "--json", "--out", "scores").json()
    assert figures["env/compute_score/hits"] == pytest.approx(8 * figures["reward_mean"]) and figures["reward_mean"] > 0
    cli("data", "filter", "train.parquet", *sampling, "--out", "kept.jsonl")
    assert {row["reward_model"]["ground_truth"]["target"] for row in jsonl.read(tmp_path / "kept.jsonl")} == {3}
    assert cli("probe", recipe, "--groups", 2, "--out", "probe", "--json").json()["prompts"] == 2
    cli("report", "probe", "scores", "--out", "page.html")


class Gathering(tiny.Vowels):
    """No call ends until `wanted` of them are in flight."""

    flying = most = 0

    async def reward(self, problem, response):
        Gathering.flying += 1
        Gathering.most = max(Gathering.most, Gathering.flying)
        while Gathering.most < self.config["wanted"]:
            await asyncio.sleep(0.01)
        await asyncio.sleep(0.02)
        Gathering.flying -= 1
        return {"score": len(response), "one": 1}


@pytest.mark.parametrize(("limit", "wanted"), [(None, 64), (5, 5)])
def test_async_rewards_are_in_flight_together_up_to_the_limit(model, build, limit, wanted):
    Gathering.most = 0
    config = tiny.config(model, env=Gathering).environment(env_config={"wanted": wanted, "reward_concurrency": limit})
    result = build(
        config.env_runners(group_size=8).training(prompts_per_batch=8).fault_tolerance(env_timeout_s=30)
    ).train()
    assert Gathering.most == wanted and result["env/one"] == 1 and result["reward_mean"] > 1


async def sleeps(problem, response):
    await asyncio.sleep(100)


@pytest.mark.parametrize(
    ("reward", "runs_in"),
    [(sleeps, None), (lambda p, r: time.sleep(3), "threads"), (lambda p, r: 9**9**9, "processes")],
)
def test_the_deadline_holds_wherever_a_reward_runs(reward, runs_in):
    with pytest.raises(EnvFailure, match="timed out|TimeoutError"):
        rewards_of("lmrl/Dataset-v0", ["a"], 0.5, data=ROWS, reward=reward, reward_runs_in=runs_in)


def test_blocking_rewards_in_threads_and_in_processes():
    barrier = threading.Barrier(4, timeout=20)
    results = rewards_of(
        "lmrl/Dataset-v0", list("abcd"), data=ROWS, reward=lambda p, r: barrier.wait(), reward_runs_in="threads"
    )
    assert sorted(reward for reward, _ in results) == [0, 1, 2, 3]
    ((pid, _),) = rewards_of(
        "lmrl/Dataset-v0", ["a"], data=ROWS, reward=lambda p, r: os.getpid(), reward_runs_in="processes"
    )
    assert pid != os.getpid()


def test_one_thread_may_import_httpx_while_another_uses_openai():
    program = processes.start(ROOT, "tests.support.late_import", command=(sys.executable, "-m"))
    assert processes.finish(program).splitlines()[-1] == "[1.0, 2.0]"


def test_a_reward_that_ranks_its_group(model, build):
    algorithm = build(tiny.config(model, env=Ranked))
    algorithm.train()
    rows = list(jsonl.read(algorithm.folder / "rollouts/000001.jsonl"))
    ranks = [
        sum(other["response"] < row["response"] for other in rows if other["group"] == row["group"]) for row in rows
    ]
    assert [row["reward"] for row in rows] == ranks and max(ranks) == 3
