"""A fast path with a wrong backward pass is found at start-up, and training goes on without it."""

import contextlib

import pytest
import torch

from lmrl.logprobs import chunked_head, packed_attention, self_check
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


ROUTES = {
    "plain causal": ("attend", lambda query, key, value, mask, scale: mask is None),
    "masked blocks": ("attend", lambda query, key, value, mask, scale: mask is not None),
    "after a prefix": ("attend_to_prefix", lambda *_: True),
}


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
@pytest.mark.parametrize("only_backward", [False, True])
@pytest.mark.parametrize("route", ROUTES)
def test_each_route_through_attention_is_checked(model, monkeypatch, route, only_backward, precision):
    name, applies = ROUTES[route]
    right = getattr(packed_attention, name)

    def spoiled(*arguments):
        output = right(*arguments)
        return (2 * output.detach() - output if only_backward else 0 * output) if applies(*arguments) else output

    monkeypatch.setattr(packed_attention, name, spoiled)
    learner = reference.learner_for(tiny.config(model).language_model(precision=precision))
    assert not learner.policy.scorer.packs and "plain path" in learner.remarks[0]


@pytest.mark.parametrize("error", [KeyError("the cause"), torch.OutOfMemoryError("the cause")])
def test_the_real_reason_is_given(monkeypatch, error):
    def fails(*_, **__):
        raise error

    monkeypatch.setattr(torch.nn.functional, "rms_norm", fails)
    with pytest.raises(type(error)) if isinstance(error, torch.OutOfMemoryError) else contextlib.nullcontext():
        assert Scorer(tiny.model()).choose_paths() == [
            "Norms are not fused for this model: a trial run raised KeyError: 'the cause'."
        ]


def test_one_unlucky_example_in_bfloat16_turns_nothing_off(model, monkeypatch):
    verdicts = iter([False, True])
    monkeypatch.setattr(self_check.GradientCheck, "passes", lambda _: next(verdicts))
    assert reference.learner_for(tiny.config(model).language_model(precision="bfloat16")).policy.scorer.packs
