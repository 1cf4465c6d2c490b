"""The probe on a policy with so few responses that every group can be enumerated."""

import itertools

import numpy as np
import pytest
import torch

from lmrl import jsonl
from lmrl.learning.head import Distribution
from lmrl.learning.packing import Item
from lmrl.learning.scorer import Scorer
from lmrl.probe.gradients import SKETCH_WIDTH, gram_matrix, measure
from lmrl.probe.variance import BASELINES, compare, predictiveness, prompt_moments
from tests import reference, tiny
from tests.processes import write_recipe

PROMPT, K = np.array([0, 0]), 3
RESPONSES = [[1], [0, 1], [0, 0, 1], [0, 0, 0]]
"""All that a policy with one token besides its end token can say within three."""
REWARDS = np.array([0.0, 1.0, 0.3, 1.0])


def flat_gradient(model, prompt, response, temperature=1.0):
    gradient = reference.gradient_of(model, reference.logprobs(model, prompt, response, temperature).sum())
    return torch.cat([tensor.flatten() for tensor in gradient.values()]).double().numpy()


def true_moments(probabilities, gradients, weights, held_out):
    """The variance and the mean of a group's estimate."""
    mean = second = 0
    for group in map(list, itertools.product(range(len(RESPONSES)), repeat=K)):
        estimate = 0
        for place, member in enumerate(group):
            others = group[:place] + group[place + 1 :] if held_out else group
            baseline = 0 if weights is None else np.average(REWARDS[others], weights=weights[others])
            estimate += (REWARDS[member] - baseline) * gradients[member] / K
        mean += probabilities[group].prod() * estimate
        second += probabilities[group].prod() * estimate @ estimate
    return second - mean @ mean, mean


def test_estimates_match_the_true_variances():
    model = tiny.model(vocab_size=2, hidden_size=16, intermediate_size=16, num_hidden_layers=1, initializer_range=0.05)
    probabilities = np.array([reference.logprobs(model, PROMPT, r, 1.0).sum().exp().item() for r in RESPONSES])
    assert probabilities.sum() == pytest.approx(1)
    gradients = np.array([flat_gradient(model, PROMPT, response) for response in RESPONSES])
    measured = [measure(Scorer(model), Item(0, 0, PROMPT, np.array(r)), Distribution()) for r in RESPONSES]
    gram = gram_matrix(measured).numpy()
    assert gram == pytest.approx(gradients @ gradients.T, rel=1e-4)
    weights = {
        "opo": np.array([1.0, 2, 3, 3]),
        "logit_norm": np.array([measurement.logit_norm_sq for measurement in measured]),
        "exact": (gradients**2).sum(1),
    }
    rng, moments = np.random.default_rng(0), []
    for _ in range(600):
        drawn = rng.choice(len(RESPONSES), 4 * K, p=probabilities / probabilities.sum())
        of_drawn = {name: values[drawn] for name, values in weights.items()}
        moments.append(prompt_moments(gram[np.ix_(drawn, drawn)], REWARDS[drawn], of_drawn, K, rng))
    estimates, true_gradient = compare(moments), (probabilities * REWARDS) @ gradients
    for name in BASELINES:
        of_baseline = None if name == "none" else weights.get(name, np.ones(4))
        held_out, mean = true_moments(probabilities, gradients, of_baseline, held_out=True)
        assert mean == pytest.approx(true_gradient, abs=1e-6)
        trained, mean = true_moments(probabilities, gradients, of_baseline, held_out=name == "leave_one_out")
        truths = {"variance": held_out, "variance_as_trained": trained}
        for key, truth in (truths | {"shrinkage": mean @ true_gradient / (true_gradient @ true_gradient)}).items():
            low, high = estimates[name][f"{key}_interval"]
            assert abs(estimates[name][key] - truth) <= high - low + 1e-5 < 0.2 * truth, (name, key)
    assert estimates["mean"]["shrinkage"] == pytest.approx((K - 1) / K)
    assert estimates["mean"]["ratio_as_trained"] == pytest.approx(1)


def test_the_sketch_of_a_larger_model_keeps_inner_products():
    model, rng = tiny.model(hidden_size=256, intermediate_size=512), np.random.default_rng(0)
    assert model.num_parameters() > 10 * SKETCH_WIDTH
    items = [Item(0, 0, PROMPT, np.array([7, *rng.integers(60, size=4)])) for _ in range(5)]
    gradients = np.array([flat_gradient(model, PROMPT, item.response_ids) for item in items])
    gram, exact = gram_matrix([measure(Scorer(model), item, Distribution()) for item in items]), gradients @ gradients.T
    assert np.abs((gram.numpy() - exact) / np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))).max() < 0.02


def test_predictiveness_finds_the_exponent_within_prompts():
    lengths = np.arange(1.0, 30)
    figures = predictiveness([lengths] * 3, [scale * lengths**0.5 for scale in (1, 10, 100)])
    assert (figures["spearman"], figures["exponent"]) == pytest.approx((1, 0.5))


def test_the_command_writes_exact_norms(cli, tmp_path, model):
    command = ["probe", write_recipe(tmp_path, model), "env_runners.max_response_tokens=30", "--out", "probe"]
    summary, plain = cli(*command, "--groups", 2, "--json").json(), reference.load(model)
    rows = list(jsonl.read(tmp_path / "probe/probe.jsonl"))
    assert [row["group"] for row in rows] == [n // 4 for n in range(16)] and set(summary["baselines"]) == set(BASELINES)
    for row in rows:
        gradient = flat_gradient(plain, row["prompt_ids"], row["response_ids"], 0.6)
        assert row["grad_norm_sq"] == pytest.approx(gradient @ gradient, rel=1e-4)
        policy = reference.distributions(plain, row["prompt_ids"], row["response_ids"], 0.6).exp()
        by_logits = torch.eye(tiny.VOCABULARY)[row["response_ids"]] - policy
        assert row["logit_norm_sq"] == pytest.approx(by_logits.square().sum().item(), rel=1e-4)
    assert "already holds a probe" in cli(*command, status=2).err
    cli("report", "probe", "--out", "probe.html")
    assert (tmp_path / "probe.html").read_text().count("<img") == 3
