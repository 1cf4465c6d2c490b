"""A problem is posed once for its group, and each response is then scored against it."""

from collections import Counter

import gymnasium
import numpy as np
import pytest

import lmrl
from lmrl.config.tasks import TRAIN, Task
from lmrl.envs import DatasetEnv, MathEnv
from lmrl.files import jsonl
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.engines.base import EngineSettings
from lmrl.sampling.sampler import Sampler
from lmrl.training.problem_sampler import ProblemOrder, ProblemSet
from lmrl.types import Request
from tests import tiny
from tests.support.environments import rewards_of

DRAWS = []


class Plain(lmrl.TextEnv):
    def draw(self, rng):
        number = int(rng.integers(1000))
        DRAWS.append(number)
        return lmrl.Problem(f"say {number}", number)

    def reward(self, problem, response):
        return problem.answer


class Async(Plain):
    async def reward(self, problem, response):
        return problem.answer


class Together(Plain):
    def reward_group(self, problem, responses):
        assert len(responses) == 8
        return [problem.answer] * len(responses)


class ReadsCurrentProblem(Plain):
    def reward(self, problem, response):
        return self.current_problem.answer


class KeepsItsSecret(Plain):
    def draw(self, rng):
        self.secret = super().draw(rng).answer
        return lmrl.Problem(f"say {self.secret}")

    def reward(self, problem, response):
        return self.secret


def sample(model, env, env_config=None):
    DRAWS.clear()
    reward_runner = RewardRunner(Task(TRAIN, env, env_config or {}, 8, 1.0, 1.0, 4, seed=0))
    sampler = Sampler(EngineSettings("transformers", model, "float32", "cpu"), [reward_runner])
    groups = list(sampler.sample(Request(TRAIN, position) for position in range(3)))
    sampler.close()
    for group in groups:
        assert [episode.reward for episode in group.episodes] == [int(group.prompt.split()[1])] * 8
    return groups


@pytest.mark.parametrize("env", [Plain, Async, Together, ReadsCurrentProblem])
@pytest.mark.parametrize("in_a_mix", [False, True])
def test_each_problem_is_posed_once(model, env, in_a_mix):
    if in_a_mix:
        groups = sample(model, "lmrl/Mix-v0", {"envs": {"only": {"env": env}}})
        assert all(each.info["only/reward"] == each.reward for group in groups for each in group.episodes)
    else:
        sample(model, env)
    assert len(DRAWS) == 3


def test_a_reward_that_reads_what_posing_has_left_on_self_gets_its_own_problem(model):
    sample(model, KeepsItsSecret)


def test_a_wrapper_sees_every_step_and_cannot_split_a_group(model):
    steps = []

    def wrapped(env_class):
        return lambda: gymnasium.wrappers.TransformReward(env_class(), lambda reward: steps.append(reward) or reward)

    sample(model, wrapped(Async))
    assert len(steps) == 24
    with pytest.raises(lmrl.UserError, match="Together scores a group's responses together"):
        sample(model, wrapped(Together))


class Last(lmrl.ProblemSampler):
    seen = 0

    def choose(self, count, rng):
        return np.full(count, self.size - 1)

    def observe(self, index, rewards):
        self.seen += 1


def test_under_a_problem_sampler_a_mix_keeps_its_weights(model, build):
    parts = {
        "small": {"env": tiny.Vowels, "env_config": {"size": 2}, "weight": 3},
        "large": {"env": tiny.Vowels, "env_config": {"size": 12}},
    }
    config = tiny.config(model, env="lmrl/Mix-v0").environment(env_config={"envs": parts})
    algorithm = build(config.training(problem_sampler=Last, prompts_per_batch=8))
    assert algorithm.train()["env/small/share"] == 0.75
    prompts = Counter(row["prompt"] for row in jsonl.read(algorithm.folder / "rollouts/000001.jsonl"))
    assert prompts == {"say x1": 6 * 4, "say xx11": 2 * 4}
    assert [sampler.seen for sampler in algorithm.problem_order.samplers.values()] == [6, 2]


def test_a_stored_run_with_one_sampler_for_a_whole_mix_goes_on_with_it(model):
    sets = [ProblemSet(("a",), 0.5, 2), ProblemSet(("b",), 0.5, 12)]
    order = ProblemOrder(tiny.config(model).training(problem_sampler=Last), sets)
    order.set_state({"position": 4, "problem_sampler": [{"part": [], "size": 14, "state": {"seen": 4}}]})
    assert order.samplers[()].seen == 4 and order.make_requests(4, 1)[0].choice == (13, ())


class Halved:
    def reward(self, problem, response):
        result = super().reward(problem, response)
        return result[0] / 2


class Quartered:
    def reward_group(self, problem, responses):
        return [0.25] * len(responses)


@pytest.mark.parametrize(("own", "expected"), [(Halved, [0.5, 0]), (Quartered, [0.25, 0.25])])
@pytest.mark.parametrize(
    ("base", "settings"), [(MathEnv, {}), (DatasetEnv, {"reward": lambda problem, response: float(response == "2")})]
)
def test_the_reward_of_a_subclass_prevails_over_the_one_that_it_inherits(base, settings, own, expected):
    env = type("Mine", (own, base), {})
    scored = rewards_of(env, ["2", "3"], data=[{"problem": "1 + 1?", "answer": 2}], **settings)
    assert [reward for reward, _ in scored] == expected
