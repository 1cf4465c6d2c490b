"""In bfloat16, an update far below a rounding step reaches the engine, and the export is the model that sampled."""

import numpy as np
import pytest
import safetensors.torch
import torch
import transformers

from lmrl.models import rounding
from lmrl.storage import migrate
from tests import families, tiny
from tests.reference import gradient_in, learner_for, random_groups, relative_error

POLICY = "default_policy"
SHARDED = {"num_learners": 2, "sharded": True, "num_cpus_per_learner": 0}


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    """A model in bfloat16, with enough weights for a projection to be accurate."""
    folder = tmp_path_factory.mktemp("published")
    tiny.model(hidden_size=256, intermediate_size=1023, tie_word_embeddings=True).bfloat16().save_pretrained(folder)
    tiny.tokenizer().save_pretrained(folder)
    return str(folder)


def in_bfloat16(path, lora_rank=None):
    config = tiny.config(path).language_model(precision="bfloat16", lora_rank=lora_rank)
    return config.training(lr=1e-5 if lora_rank else 1e-6)


def in_engine(algorithm):
    def read(runner):
        return {name: weight.detach().clone() for name, weight in runner.sampler.engine._model.named_parameters()}

    return algorithm.env_runner_group.foreach_env_runner(read)[-1]


def in_folder(folder):
    model = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype="auto")
    return {name: weight.detach() for name, weight in model.named_parameters()}


def in_float32(algorithm):
    """The masters, and for an adapter the change that it makes in its layer's weight."""
    tensors = {
        name[6:]: each.double()
        for bucket in algorithm.learners.state_buckets("model/")
        for name, each in bucket.items()
    }
    if not algorithm.config.lora_rank:
        return tensors
    layers = [name.removesuffix(".lora_A.default.weight") for name in tensors if ".lora_A." in name]
    return {
        f"{layer}.weight": tensors[f"{layer}.lora_B.default.weight"] @ tensors[f"{layer}.lora_A.default.weight"]
        for layer in layers
    }


def change(before, after, names):
    return torch.cat([(after[name].double() - before[name].double()).flatten() for name in names])


def projection(found, expected):
    return float(found @ expected / (expected @ expected))


def assert_equal(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize("lora_rank", [None, 8])
@pytest.mark.parametrize(
    ("learners", "runners"),
    [({}, 0), ({"offload": True}, 0), pytest.param(SHARDED, 1, marks=pytest.mark.slow)],
    ids=["plain", "offload", "sharded, with a remote runner"],
)
def test_a_small_step_reaches_the_engine_and_the_export(build, published, tmp_path, lora_rank, learners, runners):
    config = in_bfloat16(published, lora_rank).learners(**learners).env_runners(num_env_runners=runners)
    algorithm, given = build(config), in_folder(published)
    algorithm.runners.send_weights(0)
    assert_equal(in_engine(algorithm), given)
    assert_equal(in_folder(algorithm.export(tmp_path / "start")), given)

    before = in_float32(algorithm)
    algorithm.train()
    sampling, intended = in_engine(algorithm), change(before, in_float32(algorithm), before)
    arrived = change(given, sampling, before)
    assert arrived.count_nonzero() < 0.1 * len(arrived)  # The step is far below a rounding step.
    assert 0.9 < projection(arrived, intended) < 1.1

    assert_equal(in_folder(algorithm.export(tmp_path / "model")), sampling)
    widened = {name: weight.float() for name, weight in sampling.items()}
    assert_equal(in_folder(algorithm.export(tmp_path / "wide", precision="float32")), widened)


@pytest.mark.parametrize("lora_rank", [None, 8])
def test_resuming_is_exact_and_the_seed_decides_the_offsets(build, published, tmp_path, lora_rank):
    first = build(in_bfloat16(published, lora_rank))
    first.train()
    saved, at_save = first.save_to_path(tmp_path / "saved"), in_engine(first)
    first.train()
    second = build(in_bfloat16(published, lora_rank))
    second.restore_from_path(saved)
    second.train()
    assert_equal(in_engine(second), in_engine(first))
    other_seed = build(in_bfloat16(published, lora_rank).debugging(seed=1))
    assert other_seed.learners.rounding().seed == 1
    other_seed.restore_from_path(saved)
    assert_equal(in_engine(other_seed), at_save)


@pytest.mark.parametrize("lora_rank", [None, 8])
def test_a_run_that_began_without_offsets_goes_on_without_them(build, published, lora_rank):
    state = build(in_bfloat16(published, lora_rank).language_model(precision="float32")).get_state()
    del state["rounding"]
    algorithm = build(in_bfloat16(published, lora_rank))
    algorithm.set_state(migrate.complete_state(state))
    algorithm.set_state(algorithm.get_state())
    before = in_float32(algorithm)
    algorithm.train()
    arrived = change(in_folder(published), in_engine(algorithm), before)
    assert projection(arrived, change(before, in_float32(algorithm), before)) < 0.2


def test_the_offsets_show_in_no_copy_of_the_weights(build, published):
    algorithm = build(in_bfloat16(published))
    algorithm.train()
    sampling = {name: weight.float() for name, weight in in_engine(algorithm).items()}
    assert_equal(dict(algorithm.get_module().model.named_parameters()), sampling)
    in_other_precision = build(tiny.config(published))
    in_other_precision.set_state(algorithm.get_state())
    assert_equal(in_engine(in_other_precision), sampling)

    algorithm.set_weights(algorithm.get_weights())
    assert_equal({name: weight.float() for name, weight in in_engine(algorithm).items()}, sampling)
    before = in_float32(algorithm)
    algorithm.train()
    arrived = change(sampling, in_engine(algorithm), before)
    assert 0.9 < projection(arrived, change(before, in_float32(algorithm), before)) < 1.1


@pytest.mark.parametrize("lora_rank", [None, 8])
def test_a_float32_run_keeps_its_change_in_a_lower_precision(build, published, tmp_path, lora_rank):
    algorithm = build(in_bfloat16(published, lora_rank).language_model(precision="float32"))
    algorithm.train()
    given, exact = in_folder(published), in_folder(algorithm.export(tmp_path / "exact"))
    assert_equal(exact, in_engine(algorithm))
    resumed = build(in_bfloat16(published, lora_rank))
    resumed.set_state(algorithm.get_state())
    exports = [in_folder(algorithm.export(tmp_path / precision, precision)) for precision in ("bfloat16", "float16")]
    for rounded in [*exports, in_engine(resumed)]:
        assert 0.9 < projection(change(given, rounded, given), change(given, exact, given)) < 1.1


@pytest.mark.parametrize("family", ["gpt2", "qwen3_moe"])
def test_merged_adapters_of_other_layouts_have_the_right_gradient_and_export(build, tmp_path, family):
    path = tiny.save(tmp_path / "base", family, **families.TEXT.get(family, {}))
    modules = ["c_attn", "c_fc"] if family == "gpt2" else ["q_proj", "gate_proj", "up_proj", "down_proj"]
    config = tiny.config(path).language_model(lora_rank=2, lora_modules=modules).training(lr=1e-3)
    gradients = []
    for precision in ("float32", "bfloat16"):
        learner = learner_for(config.language_model(precision=precision))
        for version in range(2):
            learner.update(random_groups(version, version=version))
        gradients.append(gradient_in(learner))
    assert family == "gpt2" or any("experts" in name for name in gradients[0])
    assert relative_error(gradients[1], gradients[0]) < 0.15
    algorithm = build(config)
    assert max(algorithm.train()["logprob_gap"] for _ in range(3)) < 0.02
    assert_equal(in_folder(algorithm.export(tmp_path / "model")), in_engine(algorithm))


def test_an_exported_adapter_holds_the_exact_factors(build, published, tmp_path):
    algorithm = build(in_bfloat16(published, 8))
    algorithm.train()
    algorithm.export(tmp_path / "adapter", adapter=True)
    stored = safetensors.torch.load_file(tmp_path / "adapter/adapter_model.safetensors")
    for name, factor in algorithm.get_weights()[POLICY].items():
        in_file = name.replace("scorer.", "base_model.").replace(".default", "")
        np.testing.assert_equal(stored[in_file].numpy(), factor)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_every_number_with_an_offset_rounds_back_to_itself(dtype):
    numbers = torch.arange(-(2**15), 2**15, dtype=torch.int32).to(torch.int16).view(dtype)
    numbers = numbers[numbers.isfinite()]
    for seed in range(20):
        moved = numbers.float()
        rounding.add_offsets(moved, "weight", seed, dtype=dtype)
        assert torch.equal(moved.to(dtype), numbers)


def test_the_offsets_never_change_and_do_not_depend_on_slices(monkeypatch):
    whole = torch.ones(300, 301)
    rounding.add_offsets(whole, "weight", 7)
    pattern = np.random.RandomState(7).permutation(65535) - 32767
    expected = pattern[(130_897_217 + np.arange(whole.numel())) % 65535]  # The name's CRC-32 comes first.
    np.testing.assert_equal((whole.view(torch.int32) - 0x3F800000).flatten().numpy(), expected)
    monkeypatch.setattr(rounding, "_NUMBERS_AT_ONCE", 1000)
    lower_rows = torch.ones(200, 301)
    rounding.add_offsets(lower_rows, "weight", 7, start=100 * 301)
    assert torch.equal(lower_rows, whole[100:])
