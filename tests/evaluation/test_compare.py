"""`lmrl compare`."""

import numpy as np
import pytest
from scipy.stats import ttest_rel

from lmrl.evaluation.comparison import paired_interval
from lmrl.files import jsonl

# What a response is like: its reward, whether it was cut off, and the answer that the grader found.
KINDS = {"R": (1, False, "7"), "W": (0, False, "8"), "C": (0, True, "8"), "N": (0, False, None), "L": (1, True, "7")}


def evaluation(path, by_problem):
    records = []
    for problem, kinds in by_problem.items():
        rewards, truncated, answers = zip(*(KINDS[kind] for kind in kinds), strict=True)
        infos = [{"answer": answer} if answer else {} for answer in answers]
        responses = [f"{kind} in {path.stem}" for kind in kinds]
        records.append(
            {"problem": problem, "responses": responses, "rewards": rewards, "truncated": truncated, "infos": infos}
        )
    jsonl.replace(path, records)
    return path


def test_the_figures_equal_a_direct_count_whatever_the_order(cli, tmp_path):
    rng = np.random.default_rng(0)
    old, new = (rng.choice(list("RWCNL"), (40, 4), p=p) for p in ([0.2] * 5, [0.5, 0.3, 0.1, 0.05, 0.05]))
    evaluation(tmp_path / "a.jsonl", {f"p{n}": old[n] for n in range(40)})
    evaluation(tmp_path / "b.jsonl", {f"p{n}": new[n] for n in rng.permutation(40)})
    result = cli("compare", "a.jsonl", "b.jsonl", "--json").json()
    right = [np.isin(side, ["R", "L"]).mean(1) for side in (old, new)]
    finished = [np.isin(side, ["R", "W"]) for side in (old, new)]
    assert result["problems"] == 40 and result["pass@1"] == pytest.approx([each.mean() for each in right])
    assert result["finished"] == pytest.approx([each.mean() for each in finished])
    assert result["right_when_finished"] == pytest.approx(
        [(old[finished[0]] == "R").mean(), (new[finished[1]] == "R").mean()]
    )
    assert result["difference"] == pytest.approx((right[1] - right[0]).mean())
    assert result["interval"] == pytest.approx(ttest_rel(right[1], right[0]).confidence_interval())
    assert (result["problems_gained"], result["problems_lost"]) == (sum(right[1] > right[0]), sum(right[1] < right[0]))


def test_the_interval_covers_the_true_difference_and_never_collapses():
    rng = np.random.default_rng(0)
    chances = rng.uniform(0, 0.9, (1000, 60))
    differences = rng.binomial(2, chances + 0.1) / 2 - rng.binomial(2, chances) / 2
    assert 0.93 < np.mean([low <= 0.1 <= high for low, high in map(paired_interval, differences.tolist())]) < 0.97
    assert paired_interval([0.0] * 30) == [-0.1, 0.1] and paired_interval([1.0]) == [-1, 1]


@pytest.mark.parametrize(("before", "after", "from_finishing"), [("RWCC", "RWRW", 0.25), ("RWWW", "RRWW", 0)])
def test_a_gain_from_finishing_is_told_from_a_gain_in_being_right(cli, tmp_path, before, after, from_finishing):
    files = [evaluation(tmp_path / f"{kinds}.jsonl", dict.fromkeys("abc", kinds)) for kinds in (before, after)]
    result = cli("compare", *files, "--json").json()
    assert (result["difference"], result["difference_from_finishing"]) == (0.25, from_finishing)


def test_a_gain_from_finishing_can_hide_a_loss_in_being_right(cli, tmp_path):
    files = [evaluation(tmp_path / f"{kinds}.jsonl", dict.fromkeys("abc", kinds)) for kinds in ("RCCC", "RRWW")]
    text = cli("compare", *files).out
    assert "changed by +25.0" in text and "Of that, +75.0" in text and "The other -50.0" in text


def test_gained_and_lost_problems_are_shown_as_text(cli, tmp_path):
    evaluation(tmp_path / "a.jsonl", {"up \x1b[2J": "WR", "down": "RR", "same": "RW", "only here": "RR"})
    evaluation(tmp_path / "b.jsonl", {"up \x1b[2J": "RR", "down": "RC", "same": "WR"})
    out = cli("compare", "a.jsonl", "b.jsonl").out
    assert "Gained: 'up \\x1b[2J'\n  before: 'W in a'\n  after:  'R in b'" in out and "\x1b" not in out
    assert "Lost: 'down'\n  before: 'R in a'\n  after:  'C in b'" in out and "same" not in out
    assert "3 problems (1 more" in out and "within chance" in out


def test_runs_and_their_folders_and_files_of_the_least_form(cli, tmp_path):
    for iteration, kinds in {0: "WW", 9: "RR", 10: "RW"}.items():
        for name in ("easy", "hard"):
            evaluation(tmp_path / f"run/evaluation/{name}/{iteration:06d}.jsonl", {name: kinds})
    evaluation(tmp_path / "other/evaluation/hard/000003.jsonl", {"hard": "RR"})
    jsonl.replace(tmp_path / "bare.jsonl", [{"problem": "hard", "responses": ["", "x"], "rewards": [0, 0]}])
    assert {name: each["pass@1"] for name, each in cli("compare", "run", "--json").json()["sets"].items()} == {
        "easy": [0, 0.5],
        "hard": [0, 0.5],
    }
    assert cli("compare", "run/evaluation/easy", "--json").json()["labels"] == ["iteration 0", "iteration 10"]
    assert cli("compare", "run", "other", "--json").json()["pass@1"] == [0.5, 1]
    assert cli("compare", "bare.jsonl", "bare.jsonl", "--json").json()["finished"] == [0.5, 0.5]
    assert "only one evaluation" in cli("compare", "other", status=2).err
    assert "no problem in common" in cli("compare", "run/evaluation/easy", "other", status=2).err
    assert "does not exist" in cli("compare", "run", "nowhere", status=2).err
    assert "holds no evaluation" in cli("compare", "run", ".", status=2).err
    jsonl.replace(tmp_path / "bad.jsonl", [{"problem": "hard", "responses": ["a", "b"], "rewards": [1]}])
    assert "bad.jsonl, row 1" in cli("compare", "bad.jsonl", "other", status=2).err


@pytest.mark.slow
def test_the_folders_of_lmrl_eval(cli, tmp_path, model):
    jsonl.replace(tmp_path / "sums.jsonl", [{"problem": f"{n}+1?", "answer": (n + 1) % 10} for n in range(12)])
    command = ["eval", "--model", model, "--engine", "transformers", "--max-response-tokens", 12, "--temperature", 1]
    command += ["--samples", 8, "--data", "sums.jsonl", "--json"]
    each = [cli(*command, "--seed", seed, "--out", f"seed{seed}").json() for seed in (0, 1)]
    result = cli("compare", "seed0", "seed1", "--json").json()
    assert result["pass@1"] == pytest.approx([figures["pass@1"] for figures in each]) and result["problems"] == 12
    assert all(share <= 1 - f["truncated_share"] for share, f in zip(result["finished"], each, strict=True))
