"""The probe on a policy with so few responses that every group can be enumerated."""

import functools
import itertools

import numpy as np
import pytest
import torch

from benchmarks.enumerated import Routes
from lmrl.files import jsonl
from lmrl.logprobs.scorer import Scorer
from lmrl.logprobs.types import Distribution, Item
from lmrl.probe.gradients import SKETCH_WIDTH, gram_matrix, measure, measure_weighted
from lmrl.probe.run import _otb_advantages
from lmrl.probe.variance import BASELINES, compare, predictiveness, prompt_moments
from tests import reference, tiny
from tests.processes import write_recipe
from tests.support.advantages import otb_advantages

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


def true_otb_moments(model, probabilities):
    tables, mean, second = [reference.distributions(model, PROMPT, r, 1.0) for r in RESPONSES], 0, 0
    by_token = [
        np.diff(
            [0 * flat_gradient(model, PROMPT, r), *(flat_gradient(model, PROMPT, r[: t + 1]) for t in range(len(r)))],
            axis=0,
        )
        for r in RESPONSES
    ]
    for group in map(list, itertools.product(range(len(RESPONSES)), repeat=K)):
        rows = otb_advantages(REWARDS[group], [tables[n] for n in group], [RESPONSES[n] for n in group])
        estimate = sum(np.array(row) @ by_token[n] for row, n in zip(rows, group, strict=True)) / K
        mean += probabilities[group].prod() * estimate
        second += probabilities[group].prod() * estimate @ estimate
    return second - mean @ mean, mean


def test_estimates_match_the_true_variances():
    model = tiny.model(vocab_size=2, hidden_size=16, intermediate_size=16, num_hidden_layers=1, initializer_range=0.05)
    probabilities = np.array([reference.logprobs(model, PROMPT, r, 1.0).sum().exp().item() for r in RESPONSES])
    assert probabilities.sum() == pytest.approx(1)
    gradients = np.array([flat_gradient(model, PROMPT, response) for response in RESPONSES])
    measured = [measure(Scorer(model), [Item(0, 0, PROMPT, np.array(r))], Distribution(), 64) for r in RESPONSES]
    gram = gram_matrix(measured).numpy()
    assert gram == pytest.approx(gradients @ gradients.T, rel=1e-4)
    weights = {
        "opo": np.array([1.0, 2, 3, 3]),
        "logit_norm": np.array([measurement.logit_norm_sq for measurement in measured]),
        "exact": (gradients**2).sum(1),
    }

    @functools.cache
    def under_otb(*group):
        items = [[Item(n, 0, PROMPT, np.array(RESPONSES[member]))] for n, member in enumerate(group)]
        (advantages,) = _otb_advantages(items, [measured[member] for member in group], REWARDS[list(group)], K)
        return measure_weighted(Scorer(model), advantages, Distribution(), 6).sketch

    rng, moments, size = np.random.default_rng(0), [], model.num_parameters()
    for _ in range(600):
        drawn = rng.choice(len(RESPONSES), 4 * K, p=probabilities / probabilities.sum())
        of_drawn = {name: values[drawn] for name, values in weights.items()}
        sketches = [
            *(measured[n].sketch for n in drawn),
            *(under_otb(*sorted(group)) for group in drawn.reshape(-1, K)),
        ]
        vectors = np.array([sketch[:size].double().numpy() for sketch in sketches])
        moments.append(prompt_moments(vectors @ vectors.T, REWARDS[drawn], of_drawn, K, rng))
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
    unit = true_moments(probabilities, gradients, np.ones(4), held_out=True)[0]
    biased = {name: true_moments(probabilities, gradients, each, held_out=False) for name, each in weights.items()}
    for name, (variance, mean) in (biased | {"otb": true_otb_moments(model, probabilities)}).items():
        scale = np.linalg.norm(true_gradient) / np.linalg.norm(mean)
        truths = {
            "scaled_variance": scale**2 * variance / unit,
            "bias": np.square(scale * mean - true_gradient).sum() / unit,
        }
        for key, truth in (truths | {"error": sum(truths.values())}).items():
            low, high = estimates[name][f"{key}_interval"]
            assert abs(estimates[name][key] - truth) <= high - low < 0.3 * sum(truths.values()), (name, key)
        assert estimates[name]["bias_interval"][0] > 0 or truths["bias"] < 0.01
    assert estimates["mean"]["bias"] == pytest.approx(0, abs=1e-9)
    assert estimates["mean"]["shrinkage"] == pytest.approx((K - 1) / K)
    assert estimates["mean"]["ratio_as_trained"] == pytest.approx(1)


@pytest.mark.parametrize(("size", "padded", "wins"), [(4, False, True), (8, True, False)])
def test_the_probe_sees_length_weighting_win_and_lose(size, padded, wins):
    policy, rng, moments = Routes(16, (0.8, 0.2), padded), np.random.default_rng(0), []
    for _ in range(150):
        kinds = rng.choice(4, 4 * size, p=policy.probabilities)
        gram = policy.gradients[kinds] @ policy.gradients[kinds].T + np.diag(policy.noise[kinds])
        moments.append(prompt_moments(gram, policy.rewards[kinds], {"opo": policy.lengths[kinds]}, size, rng))
    figures, truth = compare(moments)["opo"], policy.opo_to_leave_one_out(size)
    low, high = figures["error_interval"]
    assert abs(figures["error"] - truth) < high - low and (high < 1 if wins else low > 1)
    assert Routes(1, (0.8, 0.2)).opo_to_leave_one_out(size) == pytest.approx(1)


def test_the_sketch_of_a_larger_model_keeps_inner_products():
    model, rng = tiny.model(hidden_size=256, intermediate_size=512), np.random.default_rng(0)
    assert model.num_parameters() > 10 * SKETCH_WIDTH
    items = [Item(0, 0, PROMPT, np.array([7, *rng.integers(60, size=4)])) for _ in range(5)]
    gradients = np.array([flat_gradient(model, PROMPT, item.response_ids) for item in items])
    gram = gram_matrix([measure(Scorer(model), [item], Distribution(), 64) for item in items])
    exact = gradients @ gradients.T
    assert np.abs((gram.numpy() - exact) / np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))).max() < 0.02


def test_predictiveness_finds_the_exponent_within_prompts():
    lengths = np.arange(1.0, 30)
    figures = predictiveness([lengths] * 3, [scale * lengths**0.5 for scale in (1, 10, 100)])
    assert (figures["spearman"], figures["exponent"]) == pytest.approx((1, 0.5))


def test_the_command_writes_exact_norms(cli, tmp_path, model):
    command = ["probe", write_recipe(tmp_path, model), "env_runners.max_response_tokens=30", "--out", "probe"]
    summary, plain = cli(*command, "--groups", 2, "--json").json(), reference.load(model)
    rows = list(jsonl.read(tmp_path / "probe/probe.jsonl"))
    assert [row["group"] for row in rows] == [n // 4 for n in range(16)] and set(summary["baselines"]) == {
        *BASELINES,
        "otb",
    }
    for row in rows:
        gradient = flat_gradient(plain, row["prompt_ids"], row["response_ids"], 0.6)
        assert row["grad_norm_sq"] == pytest.approx(gradient @ gradient, rel=1e-4)
        policy = reference.distributions(plain, row["prompt_ids"], row["response_ids"], 0.6).exp()
        by_logits = torch.eye(tiny.VOCABULARY)[row["response_ids"]] - policy
        assert row["logit_norm_sq"] == pytest.approx(by_logits.square().sum().item(), rel=1e-4)
    assert "already holds a probe" in cli(*command, status=2).err
    cli("report", "probe", "--out", "probe.html")
    assert (tmp_path / "probe.html").read_text().count("<img") == 3


def test_an_algorithm_whose_baseline_needs_the_batch_can_be_probed(cli, tmp_path, model):
    cli("probe", write_recipe(tmp_path, model), "algorithm=SPO", "--prompts", 1, "--groups", 2, "--out", "probe")
    advantages = [row["advantage"] for row in jsonl.read(tmp_path / "probe/probe.jsonl")]
    assert np.mean(advantages) == pytest.approx(0, abs=1e-6) and np.std(advantages, ddof=1) == pytest.approx(1, 1e-3)
