"""Runs the code of the manual and the examples, with a tiny model in place of those from the hub."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pyarrow.parquet
import pytest
from transformers import AutoModelForSequenceClassification

from lmrl.config import yaml_text
from lmrl.config.recipe import load_recipe
from lmrl.files import jsonl
from tests import tiny
from tests.conftest import ROOT
from tests.processes import finish, start

EXAMPLES = sorted(ROOT.glob("examples/*.py"))
BLOCK = re.compile(r"^```(python|yaml|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)
CANNOT_RUN = re.compile(
    r"^<!-- needs (?:a GPU|a service|a clone|a vision model) -->\n```.*?^```", re.DOTALL | re.MULTILINE
)
PAGES = sorted(page for page in ROOT.glob("docs/*.md") if page.stem != "tutorial")
SHORTER = {
    "iterations: 20, checkpoint_every: 10": "iterations: 2",
    "evaluation_interval: 10": "evaluation_interval: 2",
    "{group_size: 8, temperature: 0.6,": "{engine: transformers, group_size: 4,",
    "lmrl eval ": "lmrl eval --engine transformers ",
    "--seeds 5": "--seeds 1",
    "cat learners": f"cat {ROOT}/learners",
    " lmrl/training": f" {ROOT}/lmrl/training",
}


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
    assert re.search("Flagged: .*every number.*gold denied", flawed)
    assert "None of the responses that were tried pays" in mended and "The gold earns nothing" in mended
    assert len(list(jsonl.read(tmp_path / "runs/times/metrics.jsonl"))) == 12 and "right when finished" in compared
    assert "lr 2e-06: accuracy" in searched and "lr 2e-05: accuracy" in searched
    assert (tmp_path / "report.html").exists() and (tmp_path / "times-model/model.safetensors").exists()


def blocks_of(page, model):
    text = with_model(CANNOT_RUN.sub("", page.read_text()), model)
    for long, short in (SHORTER | {"distilbert/distilbert-base-uncased-finetuned-sst-2-english": "classifier"}).items():
        text = text.replace(long, short)
    return BLOCK.findall(text)


@pytest.fixture(scope="module")
def project(tmp_path_factory, model):
    """The files that the pages take a reader to have, and one finished run."""
    folder = tmp_path_factory.mktemp("project")
    rows = [{"problem": f"What is {n} + 1?", "answer": n + 1} for n in range(8)]
    jsonl.replace(folder / "train.jsonl", rows)
    jsonl.replace(folder / "test.jsonl", rows[:3])
    jsonl.replace(folder / "responses.jsonl", [row | {"response": "It is 2."} for row in rows])
    jsonl.replace(folder / "tasks.jsonl", [{"text": "Add.", "test_list": ["assert add(1, 2) == 3"]}])
    chats = [{"prompt": [{"role": "user", "content": "1 + 1?"}], "solution": "$2$"}]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(chats), folder / "chats.parquet")
    labels = {"id2label": {0: "NEGATIVE", 1: "POSITIVE"}}
    AutoModelForSequenceClassification.from_pretrained(model, **labels).save_pretrained(folder / "classifier")
    tiny.tokenizer().save_pretrained(folder / "classifier")
    (folder / "my.yaml").write_text(blocks_of(ROOT / "docs/configuration.md", model)[0][1])
    finish(start(folder, "train", "my.yaml", "--out", "runs/mine"))
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_every_block_of_a_page_runs(page, project, model, tmp_path, cli, run_script, build):
    """A YAML block is laid over `my.yaml`, and trained for an iteration."""
    shutil.copytree(project, tmp_path, dirs_exist_ok=True)
    for language, code in blocks_of(page, model):
        if named := re.match(r"# (\w+\.\w+)\n", code):
            (tmp_path / named[1]).write_text(code)
        if language == "python":
            run_script(code)
        elif language == "sh":
            for line in code.splitlines():
                program, *words = shlex.split(line, comments=True)
                cli(*words) if program == "lmrl" else subprocess.run([program, *words], check=True)
        elif "Code-v0" not in code or shutil.which("bwrap") or os.environ.get("LMRL_REQUIRE_SANDBOX"):
            recipe = yaml_text.parse(Path("my.yaml").read_text(), "my.yaml") | {"evaluation": {}}
            for name, section in yaml_text.parse(code, page.name).items():
                recipe[name] = section if name in ("algorithm", "environment") else recipe.get(name, {}) | section
            Path("block.yaml").write_text(yaml_text.dump(recipe))
            assert build(load_recipe("block.yaml").config).train()["responses"] > 0


def test_the_manual_stays_short():
    pages = [page for page in ROOT.glob("docs/*.md") if page.stem not in ("api", "settings")]
    assert len(pages) <= 16 and sum(len(page.read_text().split()) for page in pages) <= 20_000


@pytest.mark.slow
def test_the_site_builds_with_no_broken_link(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path], cwd=ROOT, check=True)
    assert "A single-step text environment" in (tmp_path / "api/index.html").read_text()


def test_the_readme_and_the_index_link_to_what_exists():
    for page in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("[be]*/README.md")):
        targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
        assert targets and [target for target in targets if not (page.parent / target).exists()] == []
    index = (ROOT / "docs/index.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"({page.name})" not in index] == ["index.md"]
