"""A peft adapter folder works wherever a model does."""

import json
import shutil

import peft
import pytest
import safetensors.torch
import torch
import transformers

from lmrl import UserError
from lmrl.files import jsonl
from lmrl.models.classifier import Classifier
from lmrl.models.source import load_model
from lmrl.storage import fingerprints
from lmrl.types import ModelSource
from tests import tiny

IDS = torch.tensor([[0, 7, 9, 11, 30]])


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def save_adapter(model, folder, **settings):
    """As anyone would make one. It has no tokenizer."""
    config = peft.LoraConfig(**{"r": 4, "lora_alpha": 12, "target_modules": ["q_proj", "up_proj"]} | settings)
    wrapper = peft.get_peft_model(transformers.AutoModelForCausalLM.from_pretrained(model), config)
    for parameter in wrapper.parameters():
        if parameter.requires_grad:
            parameter.data += 0.05 * torch.randn_like(parameter)
    wrapper.save_pretrained(folder)
    return str(folder)


def by_peft(model, adapter):
    base = transformers.AutoModelForCausalLM.from_pretrained(model)
    return peft.PeftModel.from_pretrained(base, adapter)(IDS).logits


def assert_same_logits(folder, expected):
    torch.testing.assert_close(load_model(str(folder), torch.float32)(IDS).logits, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("settings", [{}, {"use_dora": True}, {"use_rslora": True, "modules_to_save": ["norm"]}])
def test_the_merged_model_is_what_peft_computes(model, tmp_path, settings):
    for _ in range(2):  # An adapter that is replaced is merged anew.
        adapter = save_adapter(model, tmp_path / "adapter", **settings)
        assert_same_logits(adapter, by_peft(model, adapter))


@pytest.mark.parametrize("is_tied", [False, True])
@pytest.mark.parametrize(("rank", "words"), [(None, "is merged"), (2, "is merged"), (4, "is trained further")])
def test_training_starts_from_the_adapter(build, tmp_path, rank, words, is_tied):
    model = tiny.save(tmp_path / "base", tie_word_embeddings=is_tied)
    adapter = save_adapter(model, tmp_path / "adapter")
    algorithm = build(tiny.config(adapter).language_model(lora_rank=rank))
    assert_same_logits(algorithm.export(tmp_path / "start"), by_peft(model, adapter))
    results = [algorithm.train() for _ in range(2)]
    assert words in results[0]["notices"] and max(result["logprob_gap"] for result in results) < 1e-4
    trained = algorithm.get_module().model(IDS).logits
    assert not torch.allclose(trained, by_peft(model, adapter), atol=1e-3)
    assert_same_logits(algorithm.export(tmp_path / "merged"), trained)
    if rank:
        assert_same_logits(algorithm.export(tmp_path / "ours", adapter=True), trained)
    if rank == 4:
        torch.testing.assert_close(by_peft(model, tmp_path / "ours"), trained, atol=1e-4, rtol=1e-4)
        assert json.loads((tmp_path / "ours/adapter_config.json").read_text())["base_model_name_or_path"] == model


def test_the_commands_take_an_adapter(model, cli, tmp_path):
    adapter = save_adapter(model, tmp_path / "adapter")
    jsonl.replace(tmp_path / "rows.jsonl", [{"problem": "1+1?", "answer": 2, "response": "2"}])
    sampling = ["--engine", "transformers", "--max-response-tokens", 4, "--json"]
    assert cli("eval", "--model", adapter, "--data", "rows.jsonl", *sampling).json()["problems"] == 1
    assert (
        "trained further"
        in cli("sft", "--model", adapter, "--data", "rows.jsonl", "--out", "sft", "language_model.lora_rank=4").err
    )
    assert "supervised fine-tuning" in (tmp_path / "sft/README.md").read_text()
    assert cli("chat", "--model", adapter, "--prompt", "hi", "--max-tokens", 4).out.endswith("\n")


def test_an_adapter_that_does_not_fit_is_refused(model, tmp_path):
    adapter = save_adapter(model, tmp_path / "adapter")
    file = tmp_path / "adapter/adapter_model.safetensors"
    tensors = {
        name.replace("layers", "blocks"): each.clone() for name, each in safetensors.torch.load_file(file).items()
    }
    safetensors.torch.save_file(tensors, file)
    with pytest.raises(UserError, match="does not fit its base model"):
        load_model(adapter, torch.float32)
    (tmp_path / "adapter/adapter_config.json").write_text('{"base_model_name_or_path": "/home/someone/base"}')
    with pytest.raises(UserError, match="is not at /home/someone/base"):
        load_model(adapter, torch.float32)


def test_other_weight_files_in_a_models_folder_leave_its_fingerprint_as_it_is(model, tmp_path):
    copy = shutil.copytree(model, tmp_path / "copy")
    (copy / "openvino_model.bin").write_bytes(b"other")
    assert fingerprints.of_model(str(copy)) == fingerprints.of_model(model)


@pytest.mark.parametrize(
    "settings",
    [{"target_modules": ["lm_head"]}, {"target_modules": ["embed_tokens"]}, {"modules_to_save": ["lm_head"]}, {}],
)
def test_an_adapter_on_one_of_two_tied_layers(tmp_path, settings):
    model = tiny.save(tmp_path / "tied", tie_word_embeddings=True)
    adapter = save_adapter(model, tmp_path / "adapter", **settings)
    assert_same_logits(adapter, by_peft(model, adapter))


@pytest.mark.parametrize("task", ["CAUSAL_LM", "SEQ_CLS"])
def test_an_adapter_with_added_tokens_and_a_classifier(model, tmp_path, task):
    auto = transformers.AutoModelForSequenceClassification if task == "SEQ_CLS" else transformers.AutoModelForCausalLM
    base = auto.from_pretrained(model, num_labels=3)
    base.resize_token_embeddings(tiny.VOCABULARY + 3)
    config = peft.LoraConfig(task_type=task, target_modules=["q_proj"], init_lora_weights=False)
    wrapper, ids = peft.get_peft_model(base, config).eval(), torch.tensor([[0, tiny.VOCABULARY + 2, 7]])
    wrapper.save_pretrained(tmp_path / "adapter", save_embedding_layers=True)
    loaded = load_model(str(tmp_path / "adapter"), torch.float32, as_classifier=task == "SEQ_CLS")
    torch.testing.assert_close(loaded(ids).logits, wrapper(ids).logits, atol=1e-4, rtol=1e-4)
    assert task != "SEQ_CLS" or Classifier(ModelSource(str(tmp_path / "adapter")), "cpu").config.num_labels == 3


@pytest.mark.parametrize(("prefix", "message"), [("_orig_mod.", "prefix '_orig_mod.'"), ("", "model.norm.weight")])
def test_no_command_makes_up_weights(cli, model, tmp_path, prefix, message):
    file = shutil.copytree(model, tmp_path / "odd") / "model.safetensors"
    tensors = safetensors.torch.load_file(file)
    kept = {prefix + name: tensor for name, tensor in tensors.items() if prefix or name != "model.norm.weight"}
    safetensors.torch.save_file(kept, file, metadata={"format": "pt"})
    jsonl.replace(tmp_path / "rows.jsonl", [{"problem": "1+1", "response": "2", "answer": 2}])
    for command in (["eval"], ["sft", "--out", "sft"]):
        assert message in cli(*command, "--model", "odd", "--data", "rows.jsonl", status=2).err
