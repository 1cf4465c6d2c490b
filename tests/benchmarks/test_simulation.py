"""The simulation, against times that can be worked out by hand."""

import numpy as np
import pytest
import transformers

from benchmarks.simulation import assumptions
from benchmarks.simulation.actors import Clock, Learners, Runner
from benchmarks.simulation.run import LAYOUTS, simulate
from lmrl.config.recipe import load_recipe
from lmrl.learners import OPOConfig
from lmrl.learning.batch import Batch
from lmrl.logprobs import packing
from lmrl.planning import placement
from lmrl.types import Episode, Group, Request


def group_of(lengths, position=0):
    rng = np.random.default_rng(position)
    episodes = [Episode(rng.integers(10**5, size=each), np.zeros(each, np.float32), False, 0) for each in lengths]
    return Group(Request("", position), "", np.arange(10), episodes)


def test_a_runner_takes_as_long_as_decoding_step_by_step():
    group, engine = group_of([30, 50, 7]), {"parameters": 7e9, "bytes_per_token": 1e8, "cache_tokens": 1000}
    expected = 3 * 10 * 2 * 7e9 / assumptions.FLOPS
    for step in range(50):
        cached = sum(10 + step for length in (30, 50, 7) if step < length)
        expected += assumptions.DECODE_SECONDS + cached * 1e8 / assumptions.MEMORY_BANDWIDTH
    seconds, report = Runner(Clock(), [group], OPOConfig(), engine).work.remote([group.request], 0, None)
    assert seconds == pytest.approx(expected) and report.outcomes[0] is group
    cramped = Runner(Clock(), [group], OPOConfig(), engine | {"cache_tokens": 62})
    assert cramped.work.remote([group.request], 0, None)[0] > seconds


def test_sharded_learners_get_every_response_once_and_hardly_wait():
    groups = [group_of(row // 10, n) for n, row in enumerate(assumptions.response_lengths(32, 16, seed=0))]
    items = Batch(groups, 0).items
    shares = packing.in_lockstep(packing.plan(items, 1024, 8, packed=True))
    assert sorted(item.episode for share in shares for each in share for item in each) == list(range(len(items)))
    learners = Learners(Clock(), OPOConfig().learners(num_learners=8), seconds_per_token=1.0)
    learners.update(groups)
    assert learners.computing / learners.occupied > 0.96


@pytest.mark.parametrize("layout", ["all-recomputed", "overlap"])
def test_a_whole_step_is_the_sum_of_its_phases_unless_they_overlap(tmp_path, layout):
    transformers.Qwen2Config(**assumptions.MODEL | {"num_hidden_layers": 1}).save_pretrained(tmp_path)
    overrides = [f"language_model.path={tmp_path}", "training.prompts_per_batch=16", *LAYOUTS[layout]]
    config = load_recipe("paper1_on_policy", overrides).config
    config = placement.place(config, True, [{"GPU": 8, "CPU": 64}], assumptions.GPU_MEMORY)
    seconds = simulate(config, seconds_per_token=1e-4, seed=0)
    in_turn = seconds["sampling"] + seconds["learning"] + assumptions.TRANSFER_SECONDS
    if layout == "overlap":
        assert seconds["sampling"] < seconds["step"] < in_turn
    else:
        assert seconds["step"] == pytest.approx(in_turn + assumptions.OFFLOAD_SECONDS)
