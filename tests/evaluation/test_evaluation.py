import itertools
import json
import random

import numpy as np
import pytest
from nltk.translate.bleu_score import SmoothingFunction, sentence_bleu

from lmrl import UserError
from lmrl.evaluation.accuracy import interval, majority_vote, pass_at_k
from lmrl.evaluation.diversity import rep_5, self_bleu
from lmrl.files import jsonl


def test_pass_at_k_is_the_mean_over_all_subsets():
    for samples, right, k in itertools.product(range(1, 8), repeat=3):
        if max(right, k) <= samples:
            subsets = itertools.combinations(range(samples), k)
            assert pass_at_k(samples, right, k) == pytest.approx(np.mean([min(subset) < right for subset in subsets]))
    assert pass_at_k(4, 1, 4) == 1
    with pytest.raises(UserError, match="at least 5 samples"):
        pass_at_k(4, 1, 5)


@pytest.mark.parametrize(("shape", "samples"), [((1, 1), 16), ((0.3, 0.6), 8), ((1, 6), 1)])
def test_intervals_cover_the_true_accuracy(shape, samples):
    rng = np.random.default_rng(0)
    intervals = [interval(rng.binomial(samples, rng.beta(*shape, 30)) / samples) for _ in range(1000)]
    assert 0.92 < np.mean([low <= shape[0] / sum(shape) <= high for low, high in intervals]) < 0.98
    assert interval([0] * 30) == pytest.approx([0, 0.1135], abs=1e-4)


def test_majority_vote():
    assert majority_vote(["a", "a", "b", None, None, None], [True, True] + [False] * 4) == 1
    assert majority_vote(["a", "b"], [True, False]) == 0.5
    assert majority_vote([None], [False]) == 0


def test_rep_5():
    assert rep_5("a b c d e a b c d e") == pytest.approx(1 / 6)
    assert rep_5("a b c d") is None


@pytest.mark.parametrize("seed", range(30))
def test_self_bleu_equals_nltk(seed):
    rng = random.Random(seed)
    texts = [rng.choices("abcdefg"[: rng.randint(2, 7)], k=rng.randint(0, 25)) for _ in range(rng.randint(2, 6))]
    smooth = SmoothingFunction().method1
    scores = [
        sentence_bleu(texts[:n] + texts[n + 1 :], text, smoothing_function=smooth) for n, text in enumerate(texts)
    ]
    assert self_bleu([" ".join(text) for text in texts]) == pytest.approx(np.mean(scores))


def test_score_counts_a_problem_once(cli, tmp_path):
    rows = [{"problem": "a", "answer": 1, "responses": ["1", "2", "2", "3"]}] * 32
    jsonl.replace(tmp_path / "lists.jsonl", rows)
    jsonl.replace(tmp_path / "rows.jsonl", [{"problem": "a", "answer": 1, "response": text} for text in "1223"])
    for name in ("lists.jsonl", "rows.jsonl"):
        result = cli("score", name, "--json")
        figures = result.json()
        assert [figures[key] for key in ("problems", "samples", "pass@1", "pass@4", "majority")] == [1, 4, 0.25, 1, 0]
        assert figures["rep_5"] is None and "repeating" in result.err
    assert "at least 8 samples" in cli("score", "rows.jsonl", "--k", 8, status=2).err


@pytest.fixture
def sampling(tmp_path, model):
    """A random model's first digit is right now and then. It must stop there, since one that is cut off is wrong."""
    jsonl.replace(tmp_path / "sums.jsonl", [{"problem": f"{n}+1?", "answer": (n + 1) % 10} for n in range(24)])
    options = [
        "--model",
        model,
        "--engine",
        "transformers",
        "--max-response-tokens",
        12,
        "--temperature",
        1,
        "--samples",
        8,
    ]
    return options + [word for digit in range(10) for word in ("--stop", digit)]


@pytest.mark.slow
def test_an_interrupted_evaluation_goes_on_and_can_be_scored_again(cli, tmp_path, sampling):
    command = ["eval", *sampling, "--data", "sums.jsonl", "--precision", "float32", "--out", "out", "--json"]
    whole = cli(*command).json()
    (path,) = tmp_path.glob("out/*/sums.jsonl")
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:10]) + lines[10][:50])
    resumed = cli(*command)
    assert "after 10 of 24" in resumed.err and resumed.json() == whole
    assert 0 < whole["pass@1"] < whole["pass@8"]
    assert cli("score", path, "--json").json()["pass@1"] == whole["pass@1"]
    assert "seed (0 and 1)" in cli(*command, "--seed", 1, status=2).err


def test_a_summary_does_not_depend_on_the_order_in_which_problems_finished(cli, tmp_path, sampling):
    command = ["eval", *sampling, "--data", "sums.jsonl", "--out", "out", "--json"]
    printed = cli(*command).out
    (path,) = tmp_path.glob("out/*/sums.jsonl")
    records = list(jsonl.read(path))
    for seed in range(4):
        random.Random(seed).shuffle(records)
        jsonl.replace(path, records)
        assert cli(*command).out == printed


def test_filter_keeps_what_is_sometimes_solved_and_its_output_reads_back(cli, tmp_path, sampling):
    jsonl.replace(tmp_path / "seen.jsonl", [{"question": f"{n} + 1?"} for n in range(8)])
    command = ["data", "filter", "sums.jsonl", *sampling, "--exclude", "seen.jsonl", "--out", "kept.jsonl"]
    assert "8 excluded" in cli(*command).out
    kept = list(jsonl.read(tmp_path / "kept.jsonl"))
    rates = {r["position"]: np.mean(r["rewards"]) for r in jsonl.read(tmp_path / ".kept.responses.jsonl")}
    assert sorted(rates) == list(range(8, 24)) and 0 < len(kept) < 16
    assert {row["problem"]: row["pass_rate"] for row in kept} == {f"{n}+1?": r for n, r in rates.items() if 0 < r < 1}
    assert "Sampling" not in cli(*command).err
    shown = [json.loads(line) for line in cli("data", "show", "kept.jsonl").out.splitlines()]
    assert [(row["problem"], row["answers"]) for row in shown] == [(row["problem"], row["answers"]) for row in kept]
    assert "exists" in cli(*command[:-1], "seen.jsonl", status=2).err
