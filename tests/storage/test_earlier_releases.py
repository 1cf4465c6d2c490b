"""What each release has stored still opens."""

import shutil
import sys

import pytest
import safetensors.torch
import torch

import lmrl
from lmrl.files import jsonl
from tests import releases
from tests.processes import finish, start, write_recipe

USER_CODE = """
import lmrl
from lmrl.learning.learner import LMLearner
from lmrl.training.algorithm import LMAlgorithm


class Vowels(lmrl.TextEnv):
    def problems(self):
        return [lmrl.Problem(f"say {n}") for n in range(7)]

    def reward(self, problem, response):
        return sum(map(response.replace("<unk>", "").count, "aeiou")) / 8


class MedianLearner(LMLearner):
    def advantages(self, rewards, lengths):
        return rewards - rewards.quantile(0.5, dim=1, keepdim=True)


class MedianConfig(lmrl.LMConfig):
    default_learner = MedianLearner

    def __init__(self, algo_class=None):
        super().__init__(algo_class)
        self.learner_config_dict = {"names a class that has moved": lmrl.Problem}


class Median(LMAlgorithm):
    config_class = MedianConfig
"""


@pytest.fixture(scope="module", params=releases.RELEASES)
def release(request, tmp_path_factory):
    return releases.unpack(request.param, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def old_run(release, tmp_path_factory, model):
    """Four iterations by the release's own code, with a checkpoint after two."""
    folder = tmp_path_factory.mktemp("old")
    (folder / "mine.py").write_text(USER_CODE)
    evaluation = {"evaluation_interval": 2, "sets": {"held_out": {"samples": 2}}}
    settings = {"run": {"iterations": 4, "checkpoint_every": 2}, "resources": {"cpu_threads": 1}}
    write_recipe(folder, model, "mine:Vowels", evaluation=evaluation, **settings)
    finish(start(folder, "train", "recipe.yaml", "algorithm=mine:Median", "--out", "run", PYTHONPATH=str(release)))
    return folder


def weights_in(folder):
    return safetensors.torch.load_file(folder / "model.safetensors")


@pytest.mark.slow
def test_an_old_run_resumes_to_where_the_old_code_got(old_run, cli, without_tune, tmp_path):
    run = shutil.copytree(old_run / "run", tmp_path / "run")
    shutil.rmtree(run / "checkpoint_000004")
    assert "3 to 4" in cli("train", old_run / "recipe.yaml", "algorithm=mine:Median", "--out", run, "--resume").err
    torch.testing.assert_close(weights_in(run / "model"), weights_in(old_run / "run/model"), atol=1e-4, rtol=0)
    new, old = ([row["reward_mean"] for row in jsonl.read(r / "metrics.jsonl")] for r in (run, old_run / "run"))
    assert new == old


@pytest.mark.slow
def test_an_old_run_restores_exports_and_reports(old_run, cluster, cli, tmp_path):
    algorithm = lmrl.LMAlgorithm.from_checkpoint(str(old_run / "run/checkpoint_000002"))
    result, logged = algorithm.train(), list(jsonl.read(old_run / "run/metrics.jsonl"))[2]
    algorithm.stop()
    assert type(algorithm).__name__ == "Median"
    assert algorithm.config.learner_config_dict == {"names a class that has moved": lmrl.Problem}
    assert result["grad_norm"] == pytest.approx(logged["grad_norm"], rel=1e-4)
    shutil.copytree(old_run / "run/model", tmp_path / "exported")
    cli("export", old_run / "run", "--out", "exported", "--overwrite")
    torch.testing.assert_close(weights_in(tmp_path / "exported"), weights_in(old_run / "run/model"), atol=0, rtol=0)
    cli("report", old_run / "run", "--out", "report.html")
    assert "held_out, iteration 4" in (tmp_path / "report.html").read_text()


KEY = "an-old-key-0123456789"
STORING = f"""
import sys
from lmrl.cli import main
from lmrl.learners import OPOConfig

config = OPOConfig().environment("lmrl/Reverse-v0", env_config={{"api_key": "{KEY}", "target_token": "cat"}})
config.language_model(sys.argv[1]).env_runners(engine="transformers", max_response_tokens=4)
algorithm = config.training(prompts_per_batch=1).build_algo()
algorithm.save_to_path("saved")
algorithm.stop()
main(sys.argv[2:])
"""


@pytest.mark.slow
def test_the_last_releases_secret_and_evaluation_are_taken_over(model, cluster, cli, tmp_path):
    last = releases.unpack(releases.RELEASES[-1], tmp_path / "release")
    jsonl.replace(tmp_path / "sums.jsonl", [{"problem": f"{n} + 1?", "answer": n + 1} for n in range(4)])
    command = ["eval", "--model", model, "--data", "sums.jsonl", "--engine", "transformers", "--out", "out"]
    command += ["--max-response-tokens", 4]
    finish(start(tmp_path, "-c", STORING, model, *command, command=[sys.executable], PYTHONPATH=str(last)))
    assert cli("compare", "out", "out", "--json").json()["problems"] == 4
    assert "env_config" in cli(*command, "--set", "system_prompt=Be brief.", status=2).err
    assert "Sampling" not in cli(*command).err

    algorithm = lmrl.LMAlgorithm.from_checkpoint(tmp_path / "saved")
    settings = algorithm.env_runner.env.unwrapped.config
    algorithm.save_to_path(tmp_path / "again")
    algorithm.stop()
    assert settings == {"api_key": KEY, "target_token": "cat"}
    assert not [file for file in tmp_path.glob("again/*.*") if KEY.encode() in file.read_bytes()]


NOTEBOOK = """
import sys
import lmrl
from lmrl.learners import OPOConfig


class InANotebook(lmrl.TextEnv):
    def problems(self):
        return [lmrl.Problem(f"say {n}") for n in range(7)]

    def reward(self, problem, response):
        return len(set(response.replace("<unk>", "")))


config = OPOConfig().environment(InANotebook).language_model(sys.argv[1], precision="float32")
config.env_runners(engine="transformers", max_response_tokens=8).training(prompts_per_batch=2, lr=1e-3)
algorithm = config.resources(cpu_threads=1).build_algo()
algorithm.save_to_path("saved")
print("reward", algorithm.train()["reward_mean"])
algorithm.stop()
"""


@pytest.mark.slow
def test_a_notebooks_class_from_the_first_release_finds_the_classes_that_have_moved(model, cluster, tmp_path):
    first = releases.unpack(releases.RELEASES[0], tmp_path / "release")
    output = finish(start(tmp_path, "-c", NOTEBOOK, model, command=[sys.executable], PYTHONPATH=str(first)))
    algorithm = lmrl.LMAlgorithm.from_checkpoint(tmp_path / "saved")
    reward = algorithm.train()["reward_mean"]
    algorithm.stop()
    assert f"reward {reward}" in output


@pytest.mark.slow
def test_an_old_probe_reports(release, old_run, cli, tmp_path):
    words = ["probe", "recipe.yaml", "--groups", 2, "--out", tmp_path / "probe"]
    finish(start(old_run, *words, PYTHONPATH=str(release)))
    cli("report", "probe", "--out", "report.html")
    assert "length (OPO)" in (tmp_path / "report.html").read_text()
