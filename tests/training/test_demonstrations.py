"""What `lmrl sft` teaches from the files that people have, through the templates of real models."""

import json

import pyarrow
import pyarrow.parquet
import pytest
import transformers

from lmrl.envs.data import read_demonstrations
from lmrl.errors import messages
from lmrl.files import jsonl
from lmrl.models.codec import Codec
from lmrl.models.dialogue import DialogueEncoder
from lmrl.training.supervised import encode_demonstration
from tests.conftest import CASES
from tests.support.templates import save_with_real_template

USER = {"role": "user", "content": "Q"}


@pytest.fixture(scope="module")
def qwen(tmp_path_factory):
    return Codec(save_with_real_template(tmp_path_factory.mktemp("qwen"), "qwen2_5", "<|im_end|>"))


def taught(codec, source):
    """For each row, its prompt and all that follows it."""
    examples = [encode_demonstration(DialogueEncoder(codec), *each)[:2] for each in read_demonstrations(source)]
    return [tuple(map(codec.tokenizer.decode, example)) for example in examples]


def test_thinking_that_the_template_opens_is_closed_and_the_model_learns_to_close_it(cli, tmp_path):
    model = save_with_real_template(tmp_path / "r1", "deepseek_r1_distill", "<｜end▁of▁sentence｜>")
    rows = [{"problem": "1+1", "response": "2"}, {"problem": "2+2", "response": "hm</think>4"}]
    assert [response.removesuffix("<｜end▁of▁sentence｜>") for _, response in taught(Codec(model), rows)] == [
        "\n</think>\n\n2",
        "hm</think>4",
    ]
    jsonl.replace(tmp_path / "rows.jsonl", [{"problem": "1+1 \ud83d", "response": "2", "answer": 2}])
    said = cli("sft", "--model", model, "--data", "rows.jsonl", "--out", "sft", "--epochs", 60, "--lr", 1e-2).err
    assert "1 responses do not close it" in said and "1 invalid characters" in said
    sampling = [
        "--engine",
        "transformers",
        "--temperature",
        0,
        "--max-response-tokens",
        20,
        "--set",
        "instruction=null",
    ]
    figures = cli("eval", "--model", "sft", "--data", "rows.jsonl", *sampling, "--json").json()
    assert (figures["pass@1"], figures["replaced_characters"]) == (1, 1)


@pytest.mark.parametrize("name", ["thinking", "reasoning", "reasoning_content"])
def test_a_messages_reasoning_is_taught(qwen, name):
    ((_, response),) = taught(qwen, [{"messages": [USER, {"role": "assistant", "content": "A", name: "why"}]}])
    assert response == "<think>\nwhy\n</think>\n\nA<|im_end|>"


@pytest.mark.parametrize("role", ["function_call", "tool_call"])
def test_sharegpts_calls_tools_and_system_column_are_taught(qwen, role):
    call = json.dumps({"name": "add", "arguments": {"a": 1, "b": None}})
    turns = [("human", "Q"), (role, call), ("observation", "7"), ("gpt", "A")]
    tools = json.dumps([{"name": "add", "description": "Adds.", "parameters": {}}])
    row = {
        "conversations": [{"from": who, "value": text} for who, text in turns],
        "system": "Be brief.",
        "tools": tools,
    }
    ((prompt, response),) = taught(qwen, [row])
    assert prompt.startswith("<|im_start|>system\nBe brief.") and '"function": {"name": "add"' in prompt
    assert response.startswith(f"<tool_call>\n{call}\n</tool_call><|im_end|>")
    assert "<tool_response>\n7\n" in response and response.endswith("A<|im_end|>")


def test_a_completion_may_be_messages(qwen):
    as_text = {"prompt": [USER], "completion": "A"}
    assert taught(qwen, [as_text | {"completion": [{"role": "assistant", "content": "A"}]}]) == taught(qwen, [as_text])


def test_the_nulls_that_parquet_pads_into_arguments_are_not_taught(qwen, tmp_path):
    calls = [{"name": "add", "arguments": {"a": 1}}, {"name": "say", "arguments": {"text": "x"}}]
    rows = [{"messages": [USER, {"role": "assistant", "content": "", "tool_calls": [{"function": c}]}]} for c in calls]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), tmp_path / "rows.parquet")
    expected = [f"<tool_call>\n{json.dumps(call)}\n</tool_call><|im_end|>" for call in calls]
    assert [response for _, response in taught(qwen, str(tmp_path / "rows.parquet"))] == expected


@pytest.mark.parametrize("name", ["turn_with_weight_0", "turn_in_the_prompt", "history_column"])
def test_the_whole_dialogue_is_seen_and_only_the_wanted_turn_is_learned(qwen, name):
    (demonstration,) = read_demonstrations(str(CASES / f"sft_{name}.jsonl"))
    prompt, ids, mask = encode_demonstration(DialogueEncoder(qwen), *demonstration)
    assert qwen.tokenizer.decode(ids[mask]) == "It is 11.<|im_end|>"
    assert "6 + 5" in qwen.tokenizer.decode(prompt) and "It is 12." in qwen.tokenizer.decode(ids)


def test_code_keeps_its_indentation_and_an_unknown_role_is_named():
    ((prompt, response),) = read_demonstrations(str(CASES / "sft_indented_code.csv"))
    assert (prompt[0]["content"], response) == ("def double(x):\n", "    y = 2 * x\n    return y\n")
    remarks, turns = [], [USER, {"role": "critic", "content": "?"}, {"role": "assistant", "content": "\n    pass"}]
    with messages.intercepted(remarks.append):
        assert read_demonstrations([{"messages": turns}])[0][1] == "    pass"
    assert "'critic'" in remarks[0]


def test_the_export_of_a_base_model_ends_its_turn_in_transformers(cli, tmp_path):
    model = save_with_real_template(tmp_path / "base", "qwen2_5", "<|endoftext|>")
    jsonl.replace(tmp_path / "rows.jsonl", [{"problem": "1+1", "response": "2"}])
    cli("sft", "--model", model, "--data", "rows.jsonl", "--out", "sft", "--epochs", 1)
    ends = transformers.GenerationConfig.from_pretrained(tmp_path / "sft").eos_token_id
    assert Codec(model).tokenizer.convert_tokens_to_ids("<|im_end|>") in ends
