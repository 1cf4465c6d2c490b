"""What lmrl decides for a GPU, tested without one."""

import contextlib
import os
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from lmrl import UserError
from lmrl.cluster.start import OWN_CLUSTER, connect
from lmrl.concurrency import workers
from lmrl.learning import lora
from lmrl.learning.batch import Batch
from lmrl.logprobs import blockwise_attention as blockwise
from lmrl.logprobs import kernels
from lmrl.logprobs import packed_attention as attention
from lmrl.logprobs.scorer import Scorer
from lmrl.logprobs.types import Distribution, Item
from lmrl.models.hardware import engine_memory_share, host_bytes, prepare_process, unusable_gpu
from lmrl.models.source import load_model
from lmrl.patches.vllm_isolation import process_state_kept
from lmrl.planning import memory, placement
from lmrl.runs import sweep
from lmrl.sampling.engines.base import EngineSettings
from lmrl.sampling.engines.vllm_setup import _gpu_arguments
from lmrl.training.metrics import LogprobGapMonitor
from tests import families, reference, tiny
from tests.conftest import ROOT
from tests.processes import finish, start, write_recipe
from tests.reference import gradient_in, learner_for, opo_gradient, random_groups, relative_error
from tests.support.algorithms import automatic


@pytest.mark.parametrize(("gpus", "runners", "shares"), [(1, 0, True), (1, 1, True), (2, 1, False)])
def test_a_runner_and_a_learner_share_the_only_gpu(model, gpus, runners, shares):
    config = placement.place(automatic(model, num_env_runners=runners), False, [{"CPU": 8, "GPU": gpus}])
    assert config.layout.engine_shares_device == shares == (config.layout.learner_bytes_beside_engine > 0)


RESERVING = """
import ray, lmrl
from lmrl.cluster.reservation import reserve_own_gpu
lmrl.init(num_gpus=3)
holder = reserve_own_gpu(1, index=1)
Actor = ray.remote(num_gpus=1, num_cpus=0)(type("Actor", (), {"gpu": lambda self: int(ray.get_gpu_ids()[0])}))
actors = [Actor.remote(), Actor.remote()]
print("others got", sorted(ray.get([actor.gpu.remote() for actor in actors])))
"""


@pytest.mark.slow
def test_no_actor_is_given_this_processs_gpu(tmp_path):
    assert "others got [0, 2]" in finish(start(tmp_path, RESERVING, command=[sys.executable, "-c"]))


def test_the_engines_share_follows_from_the_sizes(cli, tmp_path, model):
    assert engine_memory_share(80e9, 30e9, 3e9, 1e9) == pytest.approx((68 - 30 - 1.5) / 80)
    with pytest.raises(UserError, match="needs 5.5 GB.*only 0.0"):
        engine_memory_share(24e9, 30e9, 3e9, 1e9)
    gpus = ["env_runners.num_gpus_per_env_runner=1", "learners.num_gpus_per_learner=1", "env_runners.engine=auto"]
    pytest.importorskip("vllm")
    assert (
        "vLLM takes 92% of a GPU of 24 GB"
        in cli("train", write_recipe(tmp_path, model), *gpus, "--dry-run", "--gpus", 1, "--gpu-gb", 24).out
    )


def test_engines_that_share_a_gpu_are_told_the_size_of_their_cache():
    def arguments(**settings):
        return _gpu_arguments(EngineSettings("vllm", "", "auto", "cuda", **settings), 80e9, 3e9, 1e9)

    assert "kv_cache_memory_bytes" not in arguments()
    two = arguments(shares_device=True, engines_on_device=2, bytes_of_others=30e9)
    assert two["kv_cache_memory_bytes"] == pytest.approx((68e9 - 31.5e9) / 2 - 3e9 - 1.5e9)
    own_share = arguments(shares_device=True, options={"gpu_memory_utilization": 0.2})
    assert own_share["kv_cache_memory_bytes"] == pytest.approx(16e9 - 3e9 - 1.5e9)


@pytest.mark.parametrize("on_cpu", [True, False])
def test_only_workers_on_a_cpu_inherit_this_processs_threads(monkeypatch, on_cpu):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with process_state_kept(on_cpu):
        assert ("OMP_NUM_THREADS" in os.environ) == on_cpu


@pytest.mark.skipif(torch.cuda.is_available(), reason="PyTorch can use this machine's GPU")
def test_a_gpu_that_torch_cannot_use_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert unusable_gpu() is None
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'NVIDIA A10, 535.183.01'\necho 'NVIDIA A10, 535.183.01'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    assert "(NVIDIA A10, driver 535.183.01)" in unusable_gpu() and "CUDA 13.0" in unusable_gpu()
    monkeypatch.setattr(torch.version, "cuda", None)
    assert "without CUDA" in unusable_gpu()
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "-1")
    assert unusable_gpu() is None


def test_grouped_heads_go_only_to_a_kernel_that_takes_them(model, monkeypatch):
    cases = [
        (torch.bfloat16, False, (128, 128)),
        (torch.bfloat16, True, (128, 128)),
        (torch.float32, False, (128, 128)),
    ]
    assert [kernels.takes_grouped_heads("cuda", *case) for case in cases] == [True, False, False]
    prepare_process()
    assert not torch.backends.cuda.cudnn_sdp_enabled()
    monkeypatch.setattr(kernels, "takes_grouped_heads", lambda *_: False)
    learner, groups = learner_for(tiny.config(model)), random_groups()
    learner.update(groups)
    assert relative_error(gradient_in(learner), opo_gradient(reference.load(model), groups, 0.8)) < 1e-5


def test_a_long_prompt_needs_no_mask_of_its_square():
    (group,) = random_groups(prompts=1)
    group.prompt_ids = np.zeros(5000, int)
    masks = attention.PackedRow(Batch([group], 0).items, torch.device("cpu"), torch.float32).masks
    assert 0 < sum(mask.numel() for mask in masks if mask is not None) < 100 * 5000


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("gemma2", families.TEXT["gemma2"]),
        ("mistral", {"sliding_window": 20}),
        ("gpt_oss", families.MIXED | {"num_local_experts": 4}),
    ],
)
def test_caps_windows_and_sinks_a_block_at_a_time(tmp_path, monkeypatch, kind, settings):
    monkeypatch.setattr(blockwise, "_BLOCK_TOKENS", 16)
    path, groups = tiny.save(tmp_path, kind, **settings), random_groups(prompts=2, longest=70)
    plain, learner = reference.load(path), learner_for(tiny.config(path))
    learner.update(groups)
    assert (
        learner.policy.scorer.blockwise
        and relative_error(gradient_in(learner), opo_gradient(plain, groups, 0.8)) < 1e-4
    )


def test_the_trial_run_copes_with_a_kernel_that_takes_no_float32():
    def kernel(module, inputs, output):
        assert output.dtype == torch.bfloat16

    model = tiny.model()
    model.model.layers[0].mlp.register_forward_hook(kernel)
    assert Scorer(model).choose_paths(torch.device("cpu")) == []


def test_a_routers_bias_is_sent_and_keeps_its_precision(tmp_path):
    learner = learner_for(tiny.config(families.save(tmp_path, "glm4_moe")).language_model(precision="bfloat16"))
    sent = learner.weights.for_engine([name for name, _ in learner.weights.engine_sizes()])
    assert sent["model.layers.1.mlp.gate.e_score_correction_bias"].dtype == torch.float32


def test_with_lora_in_bfloat16_the_learner_computes_with_what_the_sampler_is_given(model):
    learner = learner_for(
        tiny.config(model).language_model(precision="bfloat16", lora_rank=4).training(lr=1e-4, fast_paths=False)
    )
    items, scorer = Batch(random_groups(), 0).items, learner.policy.scorer
    before = scorer(items, learner.distribution).logprobs
    learner.update(random_groups())
    sampler = tiny.model()
    sampler.load_state_dict(learner.weights.for_engine(list(sampler.state_dict())), assign=True)
    after = scorer(items, learner.distribution).logprobs
    assert torch.equal(after, Scorer(sampler)(items, learner.distribution).logprobs) and not torch.equal(after, before)


@pytest.mark.parametrize("kind", ["qwen2", "gpt2"])
def test_merged_weights_give_pefts_gradient(kind):
    gradients = []
    for merges in (False, True):
        model = tiny.model(kind)
        lora.add_adapters(model, {"lora_rank": 4, "lora_alpha": 12, "lora_modules": None, "seed": 0})
        for layer in lora.adapted_layers(model).values():
            layer.lora_B["default"].weight.data.normal_(std=0.05)
        if merges:
            for name, layer in lora.adapted_layers(model).items():
                weight = lora.weight_of(layer)
                weight.data = lora.merge(layer, weight, *lora.factors_of(layer), name, None).detach()
            lora.compute_with_merged_weights(model)
        gradients.append(opo_gradient(model, random_groups(), 0.8))
    assert relative_error(*gradients) < 1e-5


def test_the_warning_about_the_gap_suits_the_precision_and_names_a_cause():
    exact, halved = LogprobGapMonitor("auto", in_float32=True), LogprobGapMonitor("auto", in_float32=False)
    assert exact.limit < 0.02 < halved.limit
    assert "architecture" in exact.likely_cause({"iteration": 1, "logprob_gap": 0.17})
    assert "rounding" in halved.likely_cause({"iteration": 1, "logprob_gap": 0.17})
    exact.likely_cause({"iteration": 1, "logprob_gap": 1e-6})
    assert "new weights" in exact.likely_cause({"iteration": 2, "logprob_gap": 0.02})


def test_long_responses_after_a_long_prompt_waste_little_attention(monkeypatch):
    rng, pairs, right = np.random.default_rng(0), [], kernels.scaled_dot_product_attention
    prompt = rng.integers(60, size=1024)
    items = [Item(n, 0, prompt, np.append(n, rng.integers(60, size=199))) for n in range(4)]

    def counted(query, key, value, mask, **options):
        pairs.append(query.shape[2] * key.shape[2] / (2 if mask is None else 1))
        assert mask is None or mask.untyped_storage().nbytes() <= 4 * 128 * 1224
        return right(query, key, value, mask, **options)

    def gradient(packs):
        scorer = Scorer(tiny.model(num_hidden_layers=1, max_position_embeddings=2048))
        scorer.set_paths(packs=packs)
        return reference.gradient_of(scorer.model, scorer(items, Distribution()).logprobs.sum())

    monkeypatch.setattr(kernels, "scaled_dot_product_attention", counted)
    assert relative_error(gradient(True), gradient(False)) < 1e-4
    assert sum(pairs) < 1.1 * (1024**2 / 2 + 4 * 199 * (1024 + 100))


def test_ray_and_the_engine_are_told_that_a_gpu_is_unusable(model, monkeypatch):
    told = {}
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr("ray.is_initialized", lambda: False)
    monkeypatch.setattr("ray.init", told.update)
    monkeypatch.setattr("lmrl.cluster.start.private_cluster", contextlib.nullcontext)
    monkeypatch.setattr("lmrl.models.hub_access.inherited", None)
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setattr("lmrl.sampling.engines.base._vllm_needs_a_gpu", lambda: True)
    connect()
    assert (
        told["num_gpus"] == 0
        and placement.allocate(automatic(model).env_runners(engine="auto"), False, [{"CPU": 8}]).layout.engine
        == "transformers"
    )
    with pytest.raises(UserError, match="needs a GPU|not installed"):
        placement.allocate(tiny.config(model).env_runners(engine="vllm"), False, [{"CPU": 8}])


@pytest.mark.parametrize(("quota", "cores"), [("800000 100000", 8), ("50000 100000", 1), ("max 100000", 128)])
def test_cores_are_counted_by_the_containers_quota(tmp_path, monkeypatch, quota, cores):
    (tmp_path / "cpu.max").write_text(quota)
    monkeypatch.setattr(workers, "CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128), raising=False)
    assert workers.core_count() == cores


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/", "memory.max"),
        ("0::/slurm/job_7/step_batch", "slurm/job_7/memory.max"),
        ("5:cpu,cpuacct:/\n4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_host_memory_is_what_ray_allows_of_the_lowest_limit(tmp_path, monkeypatch, groups, file):
    monkeypatch.setattr(workers, "CGROUP", tmp_path)
    monkeypatch.setattr(workers, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=100e9))
    monkeypatch.setattr("psutil.swap_memory", lambda: SimpleNamespace(total=50e9))
    (tmp_path / "own").write_text(groups)
    (tmp_path / "memory.max").write_text("max")
    assert host_bytes() == pytest.approx(95e9)
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("20000000000\n")
    assert host_bytes() == pytest.approx(19e9)


def test_a_sweep_on_gpus_starts_only_the_trials_that_the_host_holds(model, monkeypatch):
    config = placement.place(automatic(model).learners(offload=True), True, [{"CPU": 64, "GPU": 4}])
    monkeypatch.setattr(sweep.start, "this_machine", lambda: {"CPU": 64, "GPU": 4})
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=1e12))
    monkeypatch.setattr(sweep, "host_bytes", lambda: 300e9)
    assert sweep.count_fitting_copies(config) == 4
    monkeypatch.setattr(memory, "offloaded_bytes", lambda config: 122e9)
    assert sweep.count_fitting_copies(config) == 2


def nvidia_smi(folder, monkeypatch, reply):
    (folder / "nvidia-smi").write_text(f"#!/bin/sh\necho {reply}\n")
    (folder / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)


@pytest.mark.parametrize(
    ("driver", "compiler", "message"),
    [("535.183.01", "true", "580 or later"), ("580.1", "no-such-cc", "C compiler"), ("580.1", "true", "no Python.h")],
)
def test_the_install_script_refuses_at_once_what_a_gpu_cannot_run(tmp_path, monkeypatch, driver, compiler, message):
    nvidia_smi(tmp_path, monkeypatch, driver)
    (tmp_path / "scripts").mkdir()
    script = shutil.copy(ROOT / "scripts/install.sh", tmp_path / "scripts")
    (tmp_path / "bare-python").write_text(f"#!/bin/sh\necho {tmp_path}\n")
    (tmp_path / "bare-python").chmod(0o755)
    assert message in finish(start(tmp_path, script, command=["bash"], PYTHON="bare-python", CC=compiler), status=1)


@pytest.mark.parametrize(("capability", "dtype"), [("7.5", torch.float32), ("8.9", torch.bfloat16)])
def test_the_plan_is_for_the_precision_that_the_card_has(model, tmp_path, monkeypatch, capability, dtype):
    nvidia_smi(tmp_path, monkeypatch, capability)
    config = tiny.config(model).language_model(precision="auto").learners(num_gpus_per_learner=1)
    assert memory.learner_dtype(config) == dtype


def test_one_process_has_one_context():
    settings = EngineSettings(
        "vllm", "", "auto", "cuda", shares_device=True, shares_process=True, bytes_of_others=0.3e9
    )
    cache = _gpu_arguments(settings, 25.3e9, 15.2e9, 0.3e9)["kv_cache_memory_bytes"]
    assert cache == pytest.approx(0.92 * 25.3e9 - 0.3e9 - 15.2e9 - 1.5e9)


def test_a_frozen_base_is_loaded_in_its_own_precision_and_the_host_is_checked(model, monkeypatch):
    config, loaded = tiny.config(model).language_model(precision="bfloat16", lora_rank=2), []
    monkeypatch.setattr(lora, "load_model", lambda *arguments: loaded.append(arguments[1]) or load_model(*arguments))
    masters = learner_for(config).weights.masters.values()
    assert loaded == [torch.bfloat16] and {master.dtype for master in masters} == {torch.float32}
    assert memory.loading_bytes(config) == 2 * tiny.model().num_parameters()
    monkeypatch.setattr("lmrl.planning.fit.host_bytes", lambda: 1000)
    with pytest.raises(UserError, match="host memory"):
        placement.place(automatic(model), False, [{"CPU": 8, "GPU": 1, OWN_CLUSTER: 1}])


def test_memory_is_checked_again_after_a_fallback(tmp_path, monkeypatch):
    config = automatic(tiny.save(tmp_path, vocab_size=50_000, max_position_embeddings=16384))
    config = placement.place(config.env_runners(max_response_tokens=16000), False, [{"CPU": 8, "GPU": 1}], 6e9)
    monkeypatch.setattr(placement, "gpu_bytes", lambda: 6e9)
    placement.check_after_fallback(config, {"fuses_norms"})
    with pytest.raises(UserError, match="does not fit"):
        placement.check_after_fallback(config, {"chunks_logits"})


def test_the_call_that_cuda_gets_after_a_prefix_means_the_same():
    query, key, value = (torch.randn(1, heads, tokens, 8) for heads, tokens in [(4, 150), (2, 400), (2, 400)])
    stairs = kernels.stairs_for(500, query.device, query.dtype)
    torch.testing.assert_close(*(kernels.attend_to_prefix(query, key, value, each, None) for each in (None, stairs)))
