"""vLLM's own code runs when the patch is wrong, turned off, or written for another release."""

import pytest
import torch

from lmrl import UserError
from lmrl.config.tasks import Task
from lmrl.patches import switch, vllm_cpu
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.engines.base import EngineSettings
from lmrl.sampling.sampler import Sampler
from lmrl.types import Request
from tests import reference, tiny


@pytest.mark.vllm
@pytest.mark.skipif(torch.cuda.is_available(), reason="only vLLM's CPU worker is patched")
@pytest.mark.parametrize("fault", [None, "wrong", "setting", "release"])
@pytest.mark.slow
def test_the_patch_is_on_only_where_it_is_right(model, monkeypatch, caplog, fault):
    if fault == "wrong":
        attend = vllm_cpu._SharedRows._attend
        monkeypatch.setattr(vllm_cpu._SharedRows, "_attend", lambda *arguments: attend(*arguments) * 1.1)
    if fault == "release":
        monkeypatch.setattr(switch, "_release_of", lambda library: "99.0")
    settings = EngineSettings("vllm", model, "float32", "cpu", patches=fault != "setting")
    sampler = Sampler(settings, [RewardRunner(Task("t", tiny.Vowels, {}, 4, 0.7, 1.0, 8, seed=0))])
    (is_patched,) = sampler.engine._llm.apply_model(lambda model: "forward" in vars(model))
    (group,) = sampler.sample([Request("t", 0)])
    sampler.close()
    assert is_patched == (fault is None) and ("failed its self-check" in caplog.text) == (fault == "wrong")
    for episode in group.episodes:
        expected = reference.logprobs(reference.load(model), group.prompt_ids, episode.response_ids, 0.7, 1.0)
        assert episode.logprobs == pytest.approx(expected.tolist(), abs=1e-3)


def test_an_unknown_patch_is_refused(model):
    with pytest.raises(UserError, match="Did you mean 'vllm_shared_rows'"):
        tiny.config(model).debugging(patches=["shared_rows"]).validate()
