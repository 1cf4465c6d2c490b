"""`lmrl eval --model RUN` grades and prompts as the run did, and runs nobody's code unasked."""

import shutil

import pytest

from lmrl.files import jsonl
from tests import tiny
from tests.processes import write_recipe

REWARD = """
import pathlib, time
pathlib.Path("imported").touch()

def quarter(problem, response):
    while pathlib.Path("hang").exists():
        time.sleep(0.05)
    return 0.25
"""
TEMPLATE = "{{ mood | default('') }}" + tiny.TEMPLATE
SAMPLING = ["--engine", "transformers", "--max-response-tokens", 4]


def rows(numbers):
    return [{"frage": f"say {n}", "ort": str(n)} for n in numbers]


@pytest.fixture
def run(cli, tmp_path, without_tune):
    jsonl.replace(tmp_path / "train.jsonl", rows(range(6)))
    jsonl.replace(tmp_path / "second.jsonl", rows(range(10, 13)))
    (tmp_path / "own.py").write_text(REWARD)
    settings = {"data": "train.jsonl", "reward": "own.py:quarter", "problem_column": "frage", "instruction": "Go."}
    sections = {
        "environment": {"env_config": settings},
        "language_model": {"chat_template_kwargs": {"mood": "calm"}},
        "fault_tolerance": {"env_timeout_s": 2},
        "run": {"iterations": 1},
    }
    recipe = write_recipe(tmp_path, tiny.save(tmp_path / "base", template=TEMPLATE), "lmrl/Dataset-v0", **sections)
    cli("train", recipe, "--out", "run")
    return tmp_path / "run"


def test_a_run_and_its_models_are_evaluated_in_its_environment(run, cli, tmp_path):
    for model in ("run", "run/model", "run/checkpoint_000001"):
        figures = cli("eval", "--model", model, "--data", "second.jsonl", *SAMPLING, "--json").json()
        ((origin,),) = ([each["origin"] for each in by_set.values()] for by_set in figures["models"].values())
        assert figures["reward_mean"] == 0.25 and not figures["caveats"]
        assert origin["chat_template_kwargs"] == {"mood": "calm"}
    assert "own.py:quarter" in cli("eval", "--model", "run", "--data", "second.jsonl", *SAMPLING, "--out", "after").out
    assert {record["problem"] for record in jsonl.read(next(tmp_path.glob("after/*/second.jsonl")))} == {
        f"say {n}\n\nGo." for n in range(10, 13)
    }
    assert "--env RUN" in cli("eval", "--model", "./base", "--data", "second.jsonl", status=2).err
    cli("eval", "--model", "./base", "--env", "run", "--data", "second.jsonl", *SAMPLING, "--out", "before")
    assert cli("compare", "before", "after", "--json").json()["reward_mean"] == [0.25, 0.25]

    math = ["--env", "lmrl/Math-v0", "--problem-column", "frage", "--answer-column", "ort"]
    assert "Grader: lmrl/Math-v0" in cli("eval", "--model", "run", "--data", "second.jsonl", *SAMPLING, *math).out
    table = cli("eval", "--model", "run", "--data", "train.jsonl", *SAMPLING, "--format", "csv").out
    assert "train (training data) pass@1" in table
    (tmp_path / "hang").touch()
    hanging = ["eval", "--model", "run", "--data", "second.jsonl", *SAMPLING, "--seed", 1]
    assert "timed out after 2 s" in cli(*hanging, status=2).err


def test_the_code_that_anothers_run_names_needs_the_callers_trust(run, cli, tmp_path):
    theirs = shutil.copytree(run, tmp_path / "theirs")
    shutil.copy(tmp_path / "own.py", theirs / "evil.py")
    (theirs / "config.yaml").write_text((run / "config.yaml").read_text().replace("own.py", "theirs/evil.py"))
    (tmp_path / "imported").unlink()
    command = ["eval", "--model", "theirs", "--data", "second.jsonl", *SAMPLING]
    assert "--trust-remote-code" in cli(*command, status=2).err
    cli(*command, "--env", "lmrl/Math-v0", "--problem-column", "frage", "--answer-column", "ort")
    assert not (tmp_path / "imported").exists()
    assert cli(*command, "--trust-remote-code", "--json").json()["reward_mean"] == 0.25
    assert (tmp_path / "imported").exists()
