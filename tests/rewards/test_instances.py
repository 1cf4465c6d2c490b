"""With several turns, an episode begins with a clean environment, and every environment is closed."""

import pytest

import lmrl
from lmrl.config.tasks import Task
from lmrl.envs.calculator import CalculatorEnv
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.engines.base import EngineSettings
from lmrl.sampling.sampler import Sampler
from lmrl.types import Request, Skipped
from tests import tiny

CALL = lmrl.Response('<tool_call>{"name": "count", "arguments": {}}</tool_call>')


class Counter(lmrl.ToolEnv, tiny.Vowels):
    def __init__(self, config=None):
        super().__init__(config)
        self.total, self.tools = 0, [self.count]

    def count(self) -> int:
        self.total += 1
        return self.total


def test_what_a_tool_keeps_on_its_environment_does_not_reach_the_next_episode():
    runner = RewardRunner(Task("t", Counter, {}, 1, 1.0, 1.0, 8, seed=0, max_turns=3))
    for _ in range(2):
        steps = runner.dialogues.replay(runner.pose(0), [CALL, CALL, lmrl.Response("done")])
        assert [step.observation[0]["content"] for step in steps[:2]] == ["1", "2"]
    runner.close()


def test_closing_an_episodes_environment_leaves_the_shared_grader_working():
    config = {"data": [{"problem": "What is 6 * 7?", "answer": 42}]}
    runner = RewardRunner(Task("t", CalculatorEnv, config, 1, 1.0, 1.0, 8, seed=0, max_turns=3))
    assert [runner.dialogues.replay(runner.pose(0), [lmrl.Response("42")])[0].reward for _ in range(2)] == [1, 1]
    runner.close()


@pytest.mark.parametrize("fails", [True, False])
def test_the_environment_of_every_episode_is_closed_also_if_it_is_skipped(model, fails):
    still_open = set()

    class Fragile(tiny.Vowels):
        def __init__(self):
            super().__init__()
            still_open.add(self)

        def step(self, action):
            return "go on", 1 / (not fails), False, False, {}

        def close(self):
            still_open.remove(self)

    runner = RewardRunner(Task("t", Fragile, {}, 4, 1.0, 1.0, 40, seed=0, max_turns=2, max_turn_tokens=3))
    sampler = Sampler(EngineSettings("transformers", model, "float32", "cpu"), [runner], skip_env_errors=True)
    assert [isinstance(outcome, Skipped) for outcome in sampler.sample([Request("t", 0), Request("t", 1)])] == [
        fails
    ] * 2
    assert still_open == {runner.env}
    sampler.close()
    assert not still_open
