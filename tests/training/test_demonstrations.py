"""What `lmrl sft` teaches from the files that people have, through the templates of real models."""

import json

import pyarrow
import pyarrow.parquet
import pytest

from lmrl.envs.data import read_demonstrations
from lmrl.files import jsonl
from lmrl.models.codec import Codec
from lmrl.training.supervised import encode_example
from tests.support.templates import save_with_real_template

USER = {"role": "user", "content": "Q"}


@pytest.fixture(scope="module")
def qwen(tmp_path_factory):
    return Codec(save_with_real_template(tmp_path_factory.mktemp("qwen"), "qwen2_5", "<|im_end|>"))


def taught(codec, source):
    """For each row, its prompt and all that follows it."""
    examples = [encode_example(codec, *each) for each in read_demonstrations(source, print)]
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
    sampling = ["--engine", "transformers", "--temperature", 0, "--max-tokens", 20, "--set", "instruction=null"]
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
