"""What only a GPU can run: `make test-gpu`. Tests that need more GPUs than there are skip.

What needs no vLLM is in `benchmarks/gpu`, which also runs without pytest.
"""

import sys

import numpy as np
import pytest
import torch

from benchmarks.gpu import PARTS
from lmrl.files import jsonl
from tests import families, reference, tiny
from tests.conftest import ROOT
from tests.processes import finish, start, write_recipe

pytestmark = pytest.mark.gpu

PLACEMENTS = {
    "one GPU, shared through sleep mode": (1, {}, {}),
    "a remote runner on the learner's GPU": (
        1,
        {"num_env_runners": 1, "num_gpus_per_env_runner": 0.5},
        {"num_gpus_per_learner": 0.5},
    ),
    "offload": (1, {}, {"offload": True}),
    "colocated": (2, {"num_env_runners": 2}, {"num_learners": 2, "colocated": True}),
    "colocated, sharded and offloaded": (
        2,
        {"num_env_runners": 2},
        {"num_learners": 2, "colocated": True, "sharded": True, "offload": True},
    ),
    "a remote runner beside a local learner": (2, {"num_env_runners": 1}, {}),
    "a runner and a learner": (2, {"num_env_runners": 1}, {"num_learners": 1}),
    "data-parallel": (3, {"num_env_runners": 1}, {"num_learners": 2}),
    "sharded": (3, {"num_env_runners": 1}, {"num_learners": 2, "sharded": True}),
    "tensor-parallel": (3, {"num_env_runners": 1, "tensor_parallel_size": 2}, {"num_learners": 1}),
}


@pytest.mark.parametrize("part", [name for name in PARTS if name != "trl"])
def test_a_part_of_the_benchmark(part, record_property):
    output = finish(start(ROOT, part, command=[sys.executable, "-m", "benchmarks.gpu"]), seconds=600)
    record_property("result", output)


@pytest.mark.vllm
@pytest.mark.parametrize("name", PLACEMENTS)
def test_training_and_restoring(build, tmp_path, name):
    gpus, runners, learners = PLACEMENTS[name]
    if torch.cuda.device_count() < gpus:
        pytest.skip(f"needs {gpus} GPUs")
    config = tiny.config(tiny.save(tmp_path / "model", num_key_value_heads=2)).language_model(precision="auto")
    config.env_runners(**{"engine": "vllm", "num_gpus_per_env_runner": "auto"} | runners)
    config.env_runners(engine_options={"gpu_memory_utilization": 0.2}).training(prompts_per_batch=8)
    algorithm = build(config.learners(**{"num_gpus_per_learner": "auto"} | learners))
    algorithm.save_to_path(tmp_path / "start")
    results = [algorithm.train() for _ in range(12)]
    assert max(result["logprob_gap"] for result in results) < 0.05
    assert results[-1]["reward_mean"] > 0.6
    algorithm.restore_from_path(tmp_path / "start")
    assert algorithm.train()["reward_mean"] < 0.3


@pytest.mark.vllm
@pytest.mark.parametrize(
    "options",
    [{}, {"async_scheduling": False}, {"max_num_batched_tokens": 64, "max_num_seqs": 32}, {"enforce_eager": True}],
    ids=["defaults", "synchronous", "prompts in chunks", "no graphs"],
)
@pytest.mark.parametrize("family", ["qwen3", "glm4_moe"])
def test_vllms_modes_through_sleep_and_stop_strings(build, tmp_path, family, options):
    rows = [{"problem": "x" * 200 + str(n), "answer": n} for n in range(8)]
    config = tiny.config(families.save(tmp_path, family)).language_model(precision="bfloat16")
    config.environment("lmrl/Math-v0", env_config={"data": rows}).learners(num_gpus_per_learner="auto")
    algorithm = build(
        config.env_runners(engine="vllm", num_gpus_per_env_runner="auto", engine_options=options, stop="e")
    )
    assert max(algorithm.train()["logprob_gap"] for _ in range(4)) < 0.05


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
@pytest.mark.parametrize("family", ["qwen3", "gemma2"])
def test_memory_is_linear_at_24k_tokens(tmp_path, family, precision):
    path = tiny.save(tmp_path, family, max_position_embeddings=32768, **families.TEXT[family])
    learner = reference.learner_for(
        tiny.config(path).language_model(precision=precision).learners(num_gpus_per_learner=1)
    )
    groups = reference.random_groups(prompts=2, size=2)
    episode = groups[1].episodes[0]
    episode.response_ids, episode.logprobs = np.zeros(24_000, np.int32), np.zeros(24_000, np.float32)
    torch.cuda.reset_peak_memory_stats()
    learner.update(groups)
    assert torch.cuda.max_memory_allocated() < 2e9  # The scores of two heads alone would take 4.6 GB in float32.


def on_one_gpu(path):
    config = tiny.config(path).language_model(precision="bfloat16").learners(num_gpus_per_learner="auto")
    options = {"gpu_memory_utilization": 0.2}
    return config.env_runners(engine="vllm", num_gpus_per_env_runner="auto", engine_options=options)


@pytest.mark.vllm
@pytest.mark.parametrize("offload", [False, True])
@pytest.mark.parametrize(("lora_rank", "optimizer"), [(8, "adamw"), (None, "adamw_8bit")])
def test_lora_and_8_bits(build, model, lora_rank, optimizer, offload):
    config = on_one_gpu(model).language_model(lora_rank=lora_rank).learners(offload=offload)
    algorithm = build(config.training(optimizer=optimizer, prompts_per_batch=8, lr=1e-2 if lora_rank else 3e-3))
    results = [algorithm.train() for _ in range(12)]
    assert max(result["logprob_gap"] for result in results) < 0.05
    assert results[-1]["reward_mean"] > results[0]["reward_mean"]


@pytest.mark.vllm
def test_a_second_batch_before_the_update_and_a_second_run_in_the_process(cluster, model):
    for _ in range(2):
        free, total = torch.cuda.mem_get_info()
        algorithm = on_one_gpu(model).build_algo()
        algorithm.sample_batch()
        assert algorithm.learners.update(algorithm.sample_batch())["logprob_gap"] < 0.05
        algorithm.runners.send_weights(1)
        algorithm.stop()
        assert free - torch.cuda.mem_get_info()[0] < 0.1 * total  # The engine had 0.2.


@pytest.mark.vllm
def test_lmrl_train(model, tmp_path):
    runners = {"engine": "vllm", "num_gpus_per_env_runner": "auto", "engine_options": {"gpu_memory_utilization": 0.2}}
    recipe = write_recipe(tmp_path, model, env_runners=runners, learners={"num_gpus_per_learner": "auto"})
    finish(start(tmp_path, "train", recipe, "language_model.precision=auto", "--out", "run"))
    gaps = [row["logprob_gap"] for row in jsonl.read(tmp_path / "run/metrics.jsonl")]
    assert len(gaps) == 3 and max(gaps) < 0.05 and (tmp_path / "run/model/config.json").exists()
