"""What a learner and a problem sampler can see and keep."""

import math
import sys
import threading

import numpy as np
import pytest
import torch

import lmrl
from lmrl.errors import RunError
from lmrl.files import jsonl
from lmrl.learners import OPO, GRPOConfig, GRPOLearner, OPOLearner, SPOConfig
from tests import tiny
from tests.reference import learner_for, random_groups
from tests.support.algorithms import weights


class Reporting(OPOLearner):
    needs_only_the_group = True

    def token_loss(self, tokens):
        first = torch.cat([torch.tensor([True]), tokens.response.diff() != 0])
        return super().token_loss(tokens), {"first": first, "one_over_length": tokens.response_mean(first)}


@pytest.mark.parametrize("tokens", [1, 25, 10_000])
def test_a_loss_sees_where_responses_end_and_its_metrics_cover_the_iteration(model, tokens):
    learner = learner_for(tiny.config(model).learners(learner_class=Reporting).training(micro_batch_tokens=tokens))
    groups = random_groups()
    learner.accumulate(groups[:2], is_first=True)
    metrics, total = learner.update(groups), sum(episode.length for group in groups for episode in group.episodes)
    assert [metrics["loss/first"], metrics["loss/one_over_length"]] == pytest.approx([16 / total] * 2)


def test_a_metric_of_the_wrong_shape_is_named(model):
    class Scalar(GRPOLearner):
        def token_loss(self, tokens):
            return super().token_loss(tokens)[0], {"mean": tokens.entropy.mean()}

    with pytest.raises(RunError, match="value of 'mean' for each token"):
        learner_for(tiny.config(model, GRPOConfig).learners(learner_class=Scalar)).update(random_groups())


class Running(lmrl.LMLearner):
    """Its baseline is the last batch's mean, and it logs what it sees through the advantages."""

    baseline, calls = 0.0, 0

    def batch_advantages(self, batch):
        assert batch.info("characters").isfinite().all() and math.isnan(batch.info("absent").max())
        self.seen = {group.prompt: name for group, name in zip(batch.groups, batch.problem_ids, strict=True)}
        advantages, self.baseline = batch.rewards - self.baseline, float(batch.rewards.mean())
        self.calls += 1
        return advantages

    def get_state(self):
        return super().get_state() | {"mine": (self.baseline, self.calls, self.rank)}

    def set_state(self, state):
        super().set_state(state)
        self.baseline, self.calls, self.saved_by = state["mine"]


class Hardest(lmrl.ProblemSampler):
    def __init__(self, size):
        super().__init__(size)
        self.weights, self.chosen, self.observed = np.ones(size), [], []

    def choose(self, count, rng):
        self.chosen += list(rng.choice(self.size, count, p=self.weights / self.weights.sum()))
        return self.chosen[-count:]

    def observe(self, index, rewards):
        self.observed.append(index)
        self.weights[index] = 1.1 - rewards.mean()


LAYOUTS = {
    "local": lambda config: config,
    "refilling": lambda config: config.training(refill_limit=2).env_runners(max_response_tokens=1),
    "mix": lambda config: config.environment("lmrl/Mix-v0", env_config={"envs": {"only": {"env": tiny.Vowels}}}),
    "spo": lambda config: tiny.config(config.model_path, SPOConfig).env_runners(group_size=1),
    "overlap": lambda config: config.learners(learner_class=Reporting).training(overlap=True),
    "remote": lambda config: config.learners(num_learners=2).env_runners(num_env_runners=1),
}


@pytest.mark.parametrize("layout", [*list(LAYOUTS)[:-1], pytest.param("remote", marks=pytest.mark.slow)])
def test_a_learner_and_a_sampler_with_state_resume_bit_for_bit(model, build, tmp_path, layout):
    original = build(
        LAYOUTS[layout](tiny.config(model).learners(learner_class=Running).training(problem_sampler=Hardest))
    )
    original.train()
    original.train()
    restored = OPO.from_checkpoint(original.save_to_path(tmp_path / "saved"))
    for algorithm in (original, restored):
        algorithm.train()
        algorithm.train()
    torch.testing.assert_close(weights(restored), weights(original), rtol=0, atol=0)
    if layout == "remote":
        assert restored.learners.call_all(lambda learner: (learner.calls, learner.saved_by)) == [(4, 0), (4, 1)]
    restored.stop()
    if layout != "spo":
        (sampler,) = original.problem_order.samplers.values()
        assert sampler.observed == sampler.chosen and (len(sampler.chosen) > 16) == (layout == "refilling")
    if layout in ("local", "mix"):
        prompts = [row["prompt"] for row in jsonl.read(original.folder / "rollouts/000004.jsonl")][::4]
        assert prompts == [tiny.Vowels().problem_set[index].text for index in sampler.chosen[-4:]]


def test_the_base_sampler_has_the_usual_order_and_problems_keep_their_ids(model, build):
    config = tiny.config(model).learners(learner_class=Running).training(prompts_per_batch=16)
    plain, chosen = build(config), build(config.training(problem_sampler="lmrl:ProblemSampler"))
    assert plain.train()["grad_norm"] == chosen.train()["grad_norm"]
    other = build(config.debugging(seed=5))
    other.train()
    ids = [each.learners.call(lambda learner: learner.seen) for each in (plain, other)]
    assert ids[0] == ids[1] and len(set(ids[0].values())) == 12


def test_a_sampler_that_cannot_work_is_refused(model, build):
    class Endless(lmrl.TextEnv):
        def draw(self, rng):
            return lmrl.Problem("a")

    class Beyond(lmrl.ProblemSampler):
        def choose(self, count, rng):
            return [self.size] * count

    with pytest.raises(lmrl.UserError, match="finite set"):
        build(tiny.config(model, env=Endless).training(problem_sampler=Hardest))
    with pytest.raises(lmrl.UserError, match="4 whole numbers from 0 to 11"):
        build(tiny.config(model).training(problem_sampler=Beyond)).train()


class Interrupted(GRPOLearner):
    def token_loss(self, tokens):
        if self.state.optimizer_steps == 1 and not vars(self).setdefault("was_interrupted", False):
            self.was_interrupted = True
            raise KeyboardInterrupt
        return super().token_loss(tokens)


@pytest.mark.parametrize("runners", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_after_an_interrupt_between_minibatches_the_next_batch_is_on_policy(model, build, runners):
    config = tiny.config(model, GRPOConfig).training(prompts_per_minibatch=2).learners(learner_class=Interrupted)
    algorithm = build(config.env_runners(num_env_runners=runners).language_model(lora_rank=4).training(lr=3e-2))
    with pytest.raises(KeyboardInterrupt):
        algorithm.train()
    if runners:  # As if a transfer had been interrupted too.
        algorithm.runners.call("begin_weights", 0)
    assert algorithm.train()["logprob_gap"] < 1e-4


def in_a_notebook(monkeypatch, code, **names):
    """Classes of `__main__` are pickled by value."""
    cell = {"__name__": "__main__", "tiny": tiny, **names}
    exec(code, cell)
    monkeypatch.setattr(sys.modules["__main__"], "Mine", cell["Mine"], raising=False)
    return cell["Mine"]


def test_restoring_does_not_undo_an_edit_to_a_live_class(model, build, tmp_path, monkeypatch):
    mine = in_a_notebook(monkeypatch, "class Mine(tiny.Vowels):\n    def reward(self, problem, response): return 1.0")
    path = build(tiny.config(model, env=mine)).save_to_path(tmp_path / "saved")
    mine.reward = lambda self, problem, response: 2.0
    restored = OPO.from_checkpoint(path)
    assert restored.train()["reward_mean"] == build(tiny.config(model, env=mine)).train()["reward_mean"] == 2
    restored.stop()


def test_what_cannot_be_pickled_is_named(model, monkeypatch, tmp_path):
    code = "class Mine(tiny.Vowels):\n    def reward(self, problem, response): return float(client.locked())"
    config = tiny.config(model, env=in_a_notebook(monkeypatch, code, client=threading.Lock()))
    for start in (config.build_algo, config.to_dict, lambda: OPO(config), lambda: lmrl.train(config, tmp_path)):
        with pytest.raises(lmrl.UserError, match="environment.env → Mine.reward → client is .* lock.*`__init__`"):
            start()
    with pytest.raises(lmrl.UserError, match="environment.env_config → judge is"):
        tiny.config(model).environment(env_config={"judge": threading.Lock()}).build_algo()
