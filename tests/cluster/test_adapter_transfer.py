"""With LoRA, only the adapters cross between processes."""

import pytest
import torch

from lmrl.learning.weights import in_buckets
from lmrl.models.transport import AdapterMerger, pack, unpack
from tests import families, tiny
from tests.reference import learner_for, random_groups
from tests.support.algorithms import kill_runner


@pytest.mark.parametrize(("kind", "precision"), [("llama", "bfloat16"), ("gpt2", "float32"), ("glm4_moe", "float32")])
def test_the_receiver_makes_the_learners_merged_weights(tmp_path, kind, precision):
    path = (families.save if kind == "glm4_moe" else tiny.save)(tmp_path, kind)
    learner = learner_for(tiny.config(path).language_model(precision=precision, lora_rank=2, lora_alpha=3))
    merger, weights, sent = AdapterMerger("cpu"), learner.weights, []
    for version in range(2):
        learner.update(random_groups(version, version=version))
        sizes = weights.unmerged_sizes(with_frozen=not merger.has_frozen_weights)
        buckets = [unpack(pack(weights.unmerged_bucket(names))) for names in in_buckets(sizes, 0.01)]
        sent.append(sum(tensor.nbytes for bucket in buckets for tensor in bucket.values()))
        received = {name: tensor for bucket in merger.merged(buckets) for name, tensor in bucket.items()}
        expected = weights.for_engine([name for name, _ in weights.engine_sizes()])
        torch.testing.assert_close(received, expected, rtol=0, atol=0 if kind == "llama" else 1e-7)
    assert sent[1] < sent[0] * (1 if kind == "glm4_moe" else 0.2)


@pytest.mark.slow
@pytest.mark.vllm
def test_a_remote_runner_stays_on_policy_also_after_a_restart(build, model):
    config = tiny.config(model).language_model(lora_rank=4).training(lr=3e-2)
    algorithm = build(config.env_runners(engine="vllm", num_env_runners=1))
    gaps = [algorithm.train()["logprob_gap"] for _ in range(3)]
    assert algorithm.runners.call("has_frozen_weights") == [True]
    kill_runner(algorithm, 1)
    assert max(gaps + [algorithm.train()["logprob_gap"] for _ in range(2)]) < 1e-3
