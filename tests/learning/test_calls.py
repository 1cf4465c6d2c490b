"""Episodes of several sequences: every algorithm's gradient, however the calls fall into micro-batches."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from lmrl import learners
from lmrl.learning.batch import Batch
from lmrl.logprobs import packing
from lmrl.types import Call, Episode, Group, Request
from tests import reference, tiny
from tests.reference import gradient_in, gradient_of, learner_for, relative_error
from tests.support.advantages import DIRECT, direct_advantages, otb_advantages


def random_ids(rng, most):
    return rng.integers(tiny.VOCABULARY, size=rng.integers(1, most)).astype(np.int32)


def episode_of(calls, reward=0.0):
    ids = np.concatenate([call.response_ids for call in calls])
    return Episode(ids, np.zeros(len(ids), np.float32), False, 0, reward=reward, calls=calls)


def groups_with_calls(seed=0):
    """A call continues the one before, rewrites its end, repeats its prompt, or begins anew."""
    rng = np.random.default_rng(seed)
    groups = []
    for number in range(4):
        prompt, episodes = random_ids(rng, 8), []
        for _ in range(4):
            calls = [Call(prompt, random_ids(rng, 8))]
            for kind in rng.integers(4, size=rng.integers(5)):
                so_far = np.concatenate(calls[-1])
                contexts = [np.append(before, random_ids(rng, 5)) for before in (so_far, so_far[:-2], so_far[:0])]
                calls.append(Call([*contexts, calls[-1].prompt_ids][kind], random_ids(rng, 8)))
            episodes.append(episode_of(calls, 1.0 if number == 0 else rng.random()))
        groups.append(Group(Request("", number), "", prompt, episodes))
    return groups


def tables(model, episode):
    """[sampled tokens, vocabulary], from one plain pass for each call."""
    return torch.cat([reference.distributions(model, *call, 0.8) for call in episode.calls])


def logprobs(model, episode):
    return tables(model, episode)[range(episode.length), episode.response_ids.tolist()]


def updated(model, groups, config_class=None, **training):
    learner = learner_for(tiny.config(model, config_class).training(**training))
    return learner, learner.update(groups)


SIZES = [{"micro_batch_tokens": 1}, {"micro_batch_tokens": 40}, {"micro_batch_tokens": 40, "fast_paths": False}]


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize(
    ("name", "scaling"),
    [("OPO", "sequence_sum"), ("RLOO", "constant"), ("GRPO", "sequence_mean"), ("R++ tokens", "token_mean")],
)
def test_losses_are_averaged_over_episodes(model, name, scaling, sizes):
    groups, plain = groups_with_calls(), reference.load(model)
    episodes = [episode for group in groups for episode in group.episodes]
    loss = 0
    for episode, advantage in zip(episodes, sum(direct_advantages(name, groups), []), strict=True):
        episode.logprobs = logprobs(plain, episode).detach().numpy()
        divisors = {"sequence_sum": 16, "constant": 16 * 12, "sequence_mean": 16 * episode.length}
        divisor = divisors.get(scaling, sum(each.length for each in episodes))
        loss -= advantage * logprobs(plain, episode).sum() / divisor
    config_class, settings, _ = DIRECT[name]
    learner, result = updated(model, groups, config_class, loss_scaling=scaling, **settings, **sizes)
    assert relative_error(gradient_in(learner), gradient_of(plain, loss)) < 1e-4
    assert result["logprob_gap"] < 1e-5 and result["responses_lifetime"] == 16


@pytest.mark.parametrize("sizes", SIZES)
def test_a_token_baseline_counts_through_an_episodes_calls(model, sizes):
    groups, plain = groups_with_calls(1), reference.load(model)
    loss, means = 0, []
    for episodes in (group.episodes for group in groups):
        rewards, ids = [each.reward for each in episodes], [each.response_ids for each in episodes]
        rows = otb_advantages(rewards, [tables(plain, each) for each in episodes], ids)
        for episode, advantages in zip(episodes, rows, strict=True):
            loss -= logprobs(plain, episode) @ torch.tensor(advantages).float() / 16
            means.append(np.mean(advantages))
    learner, result = updated(model, groups, learners.OTBConfig, **sizes)
    assert relative_error(gradient_in(learner), gradient_of(plain, loss)) < 1e-4
    assert result["advantages"].ravel() == pytest.approx(means, abs=1e-5)


@pytest.mark.parametrize("sizes", SIZES)
def test_distillation_scores_each_call_in_its_own_context(model, tmp_path, sizes):
    path, groups = tiny.save(tmp_path, seed=1), groups_with_calls(2)
    plain, teacher = reference.load(model), reference.load(path)
    pairs = [(logprobs(plain, e), logprobs(teacher, e)) for group in groups for e in group.episodes]
    loss = sum((own - other).detach() @ own for own, other in pairs) / 16
    learner = learner_for(tiny.config(model, learners.DistillConfig).training(teacher=path, **sizes))
    ratios = learner.teacher_log_ratios(groups, learner.distribution)
    assert ratios == pytest.approx([(own - other).sum().item() for own, other in pairs], abs=1e-4)
    learner.update(groups)
    assert relative_error(gradient_in(learner), gradient_of(plain, loss)) < 1e-4


@pytest.mark.parametrize("sizes", SIZES)
def test_a_loss_over_whole_responses_sees_whole_episodes(model, sizes):
    class Squared(learners.OPOLearner):
        def token_loss(self, tokens):
            return tokens.response_mean(tokens.logprobs).square()

    groups, plain = groups_with_calls(3), reference.load(model)
    loss = sum(e.length * logprobs(plain, e).mean().square() for group in groups for e in group.episodes) / 16
    learner = learner_for(tiny.config(model).training(**sizes).learners(learner_class=Squared))
    learner.update(groups)
    assert relative_error(gradient_in(learner), gradient_of(plain, loss)) < 1e-4


@pytest.mark.parametrize("name", ["GRPO", "GSPO", "CISPO", "DAPO"])
def test_later_steps_do_not_depend_on_how_episodes_are_split(model, name):
    config_class, gradients = getattr(learners, f"{name}Config"), []
    for tokens in (1, 4096):
        settings = {"num_epochs": 2, "clip_param": 0.2, "clip_param_high": 0.2, "micro_batch_tokens": tokens}
        learner, _ = updated(model, groups_with_calls(4), config_class, **settings)
        gradients.append(gradient_in(learner))
    assert relative_error(*gradients) < 1e-3 and learner.loss_is_per_token == (name != "GSPO")


@pytest.mark.parametrize("seed", range(20))
def test_plans_hold_each_token_once_and_keep_to_the_budget(seed):
    groups, budget = groups_with_calls(seed), 10 + 5 * seed
    items = Batch(groups, 0).items
    for number, episode in enumerate(episode for group in groups for episode in group.episodes):
        scored = [item.response_ids[item.scored] for item in items if item.episode == number]
        assert np.concatenate(scored).tolist() == episode.response_ids.tolist()
    assert packing.packed_size(items) >= packing.tree_size(items)
    parts = sum(packing.plan(items, budget, 1 + seed % 3, packed=True), [])
    assert sorted(map(id, sum(parts, []))) == sorted(map(id, items))
    assert max(map(packing.tree_size, parts)) <= max(budget, *(packing.padded_size([item]) for item in items))


@pytest.mark.parametrize("packed", [True, False])
def test_calls_that_only_append_cost_one_sequence(packed):
    ids = np.arange(400)
    episode = episode_of([Call(ids[: end - 20], ids[end - 20 : end]) for end in range(50, 401, 50)])
    group = replace(groups_with_calls()[0], episodes=[episode])
    ((part,),) = packing.plan(Batch([group], 0).items, 64, 1, packed)
    assert packing.padded_size(part) == 400
