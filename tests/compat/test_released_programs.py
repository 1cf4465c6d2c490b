"""Programs that use the names of earlier releases give the results that they gave."""

import subprocess
import sys

import pytest
import torch

import lmrl
from lmrl.config.tasks import Task
from lmrl.envs import MixEnv
from tests import reference, tiny


def test_renamed_classes_members_and_arguments_sample_a_group(model):
    from lmrl.models.transport import pack, unpack
    from lmrl.sampling.engine import EngineSettings
    from lmrl.sampling.referee import Referee
    from lmrl.sampling.sampler import Sampler
    from lmrl.vocabulary import Request

    referee = Referee(Task("t", tiny.Vowels, {}, 2, 1.0, 1.0, 4, seed=0))
    sampler = Sampler(EngineSettings("transformers", model, "float32", "cpu"), referees=[referee])
    sampler.load_weights(pieces=[unpack(parcel=pack(piece=tiny.model(seed=1).state_dict()))], version=3)
    (group,) = sampler.sample([Request("t", 0)])
    assert sampler.referees == {"t": referee} and group.episodes[0].weights_version == 3


def test_an_update_that_is_made_from_a_learner_gives_the_gradient(model):
    from lmrl.learning.batch import Batch
    from lmrl.learning.update import Update

    learner, groups = reference.learner_for(tiny.config(model)), reference.random_groups()
    batch = Batch(groups, 0)
    update = Update(learner, batch, learner.advantages(batch.rewards, batch.lengths))
    assert len(list(update.gradients())) == 1 and update.tally.sums[0] == batch.lengths.sum()
    expected = reference.opo_gradient(reference.load(model), groups, 0.8)
    assert reference.relative_error(reference.gradient_in(learner), expected) < 1e-5


def test_functions_that_patched_a_model_leave_its_numbers_as_they_are():
    from lmrl.learning.norms import replace_rms_norms
    from lmrl.learning.products import replace_layers

    patched, ids = tiny.model(), torch.arange(9)[None]
    replace_rms_norms(patched)
    replace_layers(patched)
    torch.testing.assert_close(patched(ids).logits, tiny.model()(ids).logits)


@pytest.mark.parametrize("env", [tiny.Vowels(), MixEnv(envs={"only": {"env": tiny.Vowels}})])
def test_a_text_env_still_answers_what_only_a_runner_asks(env):
    env.limit_rewards(5)
    env.reset(seed=0)
    assert (env.has_one_step, env.counts_positions, env.rewards_groups, env.starts_rewards) == (
        True,
        True,
        False,
        False,
    )
    assert env.part_name(seed=0) == ("only" if isinstance(env, MixEnv) else None)
    assert "has_one_step" not in dir(env) and "has_one_step" not in vars(lmrl.TextEnv)


def test_a_runner_still_heeds_overrides_of_those_members():
    from lmrl.sampling.referee import Referee

    class Overriding(tiny.Vowels):
        posed_answer = "overridden"

        def limit_rewards(self, timeout_s):
            super().limit_rewards(2 * timeout_s)

    referee = Referee(Task("t", Overriding, {}, 2, 1.0, 1.0, 4, seed=0), timeout_s=4)
    referee.pose(0)
    assert referee.posed_answer() == "overridden" and referee.env._reward_timeout_s == 8


def test_modules_that_were_attributes_of_the_package_still_are():
    script = "import lmrl; print(lmrl.vocabulary.Group.__name__, lmrl.problems.text_env.TextEnv is lmrl.TextEnv)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "Group True\n"
