"""`lmrl train --from`: a new run that begins with another's weights and optimizer state."""

import shutil

import pytest
import safetensors.torch
import torch

import lmrl
from lmrl.config import yaml_text
from lmrl.files import jsonl
from lmrl.storage import checkpoints
from tests import tiny
from tests.processes import write_recipe


def tensors_in(checkpoint):
    return {name: tensor for bucket in checkpoints.read_buckets(checkpoint) for name, tensor in bucket.items()}


def saved_run(build, config, folder):
    algorithm = build(config)
    for _ in range(2):
        algorithm.train()
    algorithm.save_to_path(folder / "checkpoint_000002")
    return algorithm


@pytest.mark.parametrize("lora_rank", [None, 4])
def test_a_stage_begins_with_the_model_and_the_optimizer_of_another_run(build, model, tmp_path, lora_rank):
    config = tiny.config(model).language_model(precision="bfloat16", lora_rank=lora_rank)
    first = saved_run(build, config, tmp_path / "first")
    first.export(tmp_path / "sampled")
    stage = config.copy().env_runners(max_response_tokens=20).training(lr=0).debugging(seed=5)
    following = build(stage.copy())
    following.checkpointer.begin_with(tmp_path / "first/checkpoint_000002")
    following.runners.send_weights(0)
    found = {name: tensor for bucket in following.learners.state_buckets() for name, tensor in bucket.items()}
    torch.testing.assert_close(found, tensors_in(tmp_path / "first/checkpoint_000002"), rtol=0, atol=0)
    assert following.learners.counters() == {"version": 0, "optimizer_steps": 2, "responses_seen": 0}
    assert following.train()["logprob_gap"] < 0.02
    following.export(tmp_path / "unchanged")
    exports = [safetensors.torch.load_file(tmp_path / name / "model.safetensors") for name in ("sampled", "unchanged")]
    torch.testing.assert_close(*exports, rtol=0, atol=0)


def test_a_stage_records_where_it_began_and_resumes_without_the_other_run(build, cli, model, tmp_path, without_tune):
    saved_run(build, tiny.config(model), tmp_path / "first")
    began = str(tmp_path / "first/checkpoint_000002")
    expected = tensors_in(tmp_path / "first/checkpoint_000002")
    recipe = write_recipe(tmp_path, model, training={"lr": 0}, run={"iterations": 1})
    lmrl.train(recipe, "second", start_from=tmp_path / "first")
    shutil.rmtree(tmp_path / "first")
    lmrl.train(recipe, "second", resume=True, iterations=2)
    assert yaml_text.read(tmp_path / "second/config.yaml")["run"]["start_from"] == began
    assert "Continued from: `first/checkpoint_000002`" in (tmp_path / "second/model/README.md").read_text()
    rows = list(jsonl.read(tmp_path / "second/metrics.jsonl"))
    assert [(row["iteration"], row["optimizer_steps"]) for row in rows] == [(1, 3), (2, 4)]
    for name, weight in safetensors.torch.load_file(tmp_path / "second/model/model.safetensors").items():
        assert torch.equal(weight, expected[f"model/{name}"])
    again = ["train", recipe, "run.iterations=2", "--out", "second"]
    cli(*again, "--resume", "--from", "first")
    assert f"since it began with {began}" in cli(*again, "--resume", "--from", "other", status=2).err
    assert "would delete" in cli(*again, "--overwrite", "--from", "second", status=2).err


def test_a_run_that_does_not_fit_is_refused_before_anything_starts(build, cli, model, tmp_path):
    saved_run(build, tiny.config(model).language_model(lora_rank=4), tmp_path / "adapters")
    saved_run(build, tiny.config(model), tmp_path / "whole")
    other, wider = tiny.save(tmp_path / "other", seed=1), tiny.save(tmp_path / "wider", hidden_size=96)
    recipe, lora = write_recipe(tmp_path, model), "language_model.lora_rank=4"
    for words, message in [
        (["--from", "nowhere"], "There is no checkpoint at"),
        (["--from", model], "set language_model.path"),
        (["--from", "adapters"], "lora_rank is 4, and this config's is None"),
        ([lora, "language_model.lora_alpha=8", "--from", "adapters"], "lora_alpha is 4"),
        ([lora, "language_model.lora_modules=[q_proj]", "--from", "adapters"], "lora_modules are None"),
        ([lora, f"language_model.path={other}", "--from", "adapters"], "belong to the weights of"),
        ([f"language_model.path={wider}", "--from", "whole"], "does not fit"),
        (["training.optimizer=torch.optim:SGD", "--from", "whole"], "the optimizer adamw"),
    ]:
        for ending in (["--dry-run"], ["--out", "run"]):
            assert message in cli("train", recipe, *words, *ending, status=2).err
    assert not (tmp_path / "run").exists()
