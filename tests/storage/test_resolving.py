"""Every setting and flag that takes a model takes a folder, an adapter, a checkpoint and a run."""

import shutil

import pytest
import safetensors.torch
import torch

import lmrl
from lmrl.files import jsonl
from lmrl.learners import DistillConfig
from lmrl.storage.resolving import resolve_model
from lmrl.types import ModelSource
from tests import tiny
from tests.support.algorithms import planned

TEMPLATE = "{{ greeting }}{{ messages[0].content }}"


@pytest.fixture
def run(model, without_tune, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    config = tiny.config(model).language_model(lora_rank=2, chat_template=TEMPLATE).env_runners(stop="?")
    config.language_model(chat_template_kwargs={"greeting": "hi "})
    return lmrl.train(config, tmp_path / "run", iterations=2, checkpoint_every=1)


def test_all_kinds_keep_their_prompting_and_work_everywhere(run, model, cli, tmp_path):
    cli("export", run, "--adapter", "--out", "adapter")
    jsonl.replace(tmp_path / "rows.jsonl", [{"problem": "1+1", "answer": 2, "response": "2"}])
    sampling = ["--engine", "transformers", "--max-response-tokens", 4, "--samples", 2]
    replies = set()
    for number, name in enumerate([run, run / "checkpoint_000002", run / "model", tmp_path / "adapter"]):
        plan = planned(tiny.config(str(name)))
        assert tiny.tokenizer().decode(plan.inputs.first_prompt_ids).startswith("hi say")
        assert plan.model.trained_with["stop"] == "?"
        assert planned(tiny.config(model, DistillConfig).training(teacher=str(name))).planned.teacher
        replies.add(cli("chat", "--model", name, "--prompt", "a", "--temperature", 0, "--precision", "float32").out)
        assert cli("eval", "--model", name, "--data", "rows.jsonl", *sampling, "--json").json()["problems"] == 1
        cli("data", "filter", "rows.jsonl", "--model", name, *sampling, "--out", f"kept{number}.jsonl")
        cli("sft", "--model", name, "--data", "rows.jsonl", "--out", f"sft{number}")
    assert len(replies) == 1
    given = ModelSource(str(run), chat_template="none", chat_template_kwargs={"greeting": "bye "})
    assert resolve_model(given).source == ModelSource(**vars(given) | {"path": str(run / "checkpoint_000002")})


def test_a_run_that_begins_with_another_keeps_that_checkpoint_when_the_other_goes_on(run, tmp_path):
    later = run / "checkpoint_000002"
    later.rename(tmp_path / "later")
    config = tiny.config(str(run)).language_model(lora_rank=2).training(lr=0)
    second = lmrl.train(config, tmp_path / "second", iterations=1)
    first_export = safetensors.torch.load_file(second / "model/model.safetensors")
    (tmp_path / "later").rename(later)
    shutil.rmtree(tmp_path / "cache")
    lmrl.train(config, second, resume=True, iterations=2)
    torch.testing.assert_close(safetensors.torch.load_file(second / "model/model.safetensors"), first_export)
    assert not torch.equal(
        *(
            safetensors.torch.load_file(each / "model/model.safetensors")["model.layers.0.mlp.up_proj.weight"]
            for each in (run, second)
        )
    )
