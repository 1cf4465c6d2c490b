"""GSPO, CISPO, GDPO, MaxRL and SPO against obvious implementations, and against TRL's own loss."""

import statistics
from dataclasses import replace

import datasets
import numpy as np
import pytest
import torch

from lmrl.learners import CISPOConfig, GDPOConfig, GRPOConfig, GSPOConfig, MaxRLConfig, SPOConfig
from lmrl.types import Episode, Group, Request
from tests import reference, tiny
from tests.reference import gradient_in, learner_for, random_groups, relative_error


def second_step(config, groups, path):
    """Takes two steps on one batch. Returns the metrics, the model before the second step, and that step's gradient."""
    learner = learner_for(config.training(num_epochs=2, lr=1e-3, micro_batch_tokens=30))
    model = reference.load(path)

    def keep_weights(*_):
        model.load_state_dict(learner.policy.model.state_dict())

    learner.optimizer.register_step_pre_hook(keep_weights)
    return learner.update(groups), model, gradient_in(learner)


def standardised(values, epsilon):
    return [(value - statistics.mean(values)) / (statistics.stdev(values) + epsilon) for value in values]


def logprobs_of(model, group, episode):
    return reference.logprobs(model, group.prompt_ids, episode.response_ids, 0.8)


@pytest.mark.parametrize("kind", [GRPOConfig, GSPOConfig, CISPOConfig])
def test_the_off_policy_gradient_and_the_clip_fraction(model, kind):
    groups, old = random_groups(), reference.load(model)
    config = tiny.config(model, kind).training(clip_param=0.15, clip_param_high=0.2)
    metrics, new, gradient = second_step(config, groups, model)
    loss, clipped, tokens = 0, 0, sum(len(e.response_ids) for group in groups for e in group.episodes)
    for group in groups:
        advantages = standardised([episode.reward for episode in group.episodes], 1e-6)
        for episode, advantage in zip(group.episodes, advantages, strict=True):
            logprobs = logprobs_of(new, group, episode)
            change = logprobs - logprobs_of(old, group, episode).detach()
            ratio = (change.mean().expand_as(change) if kind is GSPOConfig else change).exp()
            limited = ratio.clamp(0.85, 1.2)
            if kind is CISPOConfig:
                loss -= (limited.detach() * advantage * logprobs).sum() / tokens
                clipped += int((limited != ratio).sum()) * (advantage != 0)
            else:
                loss -= torch.minimum(ratio * advantage, limited * advantage).mean() / 16
                clipped += int((limited * advantage < ratio * advantage).sum())
    assert relative_error(gradient, reference.gradient_of(new, loss)) < 1e-4
    assert 0 < clipped < tokens and metrics["loss/clip_fraction"] == pytest.approx(clipped / (2 * tokens))


def assert_reinforce(learner, model, groups, advantages, mean_over_tokens=False):
    np.testing.assert_allclose(learner.update(groups)["advantages"].flatten(), advantages, atol=1e-6)
    pairs = [(group, episode) for group in groups for episode in group.episodes]
    terms = [logprobs_of(model, *pair) * advantage for pair, advantage in zip(pairs, advantages, strict=True)]
    loss = -sum(term.mean() if mean_over_tokens else term.sum() for term in terms) / len(terms)
    assert relative_error(gradient_in(learner), reference.gradient_of(model, loss)) < 1e-4


def test_maxrl(model):
    groups, advantages = random_groups(), []
    groups[1].episodes = [replace(episode, reward=0.0) for episode in groups[1].episodes]
    for group in groups:
        mean = statistics.mean(episode.reward for episode in group.episodes)
        advantages += [episode.reward / mean - 1 if mean else 0 for episode in group.episodes]
    assert_reinforce(learner_for(tiny.config(model, MaxRLConfig)), reference.load(model), groups, advantages)


def test_gdpo_with_weights_and_a_function_that_does_not_always_apply(model):
    groups, rng, sums = random_groups(), np.random.default_rng(0), []
    for group in groups:
        right, style = rng.random(4), 100 * rng.random(3)
        for number, episode in enumerate(group.episodes):
            episode.info = {"reward/right": right[number]}
            episode.info |= {"reward/style": style[number], "weight/style": 0.3} if number < 3 else {}
            episode.reward = right[number] + 0.3 * episode.info.get("reward/style", 0)
        sums += list(np.add(standardised(right, 1e-4), 0.3 * np.array([*standardised(style, 1e-4), 0])))
    learner = learner_for(tiny.config(model, GDPOConfig))
    assert_reinforce(learner, reference.load(model), groups, standardised(sums, 1e-4), mean_over_tokens=True)


def test_spo_remembers_each_problem_from_earlier_visits_only(model):
    learner, counts = learner_for(tiny.config(model, SPOConfig).training(lr=0.0, value_discount=0.9)), {}
    for version, problems in enumerate(["abca", "bcad", "aabd"]):
        groups = random_groups(seed=version, size=1, version=version)
        before = [counts.get(problem, (0.5, 0.5)) for problem in problems]
        raw = [group.episodes[0].reward - a / (a + b) for group, (a, b) in zip(groups, before, strict=True)]
        for group, problem in zip(groups, problems, strict=True):
            group.problem_id, reward, (a, b) = problem, group.episodes[0].reward, counts.get(problem, (0.5, 0.5))
            counts[problem] = 0.9 * a + reward, 0.9 * b + 1 - reward
        assert_reinforce(learner, reference.load(model), groups, standardised(raw, 1e-6))


def vowels(completions, **_):
    return [sum(map(text.count, "aeiou")) / 4 for text in completions]


def length(completions, **_):
    return [float(len(text)) for text in completions]


@pytest.mark.parametrize(
    ("kind", "theirs"),
    [
        (GRPOConfig, {"loss_type": "grpo"}),
        (GSPOConfig, {"loss_type": "grpo", "importance_sampling_level": "sequence"}),
        (CISPOConfig, {"loss_type": "cispo", "epsilon_high": 1.1}),
        (GDPOConfig, {"loss_type": "grpo", "multi_objective_aggregation": "normalize_then_sum"}),
    ],
)
def test_the_gradient_is_that_of_trls_loss_on_the_same_batch(model, tmp_path, kind, theirs):
    import trl

    settings = {"epsilon": 0.1, "epsilon_high": 0.1, "reward_weights": [1.0, 0.2], "temperature": 0.8} | theirs
    sizes = {"num_generations": 4, "per_device_train_batch_size": 12, "max_completion_length": 30}
    plain = {"use_cpu": True, "bf16": False, "gradient_checkpointing": False, "report_to": "none"}
    rows = [{"prompt": f"say {'x' * number}"} for number in range(3) for _ in range(4)]
    arguments = trl.GRPOConfig(tmp_path, **settings, **sizes, **plain)
    data, start = datasets.Dataset.from_list(rows), reference.load(model)
    trainer = trl.GRPOTrainer(start, [vowels, length], arguments, data, processing_class=tiny.tokenizer())
    trainer.model.train()
    trainer.current_gradient_accumulation_steps = 1
    batch = trainer._generate_and_score_completions(rows)

    groups, old = [], torch.zeros(batch["completion_ids"].shape)
    for number in range(12):
        prompt, ids = (
            batch[f"{part}_ids"][number][batch[f"{part}_mask"][number] > 0].numpy() for part in ("prompt", "completion")
        )
        if number % 4 == 0:
            groups.append(Group(Request("", number), "", prompt, []))
        scores = [trainer._logs["rewards"][name][number] for name in ("vowels", "length")]
        info = {"reward/vowels": scores[0], "reward/length": scores[1], "weight/length": 0.2}
        old[number, : len(ids)] = reference.logprobs(reference.load(model), prompt, ids, 0.8).detach()
        episode = Episode(ids, old[number, : len(ids)].numpy(), False, 0, "", scores[0] + 0.2 * scores[1], info)
        groups[-1].episodes.append(episode)
    config = tiny.config(model, kind).training(clip_param=1.0 if kind is CISPOConfig else 0.1, clip_param_high=0.1)
    metrics, new, gradient = second_step(config, groups, model)
    trainer.model.load_state_dict(new.state_dict())
    loss = trainer._compute_loss(trainer.model, batch | {"old_per_token_logps": old})
    assert relative_error(gradient, reference.gradient_of(trainer.model, loss)) < 2e-3
    assert metrics["loss/clip_fraction"] > 0


@pytest.mark.parametrize("kind", [GRPOConfig, GSPOConfig, CISPOConfig])
def test_a_term_that_a_subclass_adds_also_reaches_responses_with_no_advantage(model, kind):
    class Penalised(kind.default_learner):
        def regularised(self, loss, tokens):
            return loss + tokens.logprobs.square()

    groups = random_groups()
    for group in groups:
        group.episodes = [replace(episode, reward=1.0) for episode in group.episodes]
    assert learner_for(tiny.config(model, kind)).update(groups)["skipped_share"] == 1
    assert learner_for(tiny.config(model, kind).learners(learner_class=Penalised)).update(groups)["grad_norm"] > 0
