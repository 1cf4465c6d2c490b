"""`lmrl sweep`, the comparison of arms over seeds, and tables for a paper."""

import csv
import io
import re
import shutil
import signal
import subprocess

import numpy as np
import pytest
from matplotlib.axes import Axes
from scipy import stats

from lmrl.config import yaml_text
from lmrl.files import jsonl
from lmrl.report.paper import formatted
from tests.processes import finish, start, wait_until, write_recipe

SCORES = {"OPO": [0.50, 0.56, 0.47, 0.61], "GRPO": [0.52, 0.59, 0.50, 0.63], "RLOO": [0.58, 0.50, 0.49, 0.55]}


def write_run(folder, algorithm, seed, score, iteration=10, more=None):
    folder.mkdir(parents=True)
    config = {"format_version": 1, "algorithm": algorithm, "debugging": {"seed": seed}}
    (folder / "config.yaml").write_text(yaml_text.dump(config))
    jsonl.replace(folder / "metrics.jsonl", [{"iteration": 1, "reward_mean": score}])
    figures = {"set": "held_out", "problems": 9, "pass@1": score, "pass@2": 0.9, "reward_mean": score}
    jsonl.replace(folder / "evaluation.jsonl", [figures | {"iteration": iteration} | (more or {})])


def test_runs_that_were_started_one_by_one_are_compared_over_seeds(cli, tmp_path):
    for number, (algorithm, scores) in enumerate(SCORES.items()):
        for seed, score in enumerate(scores):
            write_run(tmp_path / f"runs/{number}_{3 - seed}", algorithm, seed, score)
    write_run(tmp_path / "runs/2_failed", "RLOO", 4, 0.0, iteration=0)
    result = cli("compare", "runs", "--json").json()
    for arm, (name, scores) in zip(result["arms"], SCORES.items(), strict=True):
        assert (arm["name"], arm["seeds"], arm["pass@1"]) == (name, 4, pytest.approx(np.mean(scores)))
        assert arm["interval"] == pytest.approx(stats.ttest_1samp(scores, 0).confidence_interval())
    for difference in result["differences"]:
        expected = stats.ttest_rel(SCORES[difference["name"]], SCORES["OPO"]).confidence_interval()
        assert difference["interval"] == pytest.approx(expected)
    text = cli("compare", "runs").out
    assert text.index("beyond chance") < text.index("RLOO against OPO") < text.index("within chance")
    assert "a true difference of" in text and "are left out: 2_failed." in text
    header, first, second, _ = csv.reader(io.StringIO(cli("compare", "runs", "--format", "csv").out))
    assert dict(zip(header, first, strict=True)).items() >= {"arm": "OPO", "held_out pass@1": "53.50"}.items()
    paired = stats.ttest_rel(SCORES[second[0]], SCORES["OPO"]).confidence_interval()
    assert header[-3:] == [f"held_out pass@1 difference{end}" for end in ("", " low", " high")]
    expected = 100 * np.array([np.mean(paired), *paired])
    assert first[-3:] == ["", "", ""] and [float(cell) for cell in second[-3:]] == pytest.approx(expected, abs=0.01)
    cli("report", "runs", "--out", "report.html")
    assert "paired by seed" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(("metric", "scale"), [("pass@4", 100), ("majority", 100), ("response_tokens_mean", 1)])
def test_arms_are_compared_by_the_figure_that_the_user_names(cli, tmp_path, metric, scale):
    for algorithm in ("GRPO", "OPO"):
        for seed, value in enumerate(SCORES[algorithm]):
            write_run(tmp_path / f"runs/{algorithm}/{seed}", algorithm, seed, 0.1, more={metric: value})
    *_, second = csv.DictReader(io.StringIO(cli("compare", "runs", "--metric", metric, "--format", "csv").out))
    low, high = stats.ttest_rel(SCORES["OPO"], SCORES["GRPO"]).confidence_interval()
    for column, value in {"": np.mean(SCORES["OPO"]), " difference low": low, " difference high": high}.items():
        assert float(second[f"held_out {metric}{column}"]) == pytest.approx(scale * value, abs=0.006)
    assert f"{metric} [95% interval" in cli("compare", "runs", "--metric", metric).out
    assert metric in cli("compare", "runs", "--metric", "pass@64", status=2).err
    assert "Give a sweep" in cli("compare", "runs/OPO/0", "--metric", metric, status=2).err


def test_the_interval_of_an_accuracy_stays_between_0_and_1(cli, tmp_path):
    for algorithm, scores in {"OPO": [0.28, 0.36], "RLOO": [0.9, 0.98]}.items():
        for seed, score in enumerate(scores):
            write_run(tmp_path / f"runs/{algorithm}_{seed}", algorithm, seed, score)
    low, high = (arm["interval"] for arm in cli("compare", "runs", "--json").json()["arms"])
    assert low == pytest.approx([0, 0.32 + 12.706 * 0.04], abs=1e-4)
    assert high == pytest.approx([0.94 - 12.706 * 0.04, 1], abs=1e-4)


def test_the_reports_table_of_evaluations_shows_no_impossible_accuracy(cli, tmp_path):
    for seed, score in enumerate([0.1, 0.6, 0.9]):
        write_run(tmp_path / f"runs/{seed}", "OPO", seed, score)
    cli("report", "runs", "--out", "report.html")
    assert re.findall(r"53\.3% \[.*?\]", (tmp_path / "report.html").read_text()) == ["53.3% [0.0%, 100.0%]"] * 2


def test_the_plotted_band_of_an_accuracy_stays_between_0_and_1_but_not_that_of_a_reward(cli, tmp_path, monkeypatch):
    scores, bands = [0.1, 0.6, 0.9], []
    for seed, score in enumerate(scores):
        write_run(tmp_path / f"runs/{seed}", "OPO", seed, score)
    monkeypatch.setattr(Axes, "fill_between", lambda axes, steps, low, high, **style: bands.append([*low, *high]))
    cli("report", "runs", "--out", "report.html")
    assert bands == [pytest.approx(stats.ttest_1samp(scores, 0).confidence_interval()), [0, 1]]


def test_seeds_that_agree_exactly_promise_no_power(cli, tmp_path):
    for algorithm in ("OPO", "RLOO"):
        for seed, score in enumerate(SCORES["OPO"]):
            write_run(tmp_path / f"runs/{algorithm}/{seed}", algorithm, seed, score)
    text = cli("compare", "runs").out
    assert "too narrow to trust" in text and "a true difference of" not in text


@pytest.mark.parametrize("seeds", [2, 3, 4])
def test_the_stated_power_is_that_of_simulated_experiments(cli, tmp_path, seeds):
    for algorithm in ("OPO", "RLOO"):
        for seed, score in enumerate(SCORES[algorithm][:seeds]):
            write_run(tmp_path / f"runs/{algorithm}/{seed}", algorithm, seed, score)
    (difference,) = cli("compare", "runs", "--json").json()["differences"]
    spread = np.std(np.subtract(SCORES["RLOO"], SCORES["OPO"])[:seeds], ddof=1)
    experiments = np.random.default_rng(0).normal(difference["detectable"], spread, (100_000, seeds))
    assert np.mean(stats.ttest_1samp(experiments, 0, axis=1).pvalue < 0.05) == pytest.approx(0.8, abs=0.005)


@pytest.mark.parametrize("second", [0.7, 0.701])
def test_two_seeds_are_never_beyond_chance_and_every_table_says_so(cli, tmp_path, second):
    for algorithm, scores in {"OPO": [0.5, 0.6], "RLOO": [0.6, second]}.items():
        for seed, score in enumerate(scores):
            write_run(tmp_path / f"runs/{algorithm}/{seed}", algorithm, seed, score)
    for form in ([], ["--format", "latex"], ["--format", "markdown"]):
        text = cli("compare", "runs", *form).out
        assert "beyond chance" not in text and re.search("too few to tell|too narrow to trust", text)


def test_the_latex_table_has_a_row_for_each_arm_and_compiles(cli, tmp_path):
    for algorithm in ("OPO", "RLOO"):
        for seed, score in enumerate(SCORES[algorithm]):
            write_run(tmp_path / f"runs/{algorithm}/{seed}", algorithm, seed, score)
    table = cli("compare", "runs", "--format", "latex").out
    assert table.splitlines()[:8] == [
        r"\begin{tabular}{lrrr}",
        r"\toprule",
        r"Arm & Seeds & held\_out pass@1 & Difference \\",
        r"\midrule",
        r"OPO & 4 & 53.5 $\pm$ 9.9 & -- \\",
        r"RLOO & 4 & 53.0 $\pm$ 6.8 & $-$0.5 $\pm$ 10.8 \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]
    if shutil.which("pdflatex"):
        paper = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{table}\end{{document}}"
        (tmp_path / "paper.tex").write_text(paper)
        subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], check=True, stdin=subprocess.DEVNULL)


def test_runs_that_differ_in_more_than_their_seed_are_not_averaged(cli, tmp_path):
    for algorithm in ("OPO", "RLOO"):
        for seed in range(2):
            origin = {"iteration": 10, "problems": algorithm, "temperature": 1}
            write_run(tmp_path / f"runs/{algorithm}/{seed}", algorithm, seed, 0.5, more={"origin": origin})
    assert "OPO and RLOO differ in the problems" in cli("compare", "runs", status=2).err
    jsonl.replace(tmp_path / "runs/OPO/1/changes.jsonl", [{"iteration": 5, "setting": "lr", "before": 1, "after": 2}])
    assert "0 and 1 differ in lr" in cli("compare", "runs/OPO", status=2).err
    cli("report", "runs/OPO", "--out", "report.html")
    assert "(2 seeds)" not in (tmp_path / "report.html").read_text()


def test_a_figure_of_an_earlier_iteration_says_so(cli, tmp_path):
    for seed in range(2):
        write_run(tmp_path / f"runs/{seed}", "OPO", seed, 0.5)
        jsonl.append(tmp_path / f"runs/{seed}/metrics.jsonl", [{"iteration": 13}])
        records = [{"problem": str(n), "responses": ["x"], "rewards": [1]} for n in range(9)]
        jsonl.replace(tmp_path / f"runs/{seed}/evaluation/held_out/000010.jsonl", records)
    for paths in (["runs"], ["runs/0", "runs/1"]):
        assert "iteration 10, of 13 trained" in cli("compare", *paths, "--format", "latex").out


def test_a_sweeps_folder_holds_one_experiment(cli, tmp_path, model, without_tune):
    evaluation = {"evaluation_interval": 1, "sets": {"held_out": {"env_config": {"words": ["ab"]}}}}
    write_recipe(tmp_path, model, evaluation=evaluation, run={"iterations": 1}, debugging={"seed": 7})

    def sweep(*words, status=0):
        return cli("sweep", "recipe.yaml", "--out", "sweep", *words, status=status).err

    def runs():
        return sorted(
            str(path.parent.relative_to(tmp_path / "sweep")) for path in tmp_path.glob("sweep/*/*/config.yaml")
        )

    sweep("--vary", "algorithm=RLOO", "--seeds", 2)
    assert runs() == ["algorithm=RLOO/seed_7", "algorithm=RLOO/seed_8"]
    configs = {path: path.read_text() for path in tmp_path.glob("sweep/*/*/config.yaml")}
    further = ["--vary", "algorithm=GRPO", "--seeds", 1]
    assert "already holds a sweep" in sweep(*further, status=2)
    for change in ("training.lr=1e-4", "env_runners.group_size=2", "evaluation.temperature=0", "debugging.seed=0"):
        for arms in (further, ["--vary", "algorithm=RLOO"]):
            assert change.partition("=")[0] in sweep(*arms, "--resume", change, status=2)
    sweep("--vary", "algorithm=GRPO,RLOO", "--seeds", 1, "--resume", "training.micro_batch_tokens=99")
    assert {path: path.read_text() for path in configs} == configs
    arms = cli("compare", "sweep", "--json").json()["arms"]
    assert [(arm["name"], arm["seeds"]) for arm in arms] == [("algorithm=RLOO", 2), ("algorithm=GRPO", 1)]

    for damaged in ("", '{"format_version": 1, "arms": {"algorithm=RL', '{"format_version": 1, "arms": {}}'):
        (tmp_path / "sweep/sweep.json").write_text(damaged)
        assert "is damaged" in cli("compare", "sweep", status=2).err
        assert "is damaged" in sweep(*further, "--resume", status=2)
    (tmp_path / "sweep/algorithm=RLOO/seed_8/notes.txt").touch()
    sweep(*further, "--overwrite")
    assert runs() == ["algorithm=GRPO/seed_7"] and (tmp_path / "sweep/algorithm=RLOO/seed_8/notes.txt").exists()
    assert [arm["name"] for arm in cli("compare", "sweep", "--json").json()["arms"]] == ["algorithm=GRPO"]


LOGGER = """
from ray import tune

class Lines(tune.logger.LoggerCallback):
    def __init__(self, file):
        self.file = file

    def log_trial_result(self, iteration, trial, result):
        with open(self.file, "a") as file:
            print(trial, file=file)
"""


@pytest.mark.slow
def test_each_arm_has_its_own_loggers(cli, cluster, tmp_path, model):
    (tmp_path / "lines.py").write_text(LOGGER)
    write_recipe(tmp_path, model, run={"iterations": 1})
    vary = "run.loggers={'lines.py:Lines': {file: a.txt}},{'lines.py:Lines': {file: b.txt}}"
    cli("sweep", "recipe.yaml", "--vary", vary, "--seeds", 1, "--out", "sweep")
    assert [(tmp_path / name).read_text() for name in ("a.txt", "b.txt")] == ["trial_0\n", "trial_1\n"]


def test_arms_with_other_seeds_get_welchs_interval(cli, tmp_path):
    for number, algorithm in enumerate(["OPO", "RLOO"]):
        for seed, score in enumerate(SCORES[algorithm], 10 * number):
            write_run(tmp_path / algorithm / str(seed), algorithm, seed, score)
    (difference,) = cli("compare", "OPO", "RLOO", "--json").json()["differences"]
    expected = stats.ttest_ind(SCORES["RLOO"], SCORES["OPO"], equal_var=False).confidence_interval()
    assert difference["interval"] == pytest.approx(expected) and not difference["paired"]


@pytest.mark.parametrize("text", ['{\n  "method": "bayes"\n}\n', '{"arms": 3}\n', "[1, 2]\n"])
def test_another_programs_sweep_file_is_neither_read_nor_replaced(cli, tmp_path, model, text):
    write_run(tmp_path / "project/runs/mine", "OPO", 0, 0.5)
    (tmp_path / "project/sweep.json").write_text(text)
    cli("report", "project/runs/mine", "--out", "report.html")
    assert "not an lmrl sweep" in cli("sweep", write_recipe(tmp_path, model), "--out", "project", status=2).err


def test_names_stay_text_in_every_format():
    rows = [["model", "a|b pass@1"], ["=1+1", -2.0], ["[x]_1 & 50%\n\\", None]]
    assert formatted(rows, "csv").splitlines()[1] == "'=1+1,-2.00"
    assert formatted(rows, "markdown").splitlines()[::3] == [r"| model | a\|b pass@1 |", r"| \[x\]\_1 \& 50% \\ | – |"]
    assert r"{[}x{]}\_1 \& 50\% \textbackslash{} & -- \\" in formatted(rows, "latex")


def test_tables_have_a_row_for_each_model_and_the_mean_over_benchmarks(cli, tmp_path):
    for model, right in {"a": (1, 2), "b": (0, 1)}.items():
        for name, count in zip(("math", "aime"), right, strict=True):
            record = {"problem": "?", "responses": ["x", "y"], "rewards": [1] * count + [0] * (2 - count)}
            jsonl.replace(tmp_path / model / "evaluation" / name / "000001.jsonl", [record])
    assert cli("compare", "a", "b", "--format", "csv").out.splitlines() == [
        "model,aime pass@1,aime pass@2,math pass@1,math pass@2,mean pass@1,mean pass@2",
        "a,100.00,100.00,50.00,100.00,75.00,100.00",
        "b,50.00,100.00,0.00,0.00,25.00,50.00",
    ]
    jsonl.replace(tmp_path / "my_file.jsonl", [{"problem": "1 + 1?", "answer": 2, "responses": ["2", "3"]}])
    assert (
        cli("score", "my_file.jsonl", "--format", "markdown").out.splitlines()[2]
        == r"| my\_file.jsonl | 50.00 | 100.00 |"
    )


@pytest.mark.parametrize(
    ("vary", "message"),
    [("training.lr", "--vary takes"), ("debugging.seed=1,2", "--seeds"), ("training.lr=1e-3,-1", "training.lr must")],
)
def test_a_bad_arm_is_refused_before_anything_is_written(cli, tmp_path, model, vary, message):
    assert message in cli("sweep", write_recipe(tmp_path, model), "--vary", vary, "--out", "sweep", status=2).err
    assert not (tmp_path / "sweep").exists()


FRAGILE = """
import os, time
from lmrl.learners import GRPO

class Fragile(GRPO):
    def training_step(self):
        while self.iteration == 1 and os.path.exists("stall"):
            time.sleep(0.1)
        if self.config.seed == 1 and os.path.exists("broken"):
            raise OSError("on purpose")
        super().training_step()
"""


@pytest.mark.slow
def test_a_sweep_outlives_a_failed_trial_and_resumes_after_an_interrupt(tmp_path, model, cli):
    (tmp_path / "mine.py").write_text(FRAGILE)
    evaluation = {"evaluation_interval": 3, "sets": {"held_out": {"samples": 2}}}
    write_recipe(tmp_path, model, evaluation=evaluation, run={"max_failures": 0})
    command = ["sweep", "recipe.yaml", "--vary", "algorithm=mine:Fragile,OPO", "--seeds", 2, "--out", "sweep"]
    for cue in ("stall", "broken"):
        (tmp_path / cue).touch()
    process, first = start(tmp_path, *command), tmp_path / "sweep/algorithm=mine_Fragile/seed_0"
    for line in process.stdout:
        if line.startswith("algorithm=mine:Fragile, seed 0") and " 1/3 " in line:
            process.send_signal(signal.SIGINT)
        if "Stopping" in line:
            break
    (tmp_path / "stall").unlink()
    finish(process, 130)
    assert wait_until((first / "checkpoint_000002").exists, 1)
    output = finish(start(tmp_path, *command, "--resume"), 1)
    assert "iterations 3 to 3" in output and "on purpose" in output and "1 of the runs" in output
    assert "on purpose" in (first.with_name("seed_1") / "error.txt").read_text()
    assert [row["iteration"] for row in jsonl.read(first / "metrics.jsonl")] == [1, 2, 3]
    arms = cli("compare", "sweep", "--json").json()["arms"]
    assert [(arm["name"], arm["seeds"]) for arm in arms] == [("algorithm=mine:Fragile", 1), ("algorithm=OPO", 2)]
