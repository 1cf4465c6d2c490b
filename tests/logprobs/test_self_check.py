"""A fast path or a patch with a wrong backward pass is found at start-up, and training goes on without it."""

import pytest

from lmrl.logprobs import chunked_head
from lmrl.patches import _switch, linear_layers
from tests import reference, tiny


def doubled(monkeypatch, function):
    """Its forward pass stays right."""
    backward = function.backward
    monkeypatch.setattr(
        function,
        "backward",
        staticmethod(lambda ctx, *grads: backward(ctx, *(None if each is None else 2 * each for each in grads))),
    )


def patched_layers(learner):
    return [module for module in learner.policy.model.modules() if "forward" in vars(module)]


def assert_gradient_is_right(learner, model):
    groups = reference.random_groups()
    learner.update(groups)
    expected = reference.opo_gradient(reference.load(model), groups, 0.8)
    tolerance = 1e-5 if learner.config.precision == "float32" else 0.05
    assert reference.relative_error(reference.gradient_in(learner), expected) < tolerance


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_a_patch_with_a_wrong_gradient_is_taken_off(model, monkeypatch, precision):
    config = tiny.config(model).language_model(precision=precision)
    assert patched_layers(reference.learner_for(config))
    doubled(monkeypatch, linear_layers._GatedLinear)
    learner = reference.learner_for(config)
    assert "patches are off" in learner.remarks[0] and not patched_layers(learner) and learner.policy.scorer.packs
    assert_gradient_is_right(learner, model)


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_a_fast_path_with_a_wrong_gradient_is_turned_off(model, monkeypatch, precision):
    doubled(monkeypatch, chunked_head._ChunkedHead)
    learner = reference.learner_for(tiny.config(model).language_model(precision=precision))
    assert "fast paths are off" in learner.remarks[0] and not learner.policy.scorer.chunks_logits
    assert_gradient_is_right(learner, model)


def test_one_setting_turns_the_patches_off(model):
    learner = reference.learner_for(tiny.config(model).debugging(patches=False))
    assert not patched_layers(learner) and learner.policy.scorer.packs and not learner.remarks
    assert_gradient_is_right(learner, model)


def test_another_release_of_the_library_runs_its_own_code(model, monkeypatch):
    monkeypatch.setattr(_switch, "_release_of", lambda library: "99.0")
    learner = reference.learner_for(tiny.config(model))
    assert not patched_layers(learner)
    assert_gradient_is_right(learner, model)
