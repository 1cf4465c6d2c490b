import gymnasium
import numpy as np
import pytest
import torch

from lmrl import UserError
from lmrl.env_api.router import take_turns
from tests import tiny
from tests.support.algorithms import weights
from tests.support.environments import Digits, Ranked, audited


@pytest.mark.parametrize("seed", range(5))
def test_each_part_has_its_share_at_every_position_and_misses_no_problem(seed):
    shares = np.random.default_rng(seed).uniform(0.1, 5, seed + 1).tolist()
    counts = [0] * len(shares)
    for position in range(300):
        part, count = take_turns(shares, position)
        assert count == counts[part]
        counts[part] += 1
        assert np.abs(counts - np.array(shares) / sum(shares) * (position + 1)).max() < 1.5


def test_a_mix_has_metrics_for_each_part_and_resumes_exactly(model, build, tmp_path):
    parts = {"vowels": {"env": tiny.Vowels, "weight": 3}, "ranked": {"env": Ranked}}
    config = tiny.config(model, env="lmrl/Mix-v0").environment(env_config={"envs": parts})
    algorithm, resumed = build(config), build(config)
    result = algorithm.train()
    assert (result["env/vowels/share"], result["env/ranked/reward"]) == (0.75, 1.5)
    assert result["reward_mean"] == pytest.approx(0.75 * result["env/vowels/reward"] + 0.25 * 1.5)
    resumed.restore_from_path(algorithm.save_to_path(tmp_path / "saved"))
    assert algorithm.train()["reward_mean"] == resumed.train()["reward_mean"]
    torch.testing.assert_close(weights(algorithm), weights(resumed), rtol=0, atol=0)


def test_errors_and_holes_name_the_part(model, build):
    with pytest.raises(UserError, match="part 'sums'.*'hihg'"):
        gymnasium.make("lmrl/Mix-v0", envs={"sums": {"env": "lmrl/Arithmetic-v0", "env_config": {"hihg": 3}}}).reset()
    parts = {"fine": {"env": tiny.Vowels}, "broken": {"env": Digits, "env_config": {"pay": lambda *_: 1 / 0}}}
    with pytest.raises(UserError, match="part 'broken'.*ZeroDivisionError"):
        build(tiny.config(model, env="lmrl/Mix-v0").environment(env_config={"envs": parts})).train()
    pay = {"sound": lambda gold, text: float(gold == text), "leaky": lambda gold, text: float(gold in text.split())}
    parts = {name: {"env": Digits, "env_config": {"pay": each}} for name, each in pay.items()}
    assert audited("lmrl/Mix-v0", envs=parts)["flagged"] == ["leaky: every number"]
