"""`lmrl.ToolEnv`, the calculator and TextArena."""

import json
import random
import time

import gymnasium
import pytest

import lmrl
from lmrl.envs.calculator import calculator
from lmrl.models.dialogue import DialogueEncoder
from tests.support.templates import CHATML, codec_with


def add(a: int, b: int = 1) -> int:
    """Adds.

    Args:
        a: the first
    """
    return a + b


async def repeat(times: int) -> str:
    return "x" * (100 // times)


def hang() -> None:
    time.sleep(2)


class Shop(lmrl.ToolEnv):
    tools = [add, repeat, hang]
    tool_timeout_s, max_tool_output = 0.3, 90

    def problems(self):
        return [lmrl.Problem("2 + 3?", "5")]

    def reward(self, problem, response):
        return float(response == problem.answer)


def call(name, **arguments):
    return f"<tool_call>{json.dumps({'name': name, 'arguments': arguments})}</tool_call>"


@pytest.mark.parametrize(
    ("response", "observation", "counted"),
    [
        (call("add", a=2, b=3) + "\n" + call("add", a=9), "5\n10", None),
        ('{"name": "add", "parameters": {"a": "2", "b": 3}}', "5", None),
        ('[TOOL_CALLS][{"name": "add", "arguments": {"a": 4}}]', "5", None),
        ("<tool_call><function=add><parameter=a>\n4\n</parameter></function></tool_call>", "5", None),
        (f"<think>{call('hang')}</think>{call('add', a=4)}", "5", None),
        (call("repeat", times=1), "x" * 90 + "… (cut off)", None),
        ('<tool_call>{"name": "add", </tool_call>', "Error: this is not valid JSON", "malformed_calls"),
        (call("ad"), "Error: there is no tool 'ad'. Did you mean 'add'", "malformed_calls"),
        (call("add", a="many"), "Error: wrong arguments for add: a:", "malformed_calls"),
        (call("repeat", times=0), "Error: ZeroDivisionError", "tool_errors"),
        (call("hang"), "Error: TimeoutError", "tool_errors"),
    ],
)
def test_a_call_becomes_an_observation_and_its_faults_a_metric(response, observation, counted):
    env = Shop()
    env.reset(seed=0)
    seen, reward, ended, _, _ = env.step(response)
    assert seen.startswith(observation) and (reward, ended) == (0, False)
    _, reward, ended, _, info = env.step("5")
    assert (reward, ended) == (1, True)
    assert [name for name in ("malformed_calls", "tool_errors") if info[name]] == [counted] * bool(counted)


def test_tools_are_described_by_the_template_or_else_in_words(tmp_path):
    tools = Shop().reset(seed=0)[1]["tools"]
    assert tools[0]["function"]["parameters"]["properties"]["a"] == {"type": "integer", "description": "the first"}
    knowing = "{% for tool in tools or [] %}[{{ tool.function.name }}]{% endfor %}" + CHATML
    for name, template, expected in (
        ("a", knowing, "[add][repeat][hang]<|im_start|>"),
        ("b", CHATML, '"name": "repeat"'),
    ):
        codec = codec_with(tmp_path / name, template, "<|im_end|>")
        assert expected in codec.tokenizer.decode(DialogueEncoder(codec).opening("2 + 3?", tools)[0])


def test_the_calculator_computes_and_executes_nothing(tmp_path):
    assert [calculator(text) for text in ("(2 + 3) * 4^2", "0.1 + 0.2", "comb(5, 2)")] == ["80", "3/10 = 0.3", "10"]
    env = gymnasium.make("lmrl/Calculator-v0", data=[{"problem": "What is 17 * 23?", "answer": 391}])
    env.reset(seed=0)
    for text in (f"open('{tmp_path}/written', 'w')", "9**9**9", "().__class__", "factorial(10**9)", "'a' * 9"):
        assert env.step(call("calculator", expression=text))[0].startswith("Error: ")
    assert env.step(call("calculator", expression="17 * 23"))[0] == "391" and not (tmp_path / "written").exists()
    assert env.step("\\boxed{391}")[1:3] == (1, True)


def test_textarena_is_the_same_for_a_seed_however_episodes_interleave():
    def play(envs):
        logs = [[env.reset(seed=seed)[0]] for seed, env in enumerate(envs)]
        for move in ["[left]", "[up]", "[right]", "[down]"] * 2:
            for log, env in zip(logs, envs, strict=True):
                log.append(env.step(move)[0])
                random.random()
        return logs

    state = random.getstate()
    alone, together = (play([gymnasium.make("lmrl/TextArena-v0", game="2048") for _ in range(n)]) for n in (1, 3))
    assert alone[0] == together[0] != together[1] and len(set(alone[0])) > 5
    after = random.getstate()
    random.setstate(state)
    assert [random.random() for _ in range(32)] and random.getstate() == after
    with pytest.raises(lmrl.UserError, match="no game"):
        gymnasium.make("lmrl/TextArena-v0", game="Nothing")
