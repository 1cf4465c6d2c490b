"""Prompts, ends of turns and tool calls, with the chat templates of real models."""

import gymnasium
import pytest

import lmrl
from lmrl.config.tasks import Task
from lmrl.models.codec import Codec
from lmrl.models.dialogue import DialogueEncoder
from lmrl.models.template import calling_message
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.call_parser import CallParser
from lmrl.sampling.engines.base import EngineSettings
from lmrl.sampling.sampler import Sampler
from lmrl.types import Request
from tests import tiny
from tests.processes import write_recipe
from tests.support.templates import save_with_real_template

USER = {"role": "user", "content": "Q"}


def run(code: str, times: int = 1, note: str | None = None, flags: list[str] | None = None) -> str:
    """Runs code."""
    return repr((code, times, note, flags))


class Runs(lmrl.ToolEnv, tiny.Vowels):
    tools = [run]


@pytest.mark.parametrize(
    ("name", "closers"),
    [
        ("qwen2_5_base", ["<|im_end|>"]),
        ("llama3_1", ["<|eot_id|>"]),
        ("phi3", ["<|end|>"]),
        ("gptoss", ["<|return|>", "<|call|>"]),
        ("gemma4", ["<turn|>", "<|tool_response>"]),
        ("glm4moe", ["<|user|>"]),
        ("olmo3_instruct", ["<|im_end|>"]),
    ],
)
def test_the_token_with_which_the_template_ends_a_turn_is_an_end_token(tmp_path, name, closers):
    codec = Codec(save_with_real_template(tmp_path, name))
    assert codec.tokenizer.convert_ids_to_tokens(codec.end_tokens) == ["</s>", *closers]


@pytest.mark.parametrize("engine", ["transformers", pytest.param("vllm", marks=pytest.mark.vllm)])
def test_a_base_model_stops_at_the_end_of_its_turn_and_at_a_special_stop_string(tmp_path, engine):
    path = save_with_real_template(tmp_path, "qwen2_5_base")
    task = Task("t", tiny.Vowels, {}, 24, 1.0, 1.0, 150, seed=0, stop=("<|im_start|>",))
    sampler = Sampler(EngineSettings(engine, path, "float32", "cpu"), [RewardRunner(task)])
    (group,) = sampler.sample([Request("t", 0)])
    sampler.close()
    enders = sampler.codec.encode("<|im_end|><|im_start|></s>")
    assert {episode.response_ids[-1] for episode in group.episodes if not episode.truncated} == set(enders)
    assert not any(token in enders for episode in group.episodes for token in episode.response_ids[:-1])


def posed(env_id, row, **config):
    with gymnasium.make(env_id, data=[row | {"answer": 1}], instruction=None, **config) as env:
        text, info = env.reset(seed=0)
    return info.get("messages") or text


@pytest.mark.parametrize("env", [{"env_id": "lmrl/Math-v0"}, {"env_id": "lmrl/Dataset-v0", "reward": lambda p, r: 0}])
def test_a_prompt_keeps_its_tool_turns_its_system_column_and_its_last_line_break(tmp_path, env):
    codec = Codec(save_with_real_template(tmp_path, "qwen2_5"))
    messages = [USER, calling_message([("add", {"a": 1})]), {"role": "tool", "content": "7"}]
    prompt = posed(row={"prompt": messages, "system": "Be brief.", "tools": [{"name": "add"}]}, **env)
    text = codec.tokenizer.decode(DialogueEncoder(codec).opening(prompt)[0])
    assert text.startswith("<|im_start|>system\nBe brief.") and "<tools>" in text and '{"a": 1}' in text
    assert text.endswith("7\n</tool_response><|im_end|>\n<|im_start|>assistant\n")
    assert posed(row={"prompt": "  def f():\n"}, **env) == "  def f():\n"
    assert posed(row={"problem": " def f():\n    "}, **env) == "def f():\n    "
    assert posed(row={"prompt": [USER | {"content": "Q\n"}]}, **env) == "Q\n"


def test_white_space_that_is_now_kept_does_not_stop_an_old_run_from_resuming():
    with gymnasium.make("lmrl/Math-v0", data=[{"prompt": " Q\n", "answer": 1}], instruction=None) as env:
        assert list(env.unwrapped.identity()) == [("Q", ["1"])]


class HalfAnEmoji(tiny.Vowels):
    def problems(self):
        return [lmrl.Problem("a \ud83d b")]

    def step(self, action):
        return "c \ude00 \ud83d\ude00", len(action) / 10, False, False, {}


def test_a_lone_surrogate_is_replaced_and_counted(build, tmp_path):
    config = tiny.config(save_with_real_template(tmp_path, "qwen2_5"), env=HalfAnEmoji).training(prompts_per_batch=1)
    algorithm = build(config.env_runners(max_turns=2, max_turn_tokens=3, max_response_tokens=80))
    result = algorithm.train()
    assert result["replaced_characters"] == 1 + 4 and "U+FFFD" in result["notices"]
    (group,) = algorithm.sample_batch()
    decode = algorithm.env_runner.sampler.codec.tokenizer.decode
    assert "a \ufffd b" in decode(group.prompt_ids) and "c \ufffd 😀" in decode(group.episodes[0].response_ids)


@pytest.mark.parametrize(
    "name",
    [
        *("olmo3_instruct", "lfm2_2_5", "lfm2_2_5_v3", "gptoss", "gemma4", "gemma4_v5", "gemma4_v7", "qwen2_5"),
        *("qwen3_coder", "qwen3_coder_v2", "qwen3_5_think", "qwen3_6", "glm4moe", "llama3_1", "mistral_medium_3_5"),
    ],
)
def test_a_call_as_the_template_writes_it_reaches_the_tool_unchanged_and_its_result_the_model(tmp_path, name):
    codec, env = Codec(save_with_real_template(tmp_path, name)), Runs()
    tools, parser = env.reset(seed=0)[1]["tools"], CallParser(codec)
    parser.check()
    for arguments in (
        {"code": "    return 1\n\n  # two", "times": 3, "flags": ["a"]},
        {"code": '{"a": [1, null]}', "note": None, "times": None},
        {"code": "007", "note": "[1]"},
    ):
        prompt = codec.template.prompt([USER], tools=tools)
        whole = codec.template.render([USER, calling_message([("run", arguments)])], tools=tools)
        turn = codec.encode(whole[whole.rindex("Q") + 1 :] if not whole.startswith(prompt) else whole[len(prompt) :])
        start = 0 if whole.startswith(prompt) else 1  # Past the end of the user's turn.
        end = next((n for n, token in enumerate(turn) if n > start and token in codec.end_tokens), len(turn))
        response = lmrl.Response(codec.response_text(turn[: end + 1])[0])
        response.tool_calls = parser.calls(codec.encode(prompt), turn[: end + 1], tools, in_thinking=False)
        observation, _, ended, _, info = env.step(response)
        assert not ended and observation == run(**{key: value for key, value in arguments.items() if value is not None})
    joining = DialogueEncoder(codec).joining(
        [USER], [info["messages"][0] | {"content": "seven"}], turn[min(end, len(turn) - 1)]
    )
    expected = {"gptoss": "<|start|>functions.run to=assistant", "gemma4": "response:run{"}.get(name, "")
    assert codec.tokenizer.decode(joining[0]).startswith(expected) and "seven" in codec.tokenizer.decode(joining[0])


@pytest.mark.parametrize(
    "text",
    [
        "<function_calls>run(open('x', 'w'))</function_calls>",
        "<|tool_call_start|>[run(code=__import__('os'))]<|tool_call_end|>",
        '<|tool_call>call:run{code:<|"|>never closed',
        " to=functions.run<|channel|>commentary<|message|>{no json",
    ],
)
def test_a_broken_call_is_counted_and_is_no_final_answer(text):
    env = Runs()
    env.reset(seed=0)
    _, _, ended, _, info = env.step(text)
    assert not ended and info["malformed_calls"] == 1


def test_a_template_whose_calls_cannot_be_read_is_refused_before_the_run(cli, tmp_path):
    model = save_with_real_template(tmp_path / "model", "deepseekv4_1_flash")
    recipe = write_recipe(tmp_path, model, f"{__name__}:Runs", env_runners={"max_turns": 2})
    assert "taken for final answers" in cli("train", recipe, "--out", "run", status=2).err
    assert not (tmp_path / "run").exists()
