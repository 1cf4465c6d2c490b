"""The builders as an editor, `help` and an RLlib user see them."""

import inspect
import pydoc

import pytest
from ray import cloudpickle
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.utils.from_config import NotProvided

from lmrl import UserError
from lmrl.config.settings import POSITIVE, setting
from lmrl.learners import DAPOConfig, OPOConfig
from scripts.write_settings import PAGE, page_text
from scripts.write_stubs import STUB, stub_text
from tests import reference, tiny


class MarginConfig(OPOConfig):
    margin: float = setting("training", 0.1, POSITIVE)
    """How far above the baseline a reward must be."""

    def env_runners(self, *, flavour=NotProvided, **kwargs):  # As RLlib's own configs add a setting.
        if flavour is not NotProvided:
            self.flavour = flavour
        return super().env_runners(**kwargs)


@pytest.mark.parametrize("kind", [OPOConfig, DAPOConfig])
def test_each_builder_has_an_annotated_and_described_argument_for_each_setting(kind):
    for section, keys in kind.sections().items():
        method = getattr(kind(), section)
        *named, others = inspect.signature(method).parameters.values()
        assert {parameter.name for parameter in named} == set(keys) and others.kind is others.VAR_KEYWORD
        for parameter in named:
            assert parameter.annotation is not parameter.empty
            assert f"    {parameter.name}: " in method.__doc__ and f"{parameter.name}:  Default" not in method.__doc__


def test_help_describes_lmrls_settings_with_the_algorithms_own_defaults():
    text = " ".join(pydoc.plain(pydoc.render_doc(DAPOConfig().training)).split())
    assert "prompts_per_batch: The number of prompts in each iteration" in text and "gamma" not in text
    assert "the same for both bounds. Default: 0.28." in text
    assert "kl_coeff" in text and "kl_coeff" not in OPOConfig.training.__doc__


def test_a_users_own_settings_work_and_are_described():
    config = MarginConfig().training(margin=0.3, lr=1e-4).env_runners(flavour="mild", group_size=3)
    config = cloudpickle.loads(cloudpickle.dumps(config))
    assert (config.margin, config.lr, config.flavour, config.group_size) == (0.3, 1e-4, "mild", 3)
    assert inspect.signature(config.training).parameters["margin"].annotation is float
    assert "margin: How far above the baseline" in config.training.__doc__


def test_the_stub_for_editors_is_up_to_date():
    assert STUB.read_text(encoding="utf-8") == stub_text(), "run `make generated`"


def test_the_page_of_settings_is_up_to_date():
    assert PAGE.read_text(encoding="utf-8") == page_text(), "run `make generated`"


@pytest.mark.parametrize(
    ("change", "alternative"),
    [
        (lambda c: c.rl_module(model_config={"fcnet_hiddens": [8]}), "language_model"),
        (lambda c: c.multi_agent(policies={"a", "b"}), "one model"),
        (lambda c: c.offline_data(input_="rows"), "lmrl sft"),
        (lambda c: c.framework("tf2"), "help"),
        (lambda c: c.api_stack(enable_rl_module_and_learner=False), "would ignore"),
        (lambda c: c.checkpointing(export_native_model_files=True), "would ignore"),
        (lambda c: c.experimental(_use_msgpack_checkpoints=True), "help"),
        (lambda c: c.python_environment(extra_python_environs_for_worker={"A": "1"}), "help"),
    ],
)
def test_rllibs_other_builders_are_refused_with_an_alternative(change, alternative):
    with pytest.raises(UserError, match=alternative):
        change(tiny.config("some/model")).validate()


def is_removed_from_rllib(name, member):
    """RLlib itself raises for these, and names what has replaced them."""
    if isinstance(member, property):
        return "deprecation" in member.fget.__code__.co_filename
    return name in ("rollouts", "exploration", "get_marl_module_spec")


def test_every_method_of_rllibs_config_that_takes_no_argument_works(model):
    config, called = tiny.config(model), []
    config.validate()
    for name, member in vars(AlgorithmConfig).items():
        if name.startswith("_") or name in ("build", "build_algo") or is_removed_from_rllib(name, member):
            continue
        found = getattr(config.copy(), name)
        if inspect.ismethod(found):
            parameters = inspect.signature(found).parameters.values()
            if all(each.default is not each.empty or each.kind is each.VAR_KEYWORD for each in parameters):
                found()
                called.append(name)
    assert {"to_dict", "serialize", "build_learner_group", "get_rl_module_spec", "framework"} <= set(called)
    assert config.total_train_batch_size == 16
    assert OPOConfig.from_dict(config.to_dict()).as_sections() == config.as_sections()
    assert config.build_learner().update(reference.random_groups())["optimizer_steps"] == 1
