"""What a checkpoint holds besides tensors: plain data wherever it can, and a learner's own attributes."""

import json
import pickletools
import threading

import numpy as np
import pytest
import torch

import lmrl
from lmrl.config import plain_data
from lmrl.learners import OPO, OPOLearner
from tests import tiny


def test_the_config_is_plain_data_and_no_pickle_names_anything_of_rays(model, build, tmp_path):
    algorithm = build(tiny.config(model))
    algorithm.train()
    algorithm.save_to_path(tmp_path / "saved")
    settings = json.loads((tmp_path / "saved/lmrl_state.json").read_text())["config"]["settings"]
    assert settings["training"]["lr"] == 3e-3 and settings["environment"]["env"] == {"$name": "tests.tiny:Vowels"}
    assert sorted(file.name for file in tmp_path.glob("saved/*.pkl")) == [
        "algorithm_state.pkl",
        "class_and_ctor_args.pkl",
    ]
    for file in tmp_path.glob("saved/*.pkl"):
        texts = [argument for _, argument, _ in pickletools.genops(file.read_bytes()) if isinstance(argument, str)]
        assert [text for text in texts if text.startswith("ray.")] == []


def test_a_class_that_cannot_be_imported_and_the_users_own_attributes_come_back(model, build, tmp_path):
    class Local(lmrl.TextEnv):
        def problems(self):
            return [lmrl.Problem("say a")]

        def reward(self, problem, response):
            return self.config["pay"][1]

    config = tiny.config(model, env=Local).environment(env_config={"pay": {1: 0.25}})
    config.callbacks(on_train_result=lambda result, **_: result.update(called=True)).mine = (1, 2)
    restored = OPO.from_checkpoint(build(config).save_to_path(tmp_path / "saved"))
    result = restored.train()
    restored.stop()
    assert (result["reward_mean"], result["called"], restored.config.mine) == (0.25, True, (1, 2))


@pytest.mark.parametrize(
    "value", [{"a": [1, 2.5, None, "b"]}, {1: "a"}, (1, 2), {"$name": "os:system"}, {"set": {1}}, tiny.Vowels, 2**70]
)
def test_any_value_survives_json(value):
    objects = []
    text = json.dumps(plain_data.encode(value, objects))
    assert plain_data.decode(json.loads(text), objects) == value


class Averaging(OPOLearner):
    needs_only_the_group = False

    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.mean = torch.zeros((), dtype=torch.float64)
        self.lock = threading.Lock()

    def build(self):
        super().build()
        self.counts = np.zeros(2)
        self.same_model = self.policy

    def advantages(self, rewards, lengths):
        advantages = rewards - self.mean
        self.mean = 0.5 * self.mean + 0.5 * rewards.mean()
        self.counts += 1
        self.latest = rewards.tolist()
        return advantages


def test_a_learners_plain_attributes_are_saved_by_default(model, build, tmp_path):
    original = build(tiny.config(model).learners(learner_class=Averaging))
    original.train()
    assert original.learners.call(lambda learner: set(learner.get_state()["attributes"])) == {
        "mean",
        "counts",
        "latest",
    }
    restored = OPO.from_checkpoint(original.save_to_path(tmp_path / "saved"))
    assert restored.train()["grad_norm"] == original.train()["grad_norm"]
    assert restored.learners.call(lambda learner: learner.counts.tolist()) == [2, 2]
    assert restored.learners.call(lambda learner: learner.same_model is learner.policy)
    restored.stop()
