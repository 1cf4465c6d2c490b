"""An unknown setting is answered with what the user probably meant."""

import pytest

from lmrl import UserError
from lmrl.config.other_names import OUR_NAME
from lmrl.config.recipe import RunSettings, load_recipe
from lmrl.learners import DistillConfig, GRPOConfig


@pytest.mark.parametrize(
    ("override", "hint"),
    [
        ("env_runners.max_new_tokens=8", "set env_runners.max_response_tokens"),
        ("training.num_generations=8", "set env_runners.group_size"),
        ("training.max_steps=8", "set run.iterations"),
        ("run.save_steps=8", "set run.checkpoint_every"),
        ("training.iterations=8", "belongs to run"),
        ("training.group_size=8", "belongs to env_runners"),
        ("training.group_sise=8", "'group_size' in env_runners"),
        ("training.kl_coeff=0.1", "OPO has no KL term. .*GRPO"),
        ("training.beta=0.1", "OPO has no KL term. training.kl_coeff is a setting of .*GRPO"),
        ("learning_rate=0.1", "set training.lr"),
        ("actor_rollout_ref.rollout.n=8", "set env_runners.group_size"),
        ("trainign.lr=0.1", "Did you mean 'training'"),
        ("training.gradient_noise=1", "Known: "),
    ],
)
def test_hints(override, hint):
    with pytest.raises(UserError, match=hint):
        load_recipe("sums", [override])


def test_an_algorithm_that_has_the_setting_names_it():
    with pytest.raises(UserError, match=r"set training\.kl_coeff"):
        GRPOConfig().training(beta=0.1)


def test_every_hint_names_a_real_setting():
    sections = GRPOConfig.sections() | {"run": RunSettings.__dataclass_fields__}
    sections["training"] |= DistillConfig.sections()["training"]
    for name in set(OUR_NAME.values()) - {"algorithm"}:
        section, key, *_ = name.split(".")
        assert key in sections[section], name


def test_all_unknown_settings_are_named_at_once():
    with pytest.raises(UserError, match=r"(?s)group_size.*max_response_tokens.*training\.lr"):
        load_recipe("sums", ["env_runners.num_generations=2", "env_runners.max_tokens=2", "training.learning_rate=1"])
