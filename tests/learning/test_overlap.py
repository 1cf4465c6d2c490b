"""Overlap and colocation change when and where a gradient is computed, and never what it is."""

import sys
from types import SimpleNamespace

import pytest
import torch

from lmrl import UserError
from lmrl.learners import DAPOConfig, DrGRPOConfig, GRPOConfig, OPOConfig, OPOLearner, OTBConfig, ReinforcePPConfig
from lmrl.planning import placement
from lmrl.sampling.runner import LMEnvRunner
from lmrl.training.batching import OverlapScheduler
from lmrl.types import Request
from tests import reference, tiny
from tests.processes import finish, start
from tests.reference import gradient_in, learner_for, random_groups, relative_error
from tests.support.algorithms import automatic, kill_runner, weights


@pytest.mark.parametrize("scaling", ["sequence_sum", "token_mean", "sequence_mean", "constant"])
@pytest.mark.parametrize("config_class", [OPOConfig, GRPOConfig, OTBConfig])
def test_groups_learned_ahead_give_the_whole_batchs_gradient_and_metrics(model, config_class, scaling):
    config = tiny.config(model, config_class).training(loss_scaling=scaling, micro_batch_tokens=30)
    groups, whole, ahead = random_groups(prompts=5), learner_for(config), learner_for(config)
    ahead.accumulate(random_groups(seed=9), is_first=True)  # Of a batch that was given up.
    ahead.accumulate([groups[3]], is_first=True)
    ahead.accumulate([groups[1], groups[0]], is_first=False)
    expected, actual = whole.update(groups), ahead.update(groups)
    assert (expected.pop("overlapped_share"), actual.pop("overlapped_share")) == (0, 0.6)
    assert relative_error(gradient_in(ahead), gradient_in(whole)) < 1e-5
    assert actual.pop("advantages") == pytest.approx(expected.pop("advantages"), abs=1e-5)
    assert actual == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("change", ["reward", "dropped"])
def test_a_batch_that_was_changed_since_is_learned_afresh(model, change):
    groups, learner = random_groups(), learner_for(tiny.config(model))
    learner.accumulate(groups[:3], is_first=True)
    groups[1].episodes[0].reward += change == "reward"
    groups = groups if change == "reward" else groups[2:]
    assert learner.update(groups)["overlapped_share"] == 0
    assert relative_error(gradient_in(learner), reference.opo_gradient(reference.load(model), groups, 0.8)) < 1e-5


class OverTheBatch(OPOLearner):
    def advantages(self, rewards, lengths):
        return rewards - rewards.mean()


class DeclaredAgain(OPOLearner):
    needs_only_the_group = True

    def advantages(self, rewards, lengths):
        return rewards - rewards.amin(1, keepdim=True)


@pytest.mark.parametrize(
    ("config", "overlaps"),
    [
        *((kind(), True) for kind in (OPOConfig, GRPOConfig, OTBConfig, DrGRPOConfig, DAPOConfig)),
        (ReinforcePPConfig(), False),
        (GRPOConfig().training(prompts_per_minibatch=2), False),
        (GRPOConfig().training(num_epochs=2), False),
        (OPOConfig().learners(learner_class=OverTheBatch), False),
        (OPOConfig().learners(learner_class=DeclaredAgain), True),
    ],
)
def test_only_a_learner_that_says_so_is_shown_part_of_a_batch(config, overlaps):
    assert (config.learner_class(config=config).why_no_overlap is None) == overlaps


@pytest.mark.parametrize(
    ("gpus", "runners", "learners", "colocated", "overlaps"),
    [
        (8, 4, 4, False, True),
        (2, 1, 0, False, True),
        (8, 8, 8, True, False),
        (1, 1, 0, False, False),
        (8, 0, 0, False, False),
        (0, 1, 1, False, False),
    ],
)
def test_auto_overlaps_on_separate_devices(model, gpus, runners, learners, colocated, overlaps):
    config = automatic(model, num_env_runners=runners).learners(num_learners=learners, colocated=colocated)
    config = placement.place(config.resources(cpu_threads="auto"), True, [{"CPU": 32, "GPU": gpus}])
    assert config.layout.overlap is overlaps
    if colocated:
        assert [actor.resources["GPU"] for actor in placement.actors_of(config)[1:]] == [1] * 8
        assert config.layout.engine_shares_device and config.layout.engines_on_device == 1


def test_layouts_that_cannot_be_are_refused(model):
    with pytest.raises(UserError, match="num_env_runners must be 2"):
        tiny.config(model).learners(num_learners=2, colocated=True).validate()
    with pytest.raises(UserError, match="take turns"):
        tiny.config(model).learners(colocated=True).training(overlap=True).validate()
    with pytest.raises(UserError, match="separate GPUs"):
        placement.place(automatic(model).training(overlap=True), True, [{"CPU": 8, "GPU": 1}])


def test_a_runner_asks_for_work_as_responses_end(model):
    config = tiny.config(model).env_runners(group_size=16, max_response_tokens=200, max_concurrent_responses=32)
    report = LMEnvRunner(config=config).work([Request("", 0), Request("", 1)], 0, until_room=16)
    assert (report.outcomes, report.held) == ([], 2) and 16 <= report.room < 30


@pytest.mark.parametrize("changed", ["prompt", "sampler's log-probabilities"])
def test_an_early_gradient_is_not_kept_for_a_group_that_has_changed(model, changed):
    config = tiny.config(model).training(importance_cap=2.0)
    early, plain, groups = learner_for(config), learner_for(config), random_groups()
    early.accumulate(groups[1:3], is_first=True)
    groups = random_groups()
    if changed == "prompt":
        groups[1].prompt_ids = groups[1].prompt_ids[::-1] // 2
    else:
        groups[1].episodes[1].logprobs += 1
    assert early.update(groups)["overlapped_share"] == plain.update(groups)["overlapped_share"] == 0
    assert relative_error(gradient_in(early), gradient_in(plain)) < 1e-5


class Flaky(tiny.Vowels):
    def reward(self, problem, response):
        return super().reward(problem, response) if problem.text[-1] not in "135" else 1 / 0


@pytest.mark.parametrize(("runners", "expected"), [(1, [2, 4]), (0, [2, 1, 3])])
def test_groups_wait_for_each_other_while_the_learners_have_work(model, runners, expected):
    """A runner in the trial's process cannot be interrupted, so then the learners get one more set in reserve."""
    config = tiny.config(model).env_runners(num_env_runners=runners, num_gpus_per_env_runner=1)
    handed_over, queued = [], []
    learners = SimpleNamespace(
        accumulate=lambda groups, _: (handed_over.append(len(groups)), queued.append(groups)),
        backlog=lambda: len(queued),
    )
    scheduler, group = OverlapScheduler(config.training(micro_batch_tokens=10**6), learners), random_groups()[0]
    for finished_together in (2, 1, 3):
        for _ in range(finished_together):
            scheduler.offer(group)
        scheduler.keep_learners_busy()
    queued.clear()
    scheduler.keep_learners_busy()
    assert handed_over == expected


def flaky(model):
    config = tiny.config(model, env=Flaky).fault_tolerance(on_env_error="skip").env_runners(max_concurrent_responses=8)
    return config.training(prompts_per_batch=6, loss_scaling="token_mean", micro_batch_tokens=40)


def assert_same_step(actual, expected):
    results = actual.train(), expected.train()
    assert results[0]["env_errors"] == results[1]["env_errors"] > 0 and results[0]["logprob_gap"] < 1e-4
    assert relative_error(*(each.learners.call(gradient_in) for each in (actual, expected))) < 1e-3
    return results[0]


def test_overlap_skips_groups_as_ever_and_is_the_same_bit_for_bit_every_time(model, build):
    plain, first, second = (build(flaky(model).training(overlap=overlap)) for overlap in (False, True, True))
    for _ in range(2):
        assert assert_same_step(first, plain)["overlapped_share"] > 0.5
        second.train()
    torch.testing.assert_close(weights(first), weights(second), rtol=0, atol=0)
    batchwise = build(flaky(model).training(overlap=True).learners(learner_class=OverTheBatch)).train()
    assert batchwise["overlapped_share"] == 0 and "OverTheBatch overrides `advantages`" in batchwise["notices"]


@pytest.mark.slow
def test_overlap_with_sharded_learners_and_a_runner_that_dies_meanwhile(model, build):
    plain, config = build(flaky(model)), flaky(model).training(overlap=True).env_runners(num_env_runners=2)
    spread = build(config.learners(num_learners=2, sharded=True))
    assert assert_same_step(spread, plain)["overlapped_share"] > 0
    accumulate = spread.learners.accumulate
    spread.learners.accumulate = lambda groups, is_first: (
        accumulate(groups, is_first),
        is_first and kill_runner(spread, 1),
    )
    assert assert_same_step(spread, plain)["overlapped_share"] > 0


@pytest.mark.slow
def test_two_colocated_pairs_give_one_learners_gradient(model, build):
    config = flaky(model).env_runners(num_env_runners=2).learners(num_learners=2, sharded=True, colocated=True)
    plain, pairs = build(flaky(model)), build(config)
    assert [assert_same_step(pairs, plain)["overlapped_share"] for _ in range(2)] == [0, 0]


PAIRS = """
import sys, ray, lmrl
from lmrl import LMLearner
from lmrl.learners import OPO
from lmrl.sampling.runner import LMEnvRunner
from tests.support.algorithms import automatic

class Runner(LMEnvRunner):  # The GPUs are only Ray's, so both compute on the CPU.
    def _start(self, config):
        super()._start(config.with_layout(gpus_per_runner=0, engine_shares_device=False))

class Learner(OPO.config_class.default_learner):
    def build(self):
        self.config = self.config.with_layout(gpus_per_learner=0, engine_shares_device=False)
        super().build()

from ray.train.torch import TorchConfig
import ray.rllib.core.learner.learner_group as module
module._get_backend_config = lambda _: TorchConfig(backend="gloo")
lmrl.init(num_gpus=4)
config = automatic(sys.argv[1], num_env_runners=2, env_runner_cls=Runner)
algorithm = config.learners(num_learners=2, colocated=True, learner_class=Learner).build_algo()
where = lambda _: int(ray.get_gpu_ids()[0])
learners = [result.get() for result in algorithm.learner_group.foreach_learner(where)]
runners = algorithm.env_runner_group.foreach_env_runner(where, local_env_runner=False)
print("paired", sorted(runners) == sorted(learners) and len(set(runners)) == 2)
algorithm.stop()
"""


@pytest.mark.slow
def test_each_logical_gpu_gets_one_runner_and_one_learner(model):
    from tests.conftest import ROOT

    output = finish(start(ROOT, PAIRS, model, command=[sys.executable, "-c"], PYTHONPATH=str(ROOT)))
    assert "paired True" in output
