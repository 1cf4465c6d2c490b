"""Every figure records where it came from, and is reused or compared only where that agrees."""

import json
import os
import shutil

import pytest
import safetensors.torch
from transformers import AutoModelForSequenceClassification

from lmrl.files import jsonl
from tests import tiny

ROWS = [{"problem": f"{n}+1?", "answer": (n + 1) % 10} for n in range(8)]


@pytest.fixture
def evaluate(cli, tmp_path, model):
    jsonl.replace(tmp_path / "sums.jsonl", ROWS)

    def evaluate(*words, model=model, status=0):
        data = [] if "--data" in words else ["--data", "sums.jsonl"]
        sampling = ["--engine", "transformers", "--max-response-tokens", 6]
        return cli("eval", "--model", model, *data, *sampling, *words, status=status)

    return evaluate


def test_a_hub_models_branch_that_has_moved_is_sampled_anew(evaluate, cli, tmp_path, model, monkeypatch):
    repository = tmp_path / "hub/models--org--mine"
    shutil.copytree(model, repository / "snapshots" / ("a" * 40))
    tiny.save(repository / "snapshots" / ("b" * 40), seed=1)
    (repository / "refs").mkdir()
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "hub"))
    (repository / "refs/main").write_text("a" * 40)
    evaluate("--out", "out", model="org/mine")
    assert "Sampling" in evaluate(model="org/mine").err and "Sampling" not in evaluate(model="org/mine").err
    (repository / "refs/main").write_text("b" * 40)
    assert "the weights" in evaluate("--out", "out", model="org/mine", status=2).err
    moved = evaluate("--json", model="org/mine")
    evaluate(model=model)
    rows = cli("compare", *sorted(tmp_path.glob("runs/eval/*"), key=os.path.getmtime)[1:], "--format", "csv").out
    assert [line.partition(",")[0] for line in rows.splitlines()] == ["model", "mine", os.path.basename(model)]
    assert "Sampling" in moved.err and moved.json()["models"]["org/mine"]["sums"]["origin"]["weights"] == "b" * 40


def test_a_reward_model_whose_weights_have_changed_grades_again(evaluate, tmp_path, model):
    AutoModelForSequenceClassification.from_pretrained(model, num_labels=1).save_pretrained(tmp_path / "scorer")
    tiny.tokenizer().save_pretrained(tmp_path / "scorer")
    command = ["--env", "lmrl/Dataset-v0", "--set", "reward=./scorer", "--json"]
    before = evaluate(*command).json()["reward_mean"]
    file = tmp_path / "scorer/model.safetensors"
    stamp = file.stat().st_mtime_ns
    weights = {name: tensor.clone() for name, tensor in safetensors.torch.load_file(file).items()}
    weights["score.weight"] *= 2
    safetensors.torch.save_file(weights, file, {"format": "pt"})
    os.utime(file, ns=(stamp, stamp))
    after = evaluate(*command)
    assert "Sampling" not in after.err and after.json()["reward_mean"] == pytest.approx(2 * before) and before


def test_a_prompt_that_is_too_long_is_refused_with_the_limit_that_would_do(evaluate, tmp_path):
    jsonl.replace(tmp_path / "long.jsonl", [*ROWS, {"problem": "x" * 60, "answer": 1}])
    words = ["--data", "long.jsonl", "--set", "instruction=''", "--json", "--max-prompt-tokens"]
    error = evaluate(*words, 40, status=2).err
    needed = int(error.split(" or more")[0].split()[-1])
    assert "Sampling" not in error and "or more" in evaluate(*words, needed - 1, status=2).err
    assert evaluate(*words, needed).json()["problems"] == 9


def test_a_table_refuses_other_problems_other_sampling_and_half_an_evaluation(evaluate, cli, tmp_path):
    jsonl.replace(tmp_path / "other/sums.jsonl", [row | {"problem": f"So, {row['problem']}"} for row in ROWS])
    evaluate("--out", "a")
    evaluate("--out", "other_data", "--data", "other/sums.jsonl")
    evaluate("--out", "greedy", "--temperature", 0)
    evaluate("--out", "prompted", "--set", "instruction=Quickly.")
    assert "differ in the problems" in cli("compare", "a", "other_data", "--format", "latex", status=2).err
    assert "temperature (0.6 and 0.0)" in cli("compare", "a", "greedy", "--format", "csv", status=2).err
    assert "Besides the model, the evaluations differ in temperature" in cli("compare", "a", "greedy").out
    assert "differ in the prompts" in cli("compare", "a", "prompted", "--format", "latex").out

    shutil.copytree(tmp_path / "a", tmp_path / "half")
    assert "Besides" not in cli("compare", "a", "half").out
    (file,) = tmp_path.glob("half/*/sums.jsonl")
    jsonl.replace(file, list(jsonl.read(file))[:2])
    for words in (["a", "half"], ["half", "--format", "csv"], [file, "a", "--format", "csv"]):
        assert "only 2 of its 8 problems" in cli("compare", *words, status=2).err


def test_a_folder_takes_no_second_model_and_a_limit_may_change(evaluate, cli, tmp_path):
    evaluate("--out", "out", "--limit", 3)
    assert "after 3 of 8" in evaluate("--out", "out").err
    assert "Sampling" not in evaluate("--out", "out", "--limit", 2).err
    assert cli("compare", "out", "out", "--json").json()["problems"] == 2
    assert "another model" in evaluate("--out", "out", model=tiny.save(tmp_path / "second"), status=2).err


def test_evaluations_without_a_record_are_compared_by_their_problems(cli, tmp_path):
    for name, numbers in {"a": range(8), "same": range(8), "half": range(2), "other": range(8, 16)}.items():
        records = [{"problem": str(n), "responses": ["x"], "rewards": [1]} for n in numbers]
        jsonl.replace(tmp_path / f"{name}.jsonl", records)
    assert "100.00" in cli("compare", "a.jsonl", "same.jsonl", "--format", "csv").out
    assert "2 of the 8 problems" in cli("compare", "a.jsonl", "half.jsonl", "--format", "csv", status=2).err
    assert "8 of the 16 problems" in cli("compare", "a.jsonl", "other.jsonl", "--format", "csv", status=2).err


@pytest.mark.parametrize("depth", [101, 900, 100_000])
def test_deep_json_is_refused_with_its_limit(cli, tmp_path, depth):
    row = json.dumps({"iteration": 1, "problem": "?", "responses": ["x"], "rewards": [1], "deep": None})
    (tmp_path / "run").mkdir()
    (tmp_path / "run/metrics.jsonl").write_text(row.replace("null", "[" * depth + "]" * depth) + "\n")
    for words in (["compare", "run/metrics.jsonl", "run/metrics.jsonl"], ["report", "run", "--out", "a.html"]):
        assert "limit of 100 levels" in cli(*words, status=2).err
