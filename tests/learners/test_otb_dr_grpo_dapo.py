"""OTB, Dr. GRPO and DAPO against direct computations, and the settings that they bring."""

import numpy as np
import pytest
import torch

from lmrl import LMLearner
from lmrl.cluster.learner_pool import LearnerPool
from lmrl.errors import RunError
from lmrl.files import jsonl
from lmrl.learners import DAPOConfig, DrGRPOConfig, OTBConfig
from tests import reference, tiny
from tests.reference import gradient_in, gradient_of, learner_for, random_groups, relative_error
from tests.support.advantages import direct_advantages, otb_advantages, responses
from tests.support.algorithms import weights


def otb_by_hand(model, groups):
    loss, means = 0, []
    for group in groups:
        ids = [episode.response_ids.tolist() for episode in group.episodes]
        tables = [reference.distributions(model, group.prompt_ids, each, 0.8) for each in ids]
        advantages = otb_advantages([episode.reward for episode in group.episodes], tables, ids)
        means.append([np.mean(row) for row in advantages])
        for table, each, row in zip(tables, ids, advantages, strict=True):
            loss -= torch.tensor(row).float() @ table[range(len(each)), each] / len(ids) / len(groups)
    return gradient_of(model, loss), np.array(means)


def otb_groups():
    groups = random_groups(prompts=5)
    for episode in groups[2].episodes:
        episode.reward = 0.0
    return groups


@pytest.mark.parametrize("fast_paths", [True, False])
@pytest.mark.parametrize("micro_batch_tokens", [1, 35, 10_000])
def test_otb(model, micro_batch_tokens, fast_paths):
    config = tiny.config(model, OTBConfig).training(micro_batch_tokens=micro_batch_tokens, fast_paths=fast_paths)
    learner, (gradient, means) = learner_for(config), otb_by_hand(reference.load(model), otb_groups())
    results = learner.update(otb_groups())
    assert relative_error(gradient_in(learner), gradient) < 1e-5
    assert results["advantages"] == pytest.approx(means, abs=1e-5) and results["skipped_share"] == 0.2


@pytest.mark.slow
def test_otb_on_groups_that_are_split_over_sharded_learners(cluster, model):
    config = tiny.config(model, OTBConfig).training(micro_batch_tokens=25, grad_clip=None)
    group = config.learners(num_learners=2, sharded=True, num_cpus_per_learner=0).build_learner_group(
        spaces=reference.SPACES
    )
    try:
        pool, (gradient, means) = LearnerPool(group), otb_by_hand(reference.load(model), otb_groups())
        assert pool.update(otb_groups())["advantages"] == pytest.approx(means, abs=1e-5)
        assert relative_error(pool.call(gradient_in), gradient) < 1e-4
    finally:
        group.shutdown()


class ByEntropy(LMLearner):
    def advantages(self, rewards, lengths):
        return rewards - rewards.mean(1, keepdim=True)

    def token_advantages(self, group):
        return (group.advantages[:, None] + group.entropy)[:, : self.config.learner_config_dict.get("cut")]


def test_a_users_own_advantages_for_each_token(model):
    groups, plain, config = random_groups(), reference.load(model), tiny.config(model).learners(learner_class=ByEntropy)
    learner, loss = learner_for(config), 0
    learner.update(groups)
    for group in groups:
        for episode in group.episodes:
            table = reference.distributions(plain, group.prompt_ids, episode.response_ids, 0.8)
            advantages = (
                episode.reward - np.mean([e.reward for e in group.episodes]) - (table.exp() * table).sum(1).detach()
            )
            loss -= advantages @ table[range(len(table)), episode.response_ids.tolist()] / 16
    assert relative_error(gradient_in(learner), gradient_of(plain, loss)) < 1e-5
    with pytest.raises(RunError, match="`token_advantages` must return the shape"):
        learner_for(config.learners(learner_config_dict={"cut": 1})).update(groups)


def test_dr_grpo(model):
    groups, plain, learner = random_groups(), reference.load(model), learner_for(tiny.config(model, DrGRPOConfig))
    learner.update(groups)
    centred = [[e.reward - np.mean([x.reward for x in g.episodes]) for e in g.episodes] for g in groups]
    terms = [-a * reference.logprobs(plain, p, e.response_ids, 0.8).sum() for p, e, a in responses(groups, centred)]
    assert relative_error(gradient_in(learner), gradient_of(plain, sum(terms) / 16 / 12)) < 1e-5


def test_dapo_clips_higher_above_and_averages_over_tokens(model):
    groups, policy, initial = random_groups(), reference.load(model), reference.load(model)
    learner = learner_for(tiny.config(model, DAPOConfig).training(num_epochs=2, lr=1e-3))
    learner.update(groups)
    optimizer = torch.optim.Adam(policy.parameters(), 1e-3)
    for _ in range(2):
        pairs = [
            (
                (
                    reference.logprobs(policy, p, e.response_ids, 0.8)
                    - reference.logprobs(initial, p, e.response_ids, 0.8).detach()
                ).exp(),
                a,
            )
            for p, e, a in responses(groups, direct_advantages("GRPO", groups))
        ]
        expected = gradient_of(policy, -torch.cat([torch.min(r * a, r.clamp(0.8, 1.28) * a) for r, a in pairs]).mean())
        optimizer.step()
    assert any(a > 0 and ((r > 1.2) & (r < 1.28)).any() for r, a in pairs)
    assert relative_error(gradient_in(learner), expected) < 2e-3


class OftenFlat(tiny.Vowels):
    def reward(self, problem, response):
        is_flat = int(problem.text.strip("say x")) % 3 < self.config.get("flat", 2)
        return 0.3 if is_flat else sum(response.encode()) % 101 / 101


def test_refilling_is_counted_and_resumes_exactly(model, build, tmp_path):
    config = tiny.config(model, env=OftenFlat).training(refill_limit=9, length_penalty_share=0.5)
    algorithm, resumed = build(config), build(config)
    result = algorithm.train()
    rows = list(jsonl.read(algorithm.folder / "rollouts/000001.jsonl"))
    assert len(rows) == 16 and all(int(row["prompt"].strip("say x")) % 3 == 2 for row in rows)
    assert algorithm.problem_order.position == 4 + result["groups_replaced"] > 4 and result["groups_not_replaced"] == 0
    for row in rows:
        penalty = -max(0, len(row["response_ids"]) - 6) / 6
        assert row["reward"] == pytest.approx(sum(row["response"].encode()) % 101 / 101 + penalty)
    resumed.restore_from_path(algorithm.save_to_path(tmp_path / "saved"))
    assert algorithm.train()["groups_replaced"] == resumed.train()["groups_replaced"]
    torch.testing.assert_close(weights(algorithm), weights(resumed), rtol=0, atol=0)


class NamesAPenalty(OftenFlat):
    def reward(self, problem, response):
        reward = super().reward(problem, response)
        return reward, {"length_penalty": reward}


def test_refilling_ignores_an_environments_own_figure_named_length_penalty(model, build):
    config = tiny.config(model).environment(NamesAPenalty, env_config={"flat": 0}).training(refill_limit=9)
    assert build(config).train()["groups_replaced"] == 0


def test_refilling_stops_at_its_limit_and_evaluation_has_no_penalty(model, build):
    config = tiny.config(model, DAPOConfig, OftenFlat).environment(env_config={"flat": 3}).training(refill_limit=1.5)
    result = build(config.evaluation(evaluation_interval=1, sets={"all": {"samples": 2}})).train()
    assert (result["groups_replaced"], result["groups_not_replaced"], result["responses"]) == (6, 4, 16)
    assert "refill_limit was reached" in result["notices"]
    assert result["reward_mean"] < 0 and result["eval/all/reward_mean"] == pytest.approx(0.3)


@pytest.mark.parametrize("config_class", [OTBConfig, DrGRPOConfig, DAPOConfig])
def test_reward_rises(model, build, config_class):
    config = tiny.config(model, config_class).training(prompts_per_batch=8, length_penalty_share=0)
    algorithm = build(config)
    rewards = [algorithm.train()["reward_mean"] for _ in range(12)]
    assert rewards[0] < 0.25 and rewards[-1] > 0.6
