"""Runs the code of the tutorial and the examples, with a tiny model in place of those from the hub."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from lmrl.files import jsonl
from tests.conftest import ROOT
from tests.processes import finish, start

EXAMPLES = sorted(ROOT.glob("examples/*.py"))
BLOCK = re.compile(r"^```(python|yaml|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def with_model(text, model):
    return re.sub(r"HuggingFaceTB/SmolLM2-\w+-Instruct", model, text)


@pytest.fixture
def run_script(cluster, model, tmp_path, monkeypatch, capsys):
    """Runs code as a script, but in this process, which saves starting Ray and importing vLLM each time."""
    monkeypatch.chdir(tmp_path)

    def run(code):
        (tmp_path / "script.py").write_text(with_model(code, model))
        runpy.run_path("script.py", run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_runs(example, run_script):
    assert len(re.findall(r"(?:reward|teacher_kl) -?\d", run_script(example.read_text()))) >= 2


@pytest.mark.slow
def test_the_example_in_the_readme_runs(run_script, tmp_path):
    (code,) = (code for language, code in BLOCK.findall((ROOT / "README.md").read_text()) if language == "python")
    run_script(code)
    assert (tmp_path / "trained/model.safetensors").exists()


@pytest.mark.slow
def test_the_tutorial_runs_from_top_to_bottom(model, tmp_path):
    """A block of code names its file in its first line."""
    path, outputs = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", []
    for language, code in BLOCK.findall(with_model((ROOT / "docs/tutorial.md").read_text(), model)):
        if language == "sh":
            outputs.append(finish(start(tmp_path, code, command=["bash", "-ec"], PATH=path)))
        else:
            (tmp_path / code.partition("\n")[0].removeprefix("# ")).write_text(code)
    flawed, mended, _, _, compared, searched, _ = outputs
    assert re.search("Flagged: .*every number.*gold denied", flawed) and "Nothing is flagged." in mended
    assert len(list(jsonl.read(tmp_path / "runs/times/metrics.jsonl"))) == 12 and "right when finished" in compared
    assert "lr 1e-06: accuracy" in searched and "lr 1e-05: accuracy" in searched
    assert (tmp_path / "report.html").exists() and (tmp_path / "times-model/model.safetensors").exists()


@pytest.mark.slow
def test_the_site_builds_with_no_broken_link(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path], cwd=ROOT, check=True)
    assert "A single-step text environment" in (tmp_path / "api/index.html").read_text()


def test_the_readme_and_the_index_link_to_what_exists():
    for page in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "examples/README.md"):
        targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
        assert targets and [target for target in targets if not (page.parent / target).exists()] == []
    index = (ROOT / "docs/index.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"({page.name})" not in index] == ["index.md"]
