"""The model gets the prompt that the user meant, and the reward the text that the model wrote."""

import json
import os
from pathlib import Path

import pytest
import ray
import tokenizers
import transformers

from lmrl import UserError
from lmrl.envs import MathEnv
from lmrl.files import jsonl
from lmrl.models import hub_access
from lmrl.models.codec import Codec
from lmrl.models.source import load_model
from lmrl.types import ModelSource
from tests import tiny
from tests.processes import write_recipe
from tests.support.templates import R1_TEMPLATE

SWITCH = tiny.TEMPLATE + "{% if enable_thinking is false %}<think></think>{% endif %}"
BEGUN = [{"role": "user", "content": "1+1"}, {"role": "assistant", "content": "<think>so"}]


def shown(source, prompt):
    codec = Codec(source)
    ids, in_thinking = codec.encode_prompt(prompt)
    return codec.tokenizer.decode(ids), in_thinking


def test_templates_and_their_variables(tmp_path):
    path = tiny.save(tmp_path, template=SWITCH)
    assert shown(path, "hi")[0] == "<s>u:hi\na:"
    assert shown(ModelSource(path, chat_template_kwargs={"enable_thinking": False}), "hi") == (
        "<s>u:hi\na:<think></think>",
        False,
    )
    assert shown(ModelSource(path, chat_template="none"), "hi")[0] == "<s>hi"
    assert shown(ModelSource(path, chat_template="q:{{ messages[0].content }}"), "hi")[0] == "q:hi"
    with pytest.raises(UserError, match="must be a Jinja template"):
        Codec(ModelSource(path, chat_template="missing.jinja"))


def test_every_command_takes_them(cli, tmp_path, model):
    (tmp_path / "t.jinja").write_text("{{ word }} {{ messages[0].content }}?")
    jsonl.replace(tmp_path / "rows.jsonl", [{"problem": "1", "answer": 1, "solution": "1"}])
    settings = {"chat_template": "t.jinja", "chat_template_kwargs": {"word": "now"}}
    recipe = write_recipe(tmp_path, model, "tests.tiny:Vowels", language_model=settings)
    assert "-----\nnow say " in cli("train", recipe, "--dry-run").out
    cli("probe", recipe, "--groups", 2, "--out", "probe")
    assert tiny.tokenizer().decode(next(jsonl.read(tmp_path / "probe/probe.jsonl"))["prompt_ids"]).startswith("now say")
    refusing = [
        "--model",
        model,
        "--chat-template",
        "{{ raise_exception(why) }}",
        "--chat-template-kwargs",
        "{why: seen}",
    ]
    sampling = ["--engine", "transformers", *refusing]
    for words in (
        ["eval", "--data", "rows.jsonl", *sampling],
        ["data", "filter", "rows.jsonl", "--out", "a.jsonl", *sampling],
        ["sft", "--data", "rows.jsonl", "--out", "s", *refusing],
    ):
        assert "refuses the prompt: seen" in cli(*words, status=2).err


@pytest.mark.parametrize(
    ("template", "text"), [(tiny.TEMPLATE, "<s>u:1+1\na:<think>so"), (R1_TEMPLATE, "<s>u:1+1a:<think>so")]
)
def test_the_assistants_last_message_is_continued(tmp_path, template, text):
    (problem,) = MathEnv(data=[{"prompt": BEGUN, "answer": 2}], instruction=None).problem_set
    assert problem.text == "1+1" and shown(tiny.save(tmp_path, template=template), problem.prompt) == (text, True)


def test_a_templated_prompt_is_left_alone(model):
    (problem,) = MathEnv(data=[{"problem": "<s>u:1+1\na:\n", "answer": 2}]).problem_set
    assert shown(model, problem.prompt)[0] == "<s>u:1+1\na:\n"
    assert shown(model, "u:1+1")[0] == "<s>u:u:1+1\na:"


def test_a_reward_sees_special_tokens_but_not_the_templates(tmp_path):
    tiny.save(tmp_path)
    tokenizer = tiny.tokenizer("<|turn|>" + tiny.TEMPLATE)
    tokenizer.add_special_tokens({"additional_special_tokens": ["<answer>", "<|turn|>"]})
    tokenizer.save_pretrained(tmp_path)
    codec = Codec(str(tmp_path))
    assert codec.response_text(codec.encode("<s><|turn|><answer>4</s>")) == ("<answer>4", False)
    assert codec.response_text(codec.encode("a<answer>4"), ["4", "<ans"]) == ("a<ans", False)


def save_byte_level(folder, decoder):
    core = tokenizers.Tokenizer(tokenizers.models.BPE())
    core.pre_tokenizer, core.decoder = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False), decoder
    core.train_from_iterator(
        ["the sum of two and three is five"], tokenizers.trainers.BpeTrainer(special_tokens=["<s>", "</s>"])
    )
    tiny.model().save_pretrained(folder)
    core.save(str(folder / "tokenizer.json"))
    named = {"tokenizer_class": "LlamaTokenizerFast", "bos_token": "<s>", "eos_token": "</s>"}
    (folder / "tokenizer_config.json").write_text(json.dumps(named))
    return str(folder)


def test_a_byte_level_tokenizer_under_llamas_name_keeps_its_spaces(tmp_path):
    path = save_byte_level(tmp_path / "a", tokenizers.decoders.ByteLevel())
    naive, codec = transformers.AutoTokenizer.from_pretrained(path), Codec(path)
    assert naive.decode(naive.encode("two and five", add_special_tokens=False)) != "two and five"
    assert codec.decode(codec.encode("two and five")) == "two and five"
    with pytest.raises(UserError, match="changes a plain sentence"):
        Codec(save_byte_level(tmp_path / "b", tokenizers.decoders.Fuse()))


OWN_CODE = """
from transformers import LlamaConfig, LlamaForCausalLM
class OwnConfig(LlamaConfig):
    model_type = "own"
class OwnForCausalLM(LlamaForCausalLM):
    config_class = OwnConfig
"""


def test_a_models_own_code_runs_only_on_request_and_goes_with_the_export(tmp_path, build, cli):
    path = Path(tiny.save(tmp_path / "own"))
    (path / "own.py").write_text(OWN_CODE)
    own = {
        "model_type": "own",
        "auto_map": {"AutoConfig": "own.OwnConfig", "AutoModelForCausalLM": "own.OwnForCausalLM"},
    }
    (path / "config.json").write_text(json.dumps(json.loads((path / "config.json").read_text()) | own))
    with pytest.raises(UserError, match="trust_remote_code"):
        tiny.config(str(path)).build_algo()
    algorithm = build(tiny.config(str(path)).language_model(trust_remote_code=True).reporting(kl_interval=1))
    algorithm.train()
    saved = algorithm.save_to_path(tmp_path / "saved")
    rows = tmp_path / "rows.jsonl"
    rows.write_text('{"problem": "1?", "answer": 1}')
    for words in (
        ["export", saved, "--out", "out"],
        ["chat", "--model", saved],
        ["eval", "--model", saved, "--data", rows],
    ):
        assert "trust_remote_code" in cli(*words, status=2).err  # Although the checkpoint says that it is trusted.
    cli("export", saved, "--out", "out", "--trust-remote-code")
    assert type(load_model(ModelSource("./out", trust_remote_code=True), "auto")).__name__ == "OwnForCausalLM"


def test_actors_get_the_hub_token_and_no_file_does(cluster, monkeypatch, tmp_path):
    @ray.remote(max_calls=1)
    def seen():
        import huggingface_hub

        hub_access.adopt()
        return huggingface_hub.get_token(), huggingface_hub.constants.HF_HUB_CACHE

    token = "hf_" + os.urandom(8).hex()
    monkeypatch.setenv("HF_TOKEN", token)
    monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path))
    hub_access.offer()
    assert ray.get(seen.remote()) == (token, str(tmp_path))
    monkeypatch.undo()
    for _ in range(3):
        hub_access.offer()
    assert ray.get(seen.remote())[0] != token
    session = Path(ray._private.worker._global_node.get_session_dir_path())
    assert not [file for file in session.rglob("*") if file.is_file() and token.encode() in file.read_bytes()]


@pytest.mark.parametrize(
    ("text", "opened", "kept"),
    [
        ("ab</think>cbd", True, "ab</think>cb"),
        ("<think>b</think>d", False, None),
        ("abc", False, "ab"),
        ("abc", None, "ab"),
    ],
)
def test_a_stop_string_counts_only_outside_thinking(tmp_path, text, opened, kept):
    tokenizer = tiny.tokenizer()
    tokenizer.add_tokens(["<think>", "</think>"])
    tiny.save(tmp_path, vocab_size=72)
    tokenizer.save_pretrained(tmp_path)
    codec = Codec(str(tmp_path))
    ids = codec.encode(text)
    assert codec.response_text(ids, ["b"], opened) == (kept or text, not kept)
    ends = [count for count in range(1, len(ids) + 1) if codec.completes_stop(["b"], ids[:count], opened)]
    assert ends[:1] == ([len(codec.encode(kept))] if kept else [])
