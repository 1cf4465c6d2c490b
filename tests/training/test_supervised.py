import pytest
import torch

from lmrl.envs.data import read_demonstrations
from lmrl.files import jsonl
from lmrl.models.codec import Codec
from lmrl.models.dialogue import DialogueEncoder
from lmrl.training.supervised import encode_demonstration
from tests import reference, tiny
from tests.support.templates import R1_TEMPLATE

RESPONSE = "<think>so 2</think>2"


def encode_example(codec, prompt, response):
    return encode_demonstration(DialogueEncoder(codec), prompt, response)[:2]


def test_reasoning_is_kept_although_the_template_deletes_it(tmp_path):
    codec = Codec(tiny.save(tmp_path, template=R1_TEMPLATE))
    prompt, response = map(codec.tokenizer.decode, encode_example(codec, "1+1", RESPONSE))
    assert (prompt, response) == ("<s>u:1+1a:<think>", "so 2</think>2</s>")


@pytest.mark.parametrize(
    "row",
    [
        {"problem": "1+1", "solution": RESPONSE, "answer": 2},
        {"prompt": "1+1", "completion": RESPONSE},
        {"messages": [{"role": "user", "content": "1+1"}, {"role": "assistant", "content": RESPONSE}]},
        {"conversations": [{"from": "human", "value": "1+1"}, {"from": "gpt", "value": RESPONSE}]},
    ],
)
def test_layouts(row):
    assert read_demonstrations([row]) == [([{"role": "user", "content": "1+1"}], RESPONSE)]


def test_the_loss_is_on_responses_only_and_the_output_is_a_model(cli, tmp_path, model):
    pairs = [("1+1", "so 2"), ("what is 2+2", "4")]
    rows = [{"problem": problem, "response": response} for problem, response in [*pairs, ("x" * 2000, "y")]]
    jsonl.replace(tmp_path / "rows.jsonl", rows)
    options = ["--epochs", 40, "--lr", 1e-2, "language_model.precision=float32"]
    assert "Left out 1 of 3" in cli("sft", "--model", model, "--data", "rows.jsonl", "--out", "sft", *options).err
    examples = [encode_example(Codec(model), *pair) for pair in pairs]
    before, after = (
        -torch.cat([reference.logprobs(reference.load(path), *example, 1.0) for example in examples]).mean().item()
        for path in (model, tmp_path / "sft")
    )
    assert next(jsonl.read(tmp_path / "sft/sft_metrics.jsonl"))["loss"] == pytest.approx(before, rel=1e-5)
    assert after < 0.1 * before
    assert Codec(str(tmp_path / "sft")).tokenizer.chat_template == tiny.TEMPLATE
