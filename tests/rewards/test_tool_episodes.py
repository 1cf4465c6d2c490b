"""A `ToolEnv`'s episode: how its calls are read and described, where they run, and how it is rewarded at its end."""

import gc
import runpy
import sqlite3
import threading
import time
import weakref
from contextlib import closing
from functools import wraps

import pytest
from transformers.utils import get_json_schema

import lmrl
from lmrl.config.tasks import Task
from lmrl.files import jsonl
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.engines.base import EngineSettings
from lmrl.sampling.sampler import Sampler
from lmrl.types import Request
from tests import tiny
from tests.conftest import CASES

TOOLS = runpy.run_path(str(CASES / "tools/tools.py"))


def call(name, arguments="{}"):
    return lmrl.Response(f'<tool_call>{{"name": "{name}", "arguments": {arguments}}}</tool_call>')


def runner_of(env, config=None, **limits):
    limits = {"max_response_tokens": 64, "max_turns": 3} | limits
    return closing(RewardRunner(Task("t", env, config or {}, 2, 1.0, 1.0, seed=0, **limits)))


def run_calls(text, entry=lambda tool: tool):
    """Returns the calls that were run, and the number of malformed ones."""
    ran = []

    def recording(tool):
        return wraps(tool)(lambda **arguments: ran.append((tool.__name__, arguments)))

    class Recorded(lmrl.ToolEnv, tiny.Vowels):
        tools = [entry(recording(TOOLS["find"])), recording(TOOLS["now"])]

    env = Recorded()
    env.reset(seed=0)
    return ran, env.step(text)[-1]["malformed_calls"]


def test_the_cases_are_run_as_written_or_are_malformed():
    outcomes = [run_calls(case["text"]) for case in jsonl.read(CASES / "tools/tool_calls.jsonl")]
    assert outcomes == [([("now", {})], 0), ([], 1), ([], 1), ([], 1), ([("find", {"query": "owl"})], 0)]


@pytest.mark.parametrize(
    "text",
    [
        call("find", '{"query": "a", "query": "b"}'),
        call("find", '{"query": 1.10}'),
        call("find", '{"query": "a", "limit": true}'),
        call("find", '{"query": "a"}, "limit": 2'),
        "<tool_call><function=find><parameter=query>owl</parameter>",
        "<tool_call>find<arg_key>query</arg_key><arg_value>owl</arg_value><arg_key>limit</arg_key>2</tool_call>",
        '<function_calls>find(query="a", query="b")</function_calls>',
    ],
)
def test_a_call_is_never_run_with_other_values(text):
    assert run_calls(text) == ([], 1)


def test_the_model_is_shown_what_serving_shows_or_the_users_own_schema():
    own = {"name": "add", "description": "Adds.", "parameters": {"properties": {"a": {"type": "integer"}}}}

    class Described(lmrl.ToolEnv, tiny.Vowels):
        tools = [TOOLS["find"], (lambda a: a + 1, own)]

    env = Described()
    assert env.reset(seed=0)[1]["tools"] == [get_json_schema(TOOLS["find"]), {"type": "function", "function": own}]
    assert env.step("<tool_call><function=add><parameter=a>2</parameter></function></tool_call>")[0] == "3"


class Database(lmrl.ToolEnv, tiny.Vowels):
    alive = weakref.WeakSet()
    tool_timeout_s = 1

    def reset(self, **arguments):
        self.alive.add(self)
        self.connection = sqlite3.connect(":memory:")
        self.connection.execute("create table notes (text)")
        return super().reset(**arguments)

    def note(self, text: str) -> int:
        return self.connection.execute("insert into notes values (?)", [text]).lastrowid

    def hang(self) -> None:
        time.sleep(2)

    tools = [note, hang]

    def reward(self, problem, response):
        return self.connection.execute("select count(*) from notes").fetchone()[0]

    def close(self):
        self.connection.close()


def test_an_episode_runs_in_one_thread_and_is_then_freed():
    responses = [call("note", '{"text": "a"}'), call("note", '{"text": "b"}'), lmrl.Response("done")]
    with runner_of(Database) as runner:
        posed, threads = runner.pose(0), threading.active_count()
        assert [runner.dialogues.replay(posed, responses)[-1].reward for _ in range(20)] == [2] * 20
        time.sleep(0.2)
        gc.collect()
        assert list(Database.alive) == [runner.env] and threading.active_count() <= threads + 2
        runner.env.reset(seed=0)  # As a user would try it.
        assert [runner.env.step(response)[1] for response in responses] == [0, 0, 2]


def test_a_tool_that_hangs_does_not_hold_up_its_episode():
    class Hanging(Database):
        reward = close = lambda *_: 1

    with runner_of(Hanging) as runner:
        steps = runner.dialogues.replay(runner.pose(0), [call("hang"), lmrl.Response("done")])
    assert (steps[1].reward, steps[1].info["tool_timeouts"]) == (1, 1)


class NeverAnswers(lmrl.ToolEnv, tiny.Vowels):
    """Takes whatever the model writes for a call."""

    tools = [TOOLS["now"]]

    def step(self, action):
        return super().step(call("now") if action or action.token_ids else action)

    def reward(self, problem, response):
        roles = "".join(message["role"][0] for message in response.dialogue)
        return -1.0, {"was_truncated": response.truncated, "roles": roles}


MIX = {"envs": {"only": {"env": NeverAnswers}}}


@pytest.mark.parametrize(
    ("env", "config", "tokens", "cause", "roles"),
    [(NeverAnswers, {}, 200, "turns", "uatat"), ("lmrl/Mix-v0", MIX, 4, "tokens", "uat")],
)
def test_an_episode_that_is_cut_off_is_rewarded(model, env, config, tokens, cause, roles):
    with runner_of(env, config, max_response_tokens=tokens, max_turns=2, max_turn_tokens=2) as runner:
        sampler = Sampler(EngineSettings("transformers", model, "float32", "cpu", max_prompt_tokens=2000), [runner])
        (group,) = sampler.sample([Request("t", 0)])
        for episode in group.episodes:
            assert (episode.reward, episode.cut_off, episode.info["roles"]) == (-1, cause, roles)
            assert episode.info["was_truncated"] and not any("rewards_cut_off" in key for key in episode.info)
            replayed = runner.dialogues.replay(runner.pose(0), [call("now")] * len(episode.turns))
            assert [step.reward for step in replayed] == [turn.reward for turn in episode.turns]
