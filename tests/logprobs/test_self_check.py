"""A fast path with a wrong backward pass is found at start-up, and training goes on without it."""

import pytest

from lmrl.logprobs import chunked_head
from lmrl.logprobs.scorer import Scorer
from tests import reference, tiny


def doubled(monkeypatch, function):
    """Its forward pass stays right."""
    backward = function.backward
    monkeypatch.setattr(
        function,
        "backward",
        staticmethod(lambda ctx, *grads: backward(ctx, *(None if each is None else 2 * each for each in grads))),
    )


def assert_gradient_is_right(learner, model):
    groups = reference.random_groups()
    learner.update(groups)
    expected = reference.opo_gradient(reference.load(model), groups, 0.8)
    tolerance = 1e-5 if learner.config.precision == "float32" else 0.05
    assert reference.relative_error(reference.gradient_in(learner), expected) < tolerance


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_a_fast_path_with_a_wrong_gradient_is_turned_off(model, monkeypatch, precision):
    doubled(monkeypatch, chunked_head._ChunkedHead)
    learner = reference.learner_for(tiny.config(model).language_model(precision=precision))
    assert "fast paths are off" in learner.remarks[0] and not learner.policy.scorer.chunks_logits
    assert_gradient_is_right(learner, model)


@pytest.mark.parametrize("differs", [False, True])
def test_norms_are_fused_only_where_that_gives_the_models_own_numbers(differs):
    model = tiny.model()
    if differs:  # It looks like Llama's norm, and computes something else.
        norm = model.model.norm
        plain = type(norm).forward
        norm.__class__ = type("OtherRMSNorm", (type(norm),), {"forward": lambda self, x: plain(self, x) + x})
    scorer = Scorer(model)
    scorer.choose_paths()
    assert scorer.packs and scorer.fuses_norms != differs
    assert ("forward" in vars(model.model.norm)) != differs
