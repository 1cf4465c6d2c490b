"""lmrl outside the checkout. The new environment borrows this one's dependencies, to save installing them."""

import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from lmrl.files import jsonl
from tests.conftest import ROOT
from tests.processes import finish, start

SOURCES = ["pyproject.toml", "README.md", "LICENSE", "lmrl", "envs", "learners", "configs"]


def run(*command, cwd=None):
    return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_copy_is_whole_and_trains(tmp_path, model, origin):
    source, venv = tmp_path / "source", tmp_path / "venv"
    source.mkdir()
    for name in SOURCES:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    if origin == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", source)  # The wheel is built from the sdist.
        (target,) = source.glob("dist/*.whl")
    else:
        for words in (["init"], ["add", "."], ["-c", "user.name=test", "-c", "user.email=test", "commit", "-m", "all"]):
            run("git", *words, cwd=source)
        target = f"git+{source.as_uri()}"
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    (packages,) = venv.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = venv / "bin/python"
    run(python, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--ignore-installed", target)
    shutil.rmtree(source)
    location = run(python, "-c", "import lmrl.envs.data as data; print(data.__file__)", cwd=tmp_path)
    assert Path(location.strip()).is_relative_to(packages) and (packages / "lmrl/report/page.js").exists()
    if origin == "git":  # It holds the same files, so one run is enough.
        assert all((packages / f"lmrl/configs/{name}.yaml").exists() for name in ("word_problems", "sums"))
        return
    small = [f"language_model.path={model}", "env_runners.engine=transformers", "run.iterations=1", "evaluation={}"]
    finish(start(tmp_path, "train", "word_problems", *small, "--out", "run", command=[venv / "bin/lmrl"]))
    assert [row["responses"] for row in jsonl.read(tmp_path / "run/metrics.jsonl")] == [192]
