"""The trace of a learner, and what is decided by it."""

import pytest
import torch

from benchmarks.traced_memory import measured_peak, traced_peak
from lmrl import UserError
from lmrl.config.recipe import apply_overrides
from lmrl.planning import fit, placement
from lmrl.planning.trace import trace
from tests import families, reference, tiny
from tests.processes import write_recipe
from tests.reference import gradient_in, learner_for, opo_gradient, random_groups, relative_error

ONE_GPU = [{"CPU": 8, "GPU": 1}]


@pytest.fixture(scope="module")
def wide_model(tmp_path_factory):
    """A config with no weights: four layers, whose activations take gigabytes."""
    folder = tmp_path_factory.mktemp("wide")
    sizes = {"hidden_size": 2048, "intermediate_size": 16384, "num_hidden_layers": 4, "num_attention_heads": 16}
    tiny.transformers.Qwen2Config(vocab_size=1000, num_key_value_heads=4, **sizes).save_pretrained(folder)
    tiny.tokenizer().save_pretrained(folder)
    return str(folder)


def on_a_gpu(path, **training):
    config = tiny.config(path).language_model(precision="auto").learners(num_gpus_per_learner="auto")
    config.env_runners(num_gpus_per_env_runner="auto", max_prompt_tokens=1, max_response_tokens=8191)
    return config.training(**training)


@pytest.mark.parametrize(
    ("precision", "lora_rank", "recomputed"), [("float32", None, False), ("float32", 4, 1), ("bfloat16", None, True)]
)
def test_the_traced_peak_is_that_of_a_real_update(tmp_path, precision, lora_rank, recomputed):
    config = tiny.config(tiny.save(tmp_path, hidden_size=256, intermediate_size=1024))
    config.language_model(precision=precision, lora_rank=lora_rank)
    config.env_runners(group_size=2, max_prompt_tokens=1, max_response_tokens=512)
    config.training(micro_batch_tokens=512, activation_checkpointing=recomputed)
    assert traced_peak(config) == pytest.approx(measured_peak(config.build_learner()), rel=0.1)


def test_sharded_learners_hold_their_share(wide_model):
    whole = trace(on_a_gpu(wide_model), "cuda", torch.float32).parts
    quarter = trace(on_a_gpu(wide_model).learners(num_learners=4, sharded=True), "cuda", torch.float32).parts
    assert quarter["gradients and Adam"] == pytest.approx(whole["gradients and Adam"] / 4, rel=1e-3)
    assert quarter["activations"] > whole["activations"]  # Layers are gathered.


@pytest.mark.slow
def test_auto_recomputes_only_as_many_layers_as_it_must(wide_model, monkeypatch):
    def placed(gb, share=1):
        monkeypatch.setattr(placement, "gpu_bytes", lambda: gb * 1e9)
        return placement.place(
            on_a_gpu(wide_model).learners(num_gpus_per_learner=share).env_runners(num_gpus_per_env_runner=share),
            False,
            ONE_GPU,
        )

    roomy = placed(80)
    assert (roomy.layout.recomputed_layers, roomy.layout.tokens_per_pass) == (0, 16384)
    peaks = [fit._learning_peak(roomy, recomputed_layers=n, tokens_per_pass=8192) for n in (1, 2)]
    tight = placed(sum(peaks) / 2 / 0.9e9)
    assert (tight.layout.recomputed_layers, tight.layout.tokens_per_pass) == (2, 8192)
    half = placed(sum(peaks) / 0.9e9, share=0.5)
    assert (half.layout.recomputed_layers, half.layout.tokens_per_pass) == (2, 8192)


def test_auto_recomputes_nothing_on_a_cpu(model):
    config = tiny.config(model)
    for each in (config, placement.place(config, False, [{"CPU": 8}]), learner_for(config).config):
        assert (each.layout.recomputed_layers, each.layout.tokens_per_pass) == (0, 1024)


def test_recomputing_some_layers_leaves_the_gradient(model):
    learner = learner_for(tiny.config(model).training(activation_checkpointing=1, micro_batch_tokens="auto"))
    learner.update(groups := random_groups())
    assert relative_error(gradient_in(learner), opo_gradient(reference.load(model), groups, 0.8)) < 1e-5


def test_a_run_that_does_not_fit_is_refused_with_settings_that_do(wide_model, monkeypatch):
    monkeypatch.setattr(placement, "gpu_bytes", lambda: 12e9)
    config = on_a_gpu(wide_model, activation_checkpointing=False, micro_batch_tokens=1024)
    with pytest.raises(UserError, match="12 GB: learning needs.*would fit with training.activation_check") as refusal:
        placement.place(config, False, ONE_GPU)
    placement.place(config.copy().resources(check_memory=False), False, ONE_GPU)
    apply_overrides(config, str(refusal.value).partition("fit with ")[2].partition(". To")[0].split())
    assert fit.footprint(placement.place(config, False, ONE_GPU)).fits(12e9)


def test_the_dry_run_as_json(cli, wide_model, tmp_path):
    runners = {"num_gpus_per_env_runner": "auto", "max_prompt_tokens": 1, "max_response_tokens": 8191}
    recipe = write_recipe(tmp_path, wide_model, env_runners=runners, learners={"num_gpus_per_learner": "auto"})
    fixed = ["training.activation_checkpointing=false", "training.micro_batch_tokens=1024"]
    command = ["train", recipe, "language_model.precision=auto", *fixed, "--dry-run", "--gpu-gb"]
    large, small = (cli(*command, gb, "--json").json() for gb in (80, 12))
    assert large["fits"] and not small["fits"] and small["settings_that_fit"] and small["traced"]
    assert large["peak_gb"] == small["peak_gb"] == max(small["phases_gb"].values()) > 12
    refused = cli(*command, 12, status=2)
    assert "weight transfer" in refused.out and "It would fit with" in refused.err


def test_a_model_that_cannot_be_traced_is_estimated_and_never_refused(tmp_path, monkeypatch):
    def fail(*_):
        raise fit.TraceFailed("It needs its numbers.")

    monkeypatch.setattr(fit, "trace", fail)
    monkeypatch.setattr(placement, "gpu_bytes", lambda: 1e6)
    found = fit.footprint(placement.place(on_a_gpu(families.save(tmp_path, "glm4_moe")), False, ONE_GPU))
    assert found.untraced == "It needs its numbers." and found.learner["weights"] > 0
