import pytest
import torch
from ray import cloudpickle
from ray.exceptions import RayTaskError

from lmrl.errors import notes_of
from lmrl.learners import OPOLearner
from lmrl.planning.savings import advice
from lmrl.runs.failures import explain
from tests import tiny


class Exhausted(OPOLearner):
    def token_loss(self, tokens):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")


@pytest.mark.parametrize("learners", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_the_error_names_the_phase_and_settings_that_are_not_yet_in_force(build, model, learners):
    config = tiny.config(model).training(activation_checkpointing=True)
    with pytest.raises(torch.OutOfMemoryError) as raised:
        build(config.learners(num_learners=learners, learner_class=Exhausted)).train()
    from_the_trial = cloudpickle.loads(cloudpickle.dumps(RayTaskError("train", "", raised.value)))
    for notes in (notes_of(raised.value), notes_of(explain(from_the_trial))):
        assert "during learning" in notes and "learners.offload=true" in notes and "checkpointing" not in notes


def test_the_advice_for_sampling_is_about_the_engine(model):
    text = advice("sample", tiny.config(model).training(overlap=False))
    assert "during sampling" in text and "max_concurrent_responses" in text and "micro_batch_tokens" not in text
