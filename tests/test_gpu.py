"""What only a GPU can run: `make test-gpu`. Tests that need more GPUs than there are skip."""

import pytest
import torch

from tests import reference, tiny

pytestmark = pytest.mark.gpu

PLACEMENTS = {
    "one GPU, shared through sleep mode": (1, {}, {}),
    "transformers engine": (1, {"engine": "transformers"}, {}),
    "a runner and a learner": (2, {"num_env_runners": 1}, {"num_learners": 1}),
    "data-parallel": (3, {"num_env_runners": 1}, {"num_learners": 2}),
    "sharded": (3, {"num_env_runners": 1}, {"num_learners": 2, "sharded": True}),
    "tensor-parallel": (3, {"num_env_runners": 1, "tensor_parallel_size": 2}, {"num_learners": 1}),
}


@pytest.mark.parametrize(("precision", "tolerance"), [("float32", 1e-3), ("bfloat16", 5e-2)])
def test_the_gradient(model, precision, tolerance):
    groups = reference.random_groups(longest=400)
    learner = reference.learner_for(
        tiny.config(model).language_model(precision=precision).learners(num_gpus_per_learner=1)
    )
    learner.update(groups)
    assert learner.device.type == "cuda"
    expected = reference.opo_gradient(reference.load(model), groups, 0.8)
    assert reference.relative_error(reference.gradient_in(learner), expected) < tolerance


@pytest.mark.parametrize("name", PLACEMENTS)
def test_training_and_restoring(build, tmp_path, name):
    gpus, runners, learners = PLACEMENTS[name]
    if torch.cuda.device_count() < gpus:
        pytest.skip(f"needs {gpus} GPUs")
    config = tiny.config(tiny.save(tmp_path / "model", num_key_value_heads=2)).language_model(precision="auto")
    config.env_runners(**{"engine": "vllm", "num_gpus_per_env_runner": "auto"} | runners)
    config.env_runners(engine_options={"gpu_memory_utilization": 0.2}).training(prompts_per_batch=8)
    algorithm = build(config.learners(num_gpus_per_learner="auto", **learners))
    algorithm.save_to_path(tmp_path / "start")
    results = [algorithm.train() for _ in range(12)]
    assert max(result["logprob_gap"] for result in results) < 0.05
    assert results[-1]["reward_mean"] > 0.6
    algorithm.restore_from_path(tmp_path / "start")
    assert algorithm.train()["reward_mean"] < 0.3
