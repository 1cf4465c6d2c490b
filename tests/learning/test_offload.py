"""`learners.offload`. Host and device are both the CPU here, but the copies and the freeing are those of a GPU."""

import pytest
import torch

from lmrl.cluster.learner_pool import LearnerPool
from lmrl.learning.batch import Batch
from lmrl.learning.weights import local_part
from tests import reference, tiny
from tests.reference import learner_for, random_groups
from tests.support.algorithms import SharingConfig, SharingGRPOConfig, weights


def bytes_on_device(learner):
    gradients = [accumulator.grad for accumulator in learner.weights.accumulators.values()]
    tensors = [*learner.policy.scorer.parameters(), *learner.reference.parameters(), *gradients]
    return sum(local_part(tensor).untyped_storage().nbytes() for tensor in tensors)


def trained(config):
    """The checkpoint's and the engine's tensors after three clipped updates, and what then stays on the device."""
    config.training(prompts_per_minibatch=2, kl_coeff=0.1, grad_clip=0.01, micro_batch_tokens=40)
    group = config.build_learner_group(spaces=reference.SPACES)
    pool = LearnerPool(group)

    def state():
        return {name: tensor.clone() for bucket in pool.state_buckets() for name, tensor in bucket.items()}

    try:
        pool.update(random_groups())
        saved, counters = state(), pool.call(lambda learner: learner.state.counters())
        pool.update(random_groups(5, version=1))
        pool.restore([saved], counters, pool.rounding())
        for version in (1, 2):
            assert pool.update(random_groups(version, version=version))["grad_norm"] > 0.01
        sent = {name: tensor.clone() for bucket in pool.engine_buckets() for name, tensor in bucket.items()}
        return state() | sent, pool.call(bytes_on_device)
    finally:
        group.shutdown()


@pytest.mark.parametrize(
    ("precision", "lora_rank", "learners"),
    [
        ("float32", None, 0),
        ("bfloat16", None, 0),
        ("bfloat16", 4, 0),
        pytest.param("bfloat16", None, 2, marks=pytest.mark.slow),
    ],
)
def test_the_weights_are_the_same_and_the_device_is_left_empty(cluster, tmp_path, precision, lora_rank, learners):
    config = tiny.config(tiny.save(tmp_path, tie_word_embeddings=True), SharingGRPOConfig)
    config.language_model(precision=precision, lora_rank=lora_rank)
    config.learners(num_learners=learners, sharded=learners > 1, num_cpus_per_learner=0)
    expected, held = trained(config.copy())
    actual, held_with_offload = trained(config.learners(offload=True))
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)
    assert held_with_offload == 0 < held


def test_no_float32_copy_stays_on_the_device(model):
    learner = learner_for(tiny.config(model).language_model(precision="bfloat16").learners(offload=True))
    assert {each.untyped_storage().nbytes() for each in learner.weights.accumulators.values()} == {4}
    assert {id(each) for each in learner.optimizer.state} == set(map(id, learner.weights.masters.values()))


def test_a_forward_pass_between_updates_finds_its_weights(model):
    items, logprobs = Batch(random_groups(), 0).items, []
    for offload in (False, True):
        learner = learner_for(tiny.config(model, SharingConfig).learners(offload=offload))
        learner.update(random_groups())
        logprobs.append(learner.policy.scorer(items, learner.distribution).logprobs)
    assert torch.equal(*logprobs)


@pytest.mark.parametrize("engine", ["transformers", pytest.param("vllm", marks=[pytest.mark.vllm, pytest.mark.slow])])
def test_a_run_resumes_with_offload_turned_on(build, model, tmp_path, engine):
    config = tiny.config(model, SharingConfig).env_runners(engine=engine)
    plain = config.copy().build_algo()
    plain.train()
    plain.save_to_path(tmp_path / "saved")
    plain.train()
    expected = weights(plain)
    plain.stop()
    offloaded = build(config.learners(offload=True))
    assert offloaded.train()["logprob_gap"] < 1e-3
    offloaded.restore_from_path(tmp_path / "saved")
    assert offloaded.train()["logprob_gap"] < 1e-3
    torch.testing.assert_close(weights(offloaded), expected, rtol=0, atol=0 if engine == "transformers" else 1e-4)
