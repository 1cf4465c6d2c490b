"""Programs written against a release keep working, and what they stored still opens."""

import ast
import importlib
import pickle
import shutil
import sys

import pytest
import safetensors.torch
import torch

import lmrl
from lmrl.compat.moved import MOVED
from lmrl.files import jsonl
from tests import releases
from tests.processes import finish, start, write_recipe

USER_CODE = """
import lmrl
from lmrl.learning.learner import LMLearner
from lmrl.sampling.groups import Request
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
        self.learner_config_dict = {"names a module that has moved": Request}


class Median(LMAlgorithm):
    config_class = MedianConfig
"""


@pytest.fixture(scope="module", params=releases.RELEASES)
def release(request, tmp_path_factory):
    return releases.unpack(request.param, tmp_path_factory.mktemp("release"))


def test_a_pickle_may_name_a_class_in_a_module_that_had_an_underscore(tmp_path):
    last = releases.unpack("b56a7c7", tmp_path)
    files = [file for file in last.glob("lmrl/**/_[a-z]*.py") if file.parent.name != "compat"]
    assert len(files) > 50
    for file in files:
        module = ".".join(file.relative_to(last).with_suffix("").parts)
        for node in ast.parse(file.read_text()).body:
            if isinstance(node, ast.ClassDef) and node.name[0] != "_":
                assert isinstance(pickle.loads(f"c{module}\n{node.name}\n.".encode()), type)


def test_a_moved_module_is_the_same_object_under_both_names():
    for old, new in MOVED.items():
        if ":" not in old:
            assert importlib.import_module(old) is importlib.import_module(new) is sys.modules[new]
    with pytest.raises(ImportError):
        from lmrl.training.actors import Nothing  # noqa: F401


@pytest.fixture(scope="module")
def old_run(release, tmp_path_factory, model):
    """Four iterations by the release's own code, with a checkpoint after two."""
    folder = tmp_path_factory.mktemp("old")
    (folder / "mine.py").write_text(USER_CODE)
    evaluation = {"evaluation_interval": 2, "sets": {"held_out": {"samples": 2}}}
    settings = {"run": {"iterations": 4, "checkpoint_every": 2}, "resources": {"cpu_threads": 1}}
    write_recipe(folder, model, "mine:Vowels", evaluation=evaluation, **settings)
    finish(start(folder, "train", "recipe.yaml", "algorithm=mine:Median", "--out", "run", PYTHONPATH=str(release)))
    homes = ["lmrl.types", "lmrl.vocabulary", "lmrl.sampling.groups"]
    home = next(name for name in homes if any(release.glob(f"{name.replace('.', '/')}*")))
    assert home.encode() in (folder / "run/checkpoint_000002/class_and_ctor_args.pkl").read_bytes()
    return folder


def weights_in(folder):
    return safetensors.torch.load_file(folder / "model.safetensors")


@pytest.mark.slow
def test_an_old_run_resumes_to_where_the_old_code_got(old_run, tmp_path):
    run = shutil.copytree(old_run / "run", tmp_path / "run")
    shutil.rmtree(run / "checkpoint_000004")
    assert "3 to 4" in finish(start(old_run, "train", "recipe.yaml", "algorithm=mine:Median", "--out", run, "--resume"))
    torch.testing.assert_close(weights_in(run / "model"), weights_in(old_run / "run/model"), atol=1e-4, rtol=0)
    new, old = ([row["reward_mean"] for row in jsonl.read(r / "metrics.jsonl")] for r in (run, old_run / "run"))
    assert new == old


@pytest.mark.slow
def test_an_old_run_restores_exports_and_reports(old_run, cluster, cli, tmp_path):
    for kind in (lmrl.LMAlgorithm, *lmrl.LMAlgorithm.__bases__):
        algorithm = kind.from_checkpoint(str(old_run / "run/checkpoint_000002"))
        result, logged = algorithm.train(), list(jsonl.read(old_run / "run/metrics.jsonl"))[2]
        algorithm.stop()
        assert type(algorithm).__name__ == "Median"
        assert result["grad_norm"] == pytest.approx(logged["grad_norm"], rel=1e-4)
    shutil.copytree(old_run / "run/model", tmp_path / "exported")
    cli("export", old_run / "run", "--out", "exported", "--overwrite")
    torch.testing.assert_close(weights_in(tmp_path / "exported"), weights_in(old_run / "run/model"), atol=0, rtol=0)
    cli("report", old_run / "run", "--out", "report.html")
    assert "held_out, iteration 4" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_an_old_probe_reports(release, old_run, cli, tmp_path):
    words = ["probe", "recipe.yaml", "--groups", 2, "--out", tmp_path / "probe"]
    finish(start(old_run, *words, PYTHONPATH=str(release)))
    cli("report", "probe", "--out", "report.html")
    assert "length (OPO)" in (tmp_path / "report.html").read_text()
