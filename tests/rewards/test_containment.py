"""A reward that forks, exits, hangs or fails at random touches no other response, and is not called without need."""

import contextlib
import os
import random
import subprocess
import time

import psutil
import pytest

import lmrl
from lmrl.files import jsonl
from lmrl.rewards.failures import EnvFailure
from tests.processes import all_end, write_recipe
from tests.support.environments import Digits, audited, rewards_of

ROWS = [{"problem": f"say {n}", "answer": n} for n in range(40)]


def test_a_worker_that_forks_replies_once_and_leaves_no_child():
    def work(task):
        if task == "child":
            return subprocess.Popen(["sleep", "100"], start_new_session=True).pid
        return task if task != "fork" or os.fork() else "the copy"

    with contextlib.closing(lmrl.Workers(work, 1, 20)) as workers:
        assert [workers.call(task) for task in ("fork", 1, 2)] == ["fork", 1, 2]
        child = psutil.Process(workers.call("child"))
    assert all_end([child]) and issubclass(lmrl.WorkerError, Exception)


def exits(problem, response):
    raise SystemExit(0) if response == "exit" else KeyError


async def exits_later(problem, response):
    return 1 if response == "stay" else exits(problem, response)


@pytest.mark.parametrize(
    ("reward", "runs_in"), [(exits, None), (exits, "threads"), (exits, "processes"), (exits_later, None)]
)
def test_exit_is_an_error_of_the_environment(reward, runs_in):
    with pytest.raises(EnvFailure, match="(?i)exit"):
        rewards_of("lmrl/Dataset-v0", ["exit"], data=ROWS, reward=reward, reward_runs_in=runs_in)
    assert rewards_of("lmrl/Dataset-v0", ["stay"], 5, data=ROWS, reward=exits_later)[0][0] == 1


def test_a_bare_except_does_not_defeat_the_time_limit():
    def stubborn(problem, response):
        while True:
            try:  # noqa: SIM105
                time.sleep(0.05)
            except:  # noqa: E722
                pass

    with pytest.raises(EnvFailure, match="timed out"):
        rewards_of("lmrl/Dataset-v0", ["a"], 0.2, data=ROWS, reward=stubborn)


def test_a_failed_call_is_repeated_and_counted():
    outcomes = [lambda: 1 / 0, lambda: float("nan"), lambda: 1]
    ((reward, info),) = rewards_of(Digits, ["a"], pay=lambda *_: outcomes.pop(0)())
    assert (reward, info) == (1, {"retried/reward": 2})


@pytest.mark.parametrize("seed", range(3))
def test_the_audit_does_not_flag_noise(seed):
    noise = random.Random(seed)

    def pay(gold, response):
        return float((response.strip() == f"\\boxed{{{gold}}}") != (noise.random() < 0.1))

    assert audited(Digits, pay=pay)["flagged"] == []


COUNTED = """
import pathlib
def reward(problem, response):
    with open("calls", "a") as file:
        file.write(".")
    return 1 / (problem.text != "say 3")
"""


def test_the_commands_spare_a_reward_of_the_users(cli, tmp_path, model):
    def calls():
        count = len((tmp_path / "calls").read_text())
        (tmp_path / "calls").write_text("")
        return count

    jsonl.replace(tmp_path / "rows.jsonl", ROWS[:6])
    (tmp_path / "counted.py").write_text(COUNTED.replace("say 3", "never"))
    env_config = {"data": "rows.jsonl", "reward": "counted.py:reward"}
    recipe = write_recipe(tmp_path, model, "lmrl/Dataset-v0", environment={"env_config": env_config})
    assert "lmrl audit" in cli("train", recipe, "--dry-run").out and calls() <= 50
    assert "at most 400" in cli("audit", recipe, "--max-calls", 400).err and 0 < calls() <= 400

    (tmp_path / "failing.py").write_text(COUNTED)
    command = ["eval", "--model", model, "--engine", "transformers", "--max-response-tokens", 2, "--data", "rows.jsonl"]
    command += ["--env", "lmrl/Dataset-v0", "--set", "reward=failing.py:reward", "--on-env-error", "skip"]
    figures = cli(*command, "--json").json()
    assert (figures["problems"], figures["skipped_problems"]) == (5, 1)
    first = calls()
    assert "skipped" in cli(*command).out.lower() and calls() <= first - 5
    cli(*command, "--regrade")
    assert calls() >= first - 1
