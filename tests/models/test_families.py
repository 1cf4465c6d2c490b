"""Each family of models, trained with vLLM and exported."""

import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

from lmrl.config.tasks import TRAIN, tasks_of
from lmrl.errors import RunError
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.engines.base import EngineSettings
from lmrl.sampling.sampler import Sampler
from lmrl.storage.export import export
from lmrl.types import Request
from tests import families, tiny

pytestmark = [pytest.mark.slow, pytest.mark.vllm]

WITH_LORA = ["qwen3_moe", "mixtral", "glm4_moe", "gemma2", "gemma3", "qwen3_5"]


@pytest.fixture(autouse=True)
def inspect_models_in_this_process(monkeypatch):
    """vLLM would start a process and import itself again for each architecture, only to leave CUDA untouched."""
    monkeypatch.setattr("vllm.model_executor.models.registry._run_in_subprocess", lambda inspect: inspect())


def stored(folder):
    return safetensors.torch.load_file(Path(folder, "model.safetensors"))


@pytest.mark.parametrize(
    ("family", "lora_rank"), [(f, None) for f in (*families.TEXT, *families.WITH_TOWER)] + [(f, 4) for f in WITH_LORA]
)
def test_the_sampler_follows_the_learner_and_the_export_loads_in_both_engines(tmp_path, cluster, family, lora_rank):
    start, out = families.save(tmp_path / "start", family), tmp_path / "out"
    precision, limit = ("bfloat16", 0.04) if family in families.ONLY_BFLOAT16 else ("float32", 1e-3)
    config = tiny.config(start).env_runners(engine="vllm", max_prompt_tokens=32).training(lr=5e-3)
    algorithm = config.language_model(precision=precision, lora_rank=lora_rank).build_algo()
    try:
        gaps = [algorithm.train()["logprob_gap"] for _ in range(4)]
        assert max(gaps) < limit, gaps
        export(Path(algorithm.save_to_path(tmp_path / "saved")), out)
        learner = algorithm.learners
        for engine in ("transformers", "vllm"):
            settings = EngineSettings(engine, str(out), precision, "cpu", max_prompt_tokens=32)
            sampler = Sampler(settings, [RewardRunner(tasks_of(config)[TRAIN])])
            groups = list(sampler.sample(Request(TRAIN, position) for position in range(4)))
            sampler.close()
            assert np.mean(learner.call(lambda learner, groups=groups: gaps_of(learner, groups))) < limit, engine
    finally:
        algorithm.stop()
    before, after = stored(start), stored(out)
    unchanged = {name for name in before if torch.equal(before[name].to(after[name].dtype), after[name])}
    assert before.keys() == after.keys() and len(unchanged) < len(before)
    assert {name for name in before if "vis" in name or "multi_modal" in name} <= unchanged
    configs = [json.loads(Path(folder, "config.json").read_text()) for folder in (start, out)]
    assert configs[0]["architectures"] == configs[1]["architectures"]
    assert (out / "preprocessor_config.json").exists() == (family in families.WITH_TOWER)


@torch.no_grad()
def gaps_of(learner, groups):
    from lmrl.learning.batch import Batch

    batch = Batch(groups, 0)
    scored = learner.policy.scorer(batch.items, learner.distribution).logprobs.numpy()
    return np.abs(scored - np.concatenate([episode.logprobs for episode in batch.episodes]))


def test_a_weight_that_vllm_does_not_take_is_an_error(model, monkeypatch):
    sampler = Sampler(
        EngineSettings("vllm", model, "float32", "cpu"), [RewardRunner(tasks_of(tiny.config(model))[TRAIN])]
    )
    monkeypatch.setattr("lmrl.sampling.engines.vllm_engine.complete_weights", lambda structure, buckets: buckets)
    with pytest.raises(RunError, match="vLLM took no new value for 1 of its weights, such as model.norm"):
        sampler.load_weights(
            [{n: p.detach() for n, p in tiny.model().named_parameters() if n != "model.norm.weight"}], 1
        )
    sampler.close()
