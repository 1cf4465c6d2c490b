"""Small environments, and ways to audit them."""

from contextlib import closing

import gymnasium
import numpy as np

import lmrl
from lmrl.audit.run import audit
from lmrl.config.tasks import TRAIN, Task
from lmrl.rewards.runner import RewardRunner
from tests import tiny


def audited(env, **config):
    turns = 3 if getattr(env, "tools", None) else 1
    reward_runner = RewardRunner(Task(TRAIN, env, config, 8, 1.0, 1.0, 8, seed=0, max_turns=turns))
    with reward_runner.env:
        return audit(reward_runner)


class Digits(lmrl.TextEnv):
    def draw(self, rng):
        gold = 0 if rng.random() < self.config.get("zeros", 0) else rng.integers(10)
        return lmrl.Problem(f"Riddle {rng.integers(1000, 9999)}?", int(gold))

    def reward(self, problem, response):
        return self.config["pay"](str(problem.answer), response)


class Ranked(tiny.Vowels):
    def reward_group(self, problem, responses):
        return [sum(other < response for other in responses) for response in responses]


class Plain(gymnasium.Env):
    observation_space = action_space = gymnasium.spaces.Text(50)

    def __init__(self, config):
        self.config = config

    def reset(self, *, seed=None):
        np.random.seed(seed)
        return self.config.get("prompt", lambda: f"say {np.random.randint(100)}")(), {}

    def step(self, action):
        return "", self.config.get("reward", lambda: 1)(), self.config.get("ends", True), False, {}


def rewards_of(env, responses, timeout_s=None, **config):
    with closing(
        RewardRunner(Task(TRAIN, env, config, len(responses), 1.0, 1.0, 8, seed=0), timeout_s)
    ) as reward_runner:
        steps = reward_runner.score(reward_runner.pose(0), [lmrl.Response(text) for text in responses])
        return [(step.reward, step.info) for step in steps]
