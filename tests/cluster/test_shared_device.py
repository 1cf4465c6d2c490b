"""An engine that takes turns with a learner, with the CPU standing in for their GPU."""

import pytest

from lmrl.errors import RunError
from tests import tiny
from tests.support.algorithms import SharingConfig

pytestmark = pytest.mark.vllm


def forget_weights(runner):
    """Sleep mode frees nothing on a CPU, so the weights are overwritten as a GPU would lose them."""
    runner.sampler.engine._llm.apply_model(lambda model: model.model.embed_tokens.weight.data.zero_().numel())


@pytest.mark.parametrize("runners", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_sleeping_engine_gets_its_weights_back_before_it_samples(build, model, runners):
    config = tiny.config(model, SharingConfig).env_runners(engine="vllm", num_env_runners=runners)
    algorithm = build(config.evaluation(sets={"few": {"env_config": {"size": 3}, "samples": 4}}))
    awake = algorithm.evaluate()
    algorithm.sample_batch()
    algorithm.runners.call("apply", forget_weights)
    assert algorithm.evaluate()["few"]["reward_mean"] == awake["few"]["reward_mean"] > 0
    assert algorithm.runners.call("apply", lambda runner: runner.sampler.engine._asleep) == [True]
    algorithm.runners.call("apply", forget_weights)
    assert algorithm.learners.update(algorithm.sample_batch())["logprob_gap"] < 1e-3
    if runners:  # Asked directly, a remote runner cannot reach the learner.
        with pytest.raises(RunError, match="gave up its weights"):
            algorithm.runners.call("sample")
