"""One run of `lmrl train` with a user's own files and a remote runner, and all that can be read from it."""

import shutil

import numpy as np
import pytest

from lmrl.files import jsonl
from tests.processes import finish, start
from tests.support.projects import verl_job, write_schedule

pytestmark = pytest.mark.slow

ITERATIONS = 12
HAS_AN_E = """
def has_an_e(problem, response):
    return float("e" in response)
"""


@pytest.fixture(scope="module")
def project(tmp_path_factory, model):
    folder = tmp_path_factory.mktemp("project")
    (folder / "mine.py").write_text(HAS_AN_E)
    functions = ["verl_reward:compute_score", write_schedule(folder), "mine:has_an_e"]
    mlflow = {"tracking_uri": f"sqlite:///{folder}/mlflow.db", "experiment_name": "mine"}
    recipe = verl_job(
        folder,
        model,
        {"reward": functions, "reward_weights": [1, 0, 0], "correct_by": "has_an_e"},
        env_runners={"num_env_runners": 1},
        training={"lr": 3e-3, "prompts_per_batch": 8},
        evaluation={"at_start": True, "evaluation_interval": ITERATIONS, "sets": {"held_out": {"samples": 4}}},
        run={"iterations": ITERATIONS, "loggers": {"mlflow": mlflow}},
    )
    (folder / "output.txt").write_text(finish(start(folder, "train", recipe, "--out", "run")))
    return folder


def logged(project, key):
    return [row[key] for row in jsonl.read(project / "run/metrics.jsonl")]


def test_a_verl_reward_is_learned(project):
    first, *_, last = logged(project, "reward_mean")
    assert last > first + 0.3 and logged(project, "env/compute_score/hits")[-1] == 8 * last


def test_a_reward_in_a_file_follows_its_schedule(project):
    assert logged(project, "env/reward/schedule") == [100 * ITERATIONS + done for done in range(ITERATIONS)]


def test_mlflow_has_the_metrics(project):
    import mlflow

    client = mlflow.MlflowClient(f"sqlite:///{project}/mlflow.db")
    (run,) = client.search_runs([client.get_experiment_by_name("mine").experiment_id])
    rewards = [metric.value for metric in client.get_metric_history(run.info.run_id, "reward_mean")]
    assert rewards == logged(project, "reward_mean") and "eval/held_out/pass_at_1" in run.data.metrics


def test_training_ends_with_the_comparison_and_the_report_has_it(project, cli):
    result = cli("compare", project / "run", "--json").json()
    files = sorted(project.glob("run/evaluation/held_out/*"))
    shares = [np.mean([["e" in text for text in row["responses"]] for row in jsonl.read(file)]) for file in files]
    assert result["pass@1"] == pytest.approx(shares) and 0 < shares[0] < 1
    expected = f"Accuracy changed by {100 * result['difference']:+.1f} points"
    assert expected in (project / "output.txt").read_text().partition("held_out (training data): 8 problems")[2]
    assert expected in (project / "run/report.html").read_text()


def test_where_no_reward_says_what_is_right_the_comparison_and_the_report_say_so(project, cli, tmp_path):
    shutil.copytree(project / "run", tmp_path / "run")
    for file in tmp_path.glob("run/evaluation/held_out/*"):
        jsonl.replace(file, [row | {"infos": [{"correct": None}] * 4} for row in jsonl.read(file)])
    assert cli("compare", "run", "--json").json()["pass@1"] == [None, None]
    cli("report", "run", "--out", "report.html")
    for text in (cli("compare", "run").out, (tmp_path / "report.html").read_text()):
        assert "There is no pass@k" in text
