"""Ray Tune's schedulers, searchers, loggers and storage, for real."""

import json
import math
import shutil
from pathlib import Path

import gymnasium
import pyarrow.fs
import pytest
import ray
from ray import tune
from ray.tune.schedulers import ASHAScheduler, PopulationBasedTraining
from ray.tune.search.optuna import OptunaSearch

from lmrl import UserError
from lmrl.errors import messages
from lmrl.files import jsonl
from lmrl.learners import OPO, OPOConfig
from lmrl.learning.schedule import learning_rate
from lmrl.storage import checkpoints, snapshots
from tests import tiny

METRIC = "eval/held_out/pass@1"


class MostlyVowels(tiny.Vowels):
    def reward(self, problem, response):
        return super().reward(problem, response)[0] * 2


def fit(config, folder, iterations, saving=None, filesystem=None, **search):
    stop = {"training_iteration": iterations}
    run = tune.RunConfig("search", str(folder), filesystem, stop=stop, checkpoint_config=saving, verbose=0)
    grid = tune.Tuner("OPO", param_space=config, run_config=run, tune_config=tune.TuneConfig(**search)).fit()
    assert not grid.errors
    return grid


def results_of(trial):
    return [json.loads(line) for line in Path(trial.path, "result.json").read_text().splitlines()]


@pytest.mark.slow
def test_asha_on_a_metric_that_is_not_measured_every_iteration(model, cluster, tmp_path):
    config = tiny.config(model, env=MostlyVowels).training(lr=tune.grid_search([5e-3, 0.0]), prompts_per_batch=8)
    config.evaluation(evaluation_interval=4, at_start=True, sets={"held_out": {"samples": 2}})
    scheduler = ASHAScheduler(max_t=12, grace_period=8, reduction_factor=2)
    fast, still = fit(config, tmp_path, 12, metric=METRIC, mode="max", scheduler=scheduler, max_concurrent_trials=1)
    assert (fast.metrics["training_iteration"], still.metrics["training_iteration"]) == (12, 8)
    first, second, *_ = results_of(fast)
    assert first["eval_start/held_out/pass@1"] == first[METRIC] == second[METRIC] < fast.metrics[METRIC]
    assert [row["iteration"] for row in jsonl.read(Path(fast.path, "metrics.jsonl")) if METRIC in row] == [4, 8, 12]


@pytest.mark.slow
def test_pbt_with_few_checkpoints_kept_and_a_batch_that_changes(model, cluster, tmp_path):
    config = tiny.config(model).training(lr=tune.grid_search([0.0, 5e-3]))
    # One at a time: if Tune replaces a trial that is still saving, it ends that trial at its next save.
    config.resources(num_cpus_for_main_process=ray.cluster_resources()["CPU"])
    mutate = {"hyperparam_mutations": {"prompts_per_batch": [6]}, "resample_probability": 1.0}
    scheduler = PopulationBasedTraining("training_iteration", perturbation_interval=6, synch=True, **mutate)
    saving = tune.CheckpointConfig(checkpoint_frequency=2, num_to_keep=1)
    grid = fit(
        config.training(prompts_per_batch=4),
        tmp_path,
        10,
        saving,
        metric="reward_mean",
        mode="max",
        scheduler=scheduler,
    )
    (cloned,) = [trial for trial in grid if trial.config["prompts_per_batch"] == 6]
    assert cloned.config["lr"] == 5e-3
    last, before = results_of(cloned)[-1], results_of(cloned)[-2]
    assert last["responses_lifetime"] - before["responses_lifetime"] == 24 and last["responses_lifetime"] < 240
    assert [checkpoints.verify(Path(trial.checkpoint.path))["iteration"] for trial in grid] == [10, 10]


@pytest.mark.slow
def test_a_checkpoint_that_was_not_evaluated_cannot_win(model, cluster, tmp_path):
    config = tiny.config(model).evaluation(evaluation_interval=2, sets={"held_out": {}})
    saving = tune.CheckpointConfig(num_to_keep=2, checkpoint_score_attribute=METRIC, checkpoint_frequency=1)
    (trial,) = fit(config, tmp_path, 5, saving)
    scored = {metrics["iteration"] for _, metrics in trial.best_checkpoints if METRIC in metrics}
    assert METRIC in trial.metrics and scored == {2, 4}
    assert checkpoints.verify(Path(trial.get_best_checkpoint(METRIC, "max").path))["iteration"] in scored


def test_a_checkpoint_saved_twice_gets_two_names_and_a_deleted_one_a_stand_in(model, build, tmp_path):
    algorithm, remarks = build(tiny.config(model)), []
    first, second = (Path(algorithm.save_to_path(snapshots.unused_name(tmp_path, 4))) for _ in range(2))
    shutil.rmtree(first)
    with messages.intercepted(remarks.append), snapshots.borrowing(first, tmp_path / "own") as copy:
        shutil.rmtree(second)
        assert checkpoints.verify(copy) and second.name in remarks[0]


@pytest.mark.slow
def test_optuna_with_a_registered_id_and_relative_paths_to_choose_from(model, cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gymnasium.register("mine/Math-v0", "lmrl.envs:MathEnv")
    jsonl.replace(tmp_path / "data/a.jsonl", [{"problem": "1?", "answer": 1}])
    config = tiny.config(tune.choice([shutil.copytree(model, "models/a")])).training(lr=tune.loguniform(1e-4, 1e-2))
    config.environment("mine/Math-v0", env_config={"data": tune.choice(["data/a.jsonl"])})
    config.evaluation(evaluation_interval=2, sets={"held_out": {}})
    grid = fit(config, tmp_path, 2, metric=METRIC, mode="max", search_alg=OptunaSearch(seed=0), num_samples=2)
    assert len({trial.config["lr"] for trial in grid}) == 2 and math.isnan(results_of(grid[0])[0][METRIC])


@pytest.mark.slow
def test_logs_reach_other_storage_and_inline_rows_stay_out_of_results(model, cluster, tmp_path):
    rows = [{"problem": f"needle {n}?", "answer": n} for n in range(5)]
    config = tiny.config(model).environment("lmrl/Math-v0", env_config={"data": rows})
    bucket = pyarrow.fs.SubTreeFileSystem(str(tmp_path), pyarrow.fs.LocalFileSystem())
    (trial,) = fit(config, "bucket", 2, filesystem=bucket)
    folder = tmp_path / trial.path
    assert len(list(jsonl.read(folder / "metrics.jsonl"))) == 2 and (folder / "rollouts/000002.jsonl").exists()
    assert "needle" not in (folder / "result.json").read_text() and trial.config["env_config"]["data"] == rows


@pytest.mark.parametrize(
    ("key", "hint"),
    [
        ("learning_rate", "'lr'"),
        ("groupsize", "'group_size'"),
        ("training.lr", "'lr'"),
        ("training", "flat"),
        ("kl_coeff", "GRPO"),
    ],
)
def test_a_key_that_is_meant_as_a_setting_is_refused(model, key, hint):
    with pytest.raises(UserError, match=hint):
        OPO.default_resource_request(tiny.config(model).to_dict() | {key: 1})


def test_any_other_key_gets_a_warning(model, cluster, caplog):
    OPO.default_resource_request(tiny.config(model).to_dict() | {"notes": "x"})
    assert [record.message.split(",")[0] for record in caplog.records if record.name == "lmrl"] == [
        "param_space has 'notes'"
    ]


@pytest.mark.parametrize(("decay", "quarter"), [("linear", 0.75), ("cosine", (1 + 0.5**0.5) / 2)])
def test_warm_up_and_decay(decay, quarter):
    config = OPOConfig().training(lr=2.0, warmup_iterations=2, lr_decay=decay, decay_iterations=6, final_lr_share=0.1)
    rates = [learning_rate(config, done, 0) for done in (0, 1, 2, 3, 4, 6, 9)]
    assert rates == pytest.approx([1, 2, 2, 0.2 + 1.8 * quarter, 1.1, 0.2, 0.2])
