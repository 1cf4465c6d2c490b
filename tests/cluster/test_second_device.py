"""The learner, the transformers engine and a reward model on a stand-in for a GPU."""

import math

import pytest
import torch
import transformers

from lmrl.learners import DistillConfig, GRPOConfig
from lmrl.logprobs import packed_attention
from lmrl.models.classifier import Classifier
from lmrl.planning import memory
from lmrl.sampling.engines.base import EngineSettings, Job
from lmrl.sampling.engines.transformers_engine import TransformersEngine
from lmrl.types import ModelSource
from tests import tiny
from tests.reference import gradient_in, learner_for, random_groups, relative_error
from tests.support.stand_in import DEVICE, second_device

CONFIGS = {
    "plain": lambda model: tiny.config(model).training(fast_paths=False),
    "bfloat16": lambda model: tiny.config(model).language_model(precision="bfloat16").env_runners(top_p=0.9),
    "offload": lambda model: tiny.config(model).learners(offload=True).training(activation_checkpointing=True),
    "LoRA": lambda model: tiny.config(model).language_model(lora_rank=2, precision="bfloat16").learners(offload=True),
    "reference": lambda model: tiny.config(model, GRPOConfig).reporting(kl_interval=1).learners(offload=True),
    "teacher": lambda model: tiny.config(model, DistillConfig).training(teacher=tiny.save(f"{model}_teacher", seed=1)),
}


def trained(config, gpus):
    """The gradient of a second update, by a learner that was restored from the first one's state."""
    config.learners(num_gpus_per_learner=gpus).env_runners(num_gpus_per_env_runner=gpus)
    first, second = learner_for(config), learner_for(config)
    first.update(random_groups())
    saved = first.state.bucket([name for name, _ in first.state.sizes()])
    second.state.restore_bucket({name: tensor.cpu() for name, tensor in saved.items()})
    second.state.finish_restore(first.state.counters(), first.weights.rounding)
    second.update(random_groups(seed=1, version=1))
    assert next(second.policy.parameters()).is_cuda == bool(gpus) and not second.remarks
    second.weights.for_engine([name for name, _ in second.weights.engine_sizes()])
    return gradient_in(second)


@pytest.mark.parametrize("name", CONFIGS)
def test_the_learner_computes_there_what_it_does_on_the_cpu(model, name):
    expected = trained(CONFIGS[name](model), 0)
    with second_device() as pinned:
        found = trained(config := CONFIGS[name](model), 1)
    assert relative_error(found, expected) < (0.15 if config.precision == "bfloat16" else 1e-3)
    assert bool(pinned) == config.offload


def test_a_learner_on_its_own_starts_no_cluster(model, monkeypatch):
    monkeypatch.setattr("ray.is_initialized", lambda: False)
    with second_device(), monkeypatch.context() as patch:
        patch.setattr("ray.rllib.core.learner.torch.torch_learner.get_device", lambda *_: pytest.fail("Ray was asked."))
        assert learner_for(tiny.config(model).learners(num_gpus_per_learner=1)).device == DEVICE


def test_memory_is_pinned_and_planned_where_pytorch_rounds_its_size_up(model, monkeypatch):
    config = CONFIGS["offload"](model).learners(num_gpus_per_learner=1)
    monkeypatch.setattr(torch._C, "_accelerator_setAllocatorSettings", lambda settings: None)
    assert memory.offloaded_bytes(config) == 16 * tiny.model().num_parameters()

    def refuse(settings):
        raise RuntimeError("Unrecognized key")

    monkeypatch.setattr(torch._C, "_accelerator_setAllocatorSettings", refuse)
    with second_device() as pinned:
        learner_for(config)
    rounded = sum(2 ** math.ceil(math.log2(tensor.nbytes)) for tensor in pinned)
    assert memory.offloaded_bytes(config) == pytest.approx(rounded + 8 * tiny.model().num_parameters())


def sampled(model, device):
    engine = TransformersEngine(EngineSettings("transformers", model, "float32", device), [tiny.END])
    engine.load_weights([tiny.model(seed=1).state_dict()])
    completions = []
    for key, prompt in enumerate([[0, 5, 6], [0, 7]]):
        engine.add(Job(key, prompt, 3, temperature=1.0, top_p=0.9, max_tokens=6, seed=key))
        completions += engine.step()
    while engine.busy:
        completions += engine.step()
    return [each.token_ids for each in sorted(completions)]


def test_the_engine_and_a_reward_model(model, tmp_path):
    transformers.AutoModelForSequenceClassification.from_pretrained(model).save_pretrained(tmp_path)
    tiny.tokenizer().save_pretrained(tmp_path)

    def scores(device):
        classifier = Classifier(ModelSource(str(tmp_path)), device)
        classifier.load()
        return classifier.logits([classifier.encoded("a", text, True) for text in ("b", "cde")], 100).numpy()

    expected = sampled(model, "cpu"), scores("cpu")
    with second_device():
        assert sampled(model, "cuda") == expected[0] and scores("cuda") == pytest.approx(expected[1], abs=0.05)


def test_planted_faults_are_caught(model, monkeypatch):
    with second_device():
        with pytest.raises(TypeError, match="numpy"):
            torch.zeros(2, device=DEVICE).exp().numpy()
        with monkeypatch.context() as patch:  # Adam's moments are left on the host.
            patch.setattr("lmrl.learning.state.torch.zeros_like", lambda tensor, **options: torch.zeros(tensor.shape))
            with pytest.raises(RuntimeError, match="same device"):
                trained(CONFIGS["plain"](model), 1)
        row = packed_attention.PackedRow
        monkeypatch.setattr(
            packed_attention, "PackedRow", lambda items, _, dtype: row(items, torch.device("cpu"), dtype)
        )
        assert "same device" in learner_for(tiny.config(model).learners(num_gpus_per_learner=1)).remarks[0]
