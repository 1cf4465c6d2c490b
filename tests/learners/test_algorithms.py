"""Each algorithm against a direct computation, and on a task."""

import numpy as np
import pytest
import torch

from lmrl.learners import GRPOConfig, OPOConfig, RLOOConfig
from tests import reference, tiny
from tests.reference import gradient_in, gradient_of, learner_for, random_groups, relative_error
from tests.support.advantages import DIRECT, direct_advantages, responses

# From a reward, its group's (reward, length) pairs and the batch's.


def advantages_of(config, rewards, lengths):
    tensors = (torch.tensor(values, dtype=torch.float64) for values in (rewards, lengths))
    return config.learner_class(config=config).advantages(*tensors).numpy()


@pytest.mark.parametrize(
    ("config", "expected"),
    [
        (OPOConfig, [2 / 3, -1 / 3, -1 / 3, 2 / 3]),
        (GRPOConfig, [0.866024, -0.866024, -0.866024, 0.866024]),
        (RLOOConfig, [2 / 3, -2 / 3, -2 / 3, 2 / 3]),
    ],
)
def test_the_worked_example(config, expected):
    assert advantages_of(config(), [[1, 0, 0, 1]], [[2, 4, 6, 3]])[0] == pytest.approx(expected, abs=1e-6)


def test_opo_advantages_cancel_by_length_and_reduce_to_the_mean():
    rng = np.random.default_rng(0)
    rewards, lengths = rng.normal(size=(200, 7)), rng.integers(1, 9000, size=(200, 7))
    assert (advantages_of(OPOConfig(), rewards, lengths) * lengths).sum(1) == pytest.approx(0, abs=1e-8)
    assert advantages_of(OPOConfig(), rewards, lengths * 0 + 5) == pytest.approx(
        rewards - rewards.mean(1, keepdims=True)
    )


@pytest.mark.parametrize("scaling", ["sequence_sum", "token_mean", "sequence_mean"])
@pytest.mark.parametrize("name", DIRECT)
def test_advantages_and_gradient(model, name, scaling):
    config_class, settings, _ = DIRECT[name]
    groups, plain = random_groups(), reference.load(model)
    config = tiny.config(model, config_class).training(loss_scaling=scaling, micro_batch_tokens=30, **settings)
    learner, advantages = learner_for(config), direct_advantages(name, groups)
    assert learner.update(groups)["advantages"] == pytest.approx(np.array(advantages))
    terms = [-a * reference.logprobs(plain, p, e.response_ids, 0.8) for p, e, a in responses(groups, advantages)]
    loss = {
        "sequence_sum": torch.stack([term.sum() for term in terms]).mean(),
        "token_mean": torch.cat(terms).mean(),
        "sequence_mean": torch.stack([term.mean() for term in terms]).mean(),
    }[scaling]
    assert relative_error(gradient_in(learner), gradient_of(plain, loss)) < 1e-5


def test_loose_grpo_follows_the_textbook_loop(model):
    groups, policy, initial = random_groups(), reference.load(model), reference.load(model)
    settings = {"prompts_per_minibatch": 2, "num_epochs": 2, "entropy_coeff": 0.05, "kl_coeff": 0.3, "lr": 1e-3}
    learner = learner_for(tiny.config(model, GRPOConfig).training(micro_batch_tokens=30, **settings))
    assert learner.update(groups)["optimizer_steps"] == 4
    optimizer, advantages, clipped = torch.optim.Adam(policy.parameters(), 1e-3), direct_advantages("GRPO", groups), 0
    for start in (0, 2, 0, 2):
        losses = []
        for prompt, episode, advantage in responses(groups[start : start + 2], advantages[start : start + 2]):
            rows = reference.distributions(policy, prompt, episode.response_ids, 0.8)
            new = rows[range(len(rows)), episode.response_ids.tolist()]
            old = reference.logprobs(initial, prompt, episode.response_ids, 0.8).detach()
            ratio, entropy, kl = (new - old).exp(), -(rows.exp() * rows).sum(1), (old - new).exp() - (old - new) - 1
            surrogate = torch.min(ratio * advantage, ratio.clamp(0.8, 1.2) * advantage)
            clipped += int((surrogate != ratio * advantage).sum())
            losses.append((-surrogate - 0.05 * entropy + 0.3 * kl).mean())
        expected = gradient_of(policy, torch.stack(losses).mean())
        optimizer.step()
    assert clipped > 0
    assert relative_error(gradient_in(learner), expected) < 2e-3


def test_truncated_importance_weights(model):
    groups, plain = random_groups(), reference.load(model)
    learner = learner_for(tiny.config(model).training(importance_cap=1.2))
    learner.update(groups)
    loss = 0
    for prompt, episode, advantage in responses(groups, direct_advantages("OPO", groups)):
        logprobs = reference.logprobs(plain, prompt, episode.response_ids, 0.8)
        weights = (logprobs.detach() - torch.tensor(episode.logprobs)).exp().clamp(max=1.2)
        loss -= advantage * (weights * logprobs).sum() / 16
    assert relative_error(gradient_in(learner), gradient_of(plain, loss)) < 1e-5


def test_kl_is_measured_at_its_interval_and_only_then_needs_a_second_model(model):
    assert learner_for(tiny.config(model)).reference is None
    learner = learner_for(tiny.config(model).reporting(kl_interval=2))
    assert "kl" not in learner.update(random_groups())
    groups, policy, initial = random_groups(version=1), reference.load(model), reference.load(model)
    policy.load_state_dict(learner.policy.scorer.model.state_dict())
    pairs = [(group.prompt_ids, episode.response_ids) for group in groups for episode in group.episodes]
    log_ratio = torch.cat([reference.logprobs(initial, *p, 0.8) - reference.logprobs(policy, *p, 0.8) for p in pairs])
    assert learner.update(groups)["kl"] == pytest.approx((log_ratio.exp() - log_ratio - 1).mean().item(), rel=1e-4)


@pytest.mark.parametrize("name", [*DIRECT, "loose GRPO"])
def test_reward_rises(model, build, name):
    loose = (GRPOConfig, {"prompts_per_minibatch": 2, "entropy_coeff": 0.001}, None)
    config_class, settings, _ = DIRECT.get(name, loose)
    algorithm = build(tiny.config(model, config_class).training(prompts_per_batch=8, **settings))
    rewards = [algorithm.train()["reward_mean"] for _ in range(12)]
    assert rewards[0] < 0.25 and rewards[-1] > 0.6
