"""`lmrl train` from a bug in the reward to the best model."""

import pytest
import safetensors.torch
import torch

from lmrl import UserError
from lmrl.files import jsonl
from lmrl.learners import OPO
from lmrl.storage import checkpoints
from tests import tiny
from tests.processes import write_recipe

USER_CODE = """
import pathlib
import lmrl

SCORES = {1: 0.2, 2: 0.7, 3: 0.5, 4: 0.6, 5: 0.7, 6: 0.1}


class Scripted(lmrl.TextEnv):
    def problems(self):
        return [lmrl.Problem(f"say {n}") for n in range(5)]

    def reward(self, problem, response):
        kind = "evaluation" if self.config.get("held_out") else "training"
        if pathlib.Path(__file__).with_name(f"bug-in-{kind}-{response.iterations_done}").exists():
            return {}["no such key"]
        return SCORES.get(response.iterations_done, 0) if kind == "evaluation" else len(set(response)) / 8
"""
EVALUATION = {"evaluation_interval": 1, "sets": {"held_out": {"env_config": {"held_out": True}}}}


def test_failures_lose_nothing_and_the_best_model_survives_them(model, tmp_path, cli, without_tune):
    (tmp_path / "scripted.py").write_text(USER_CODE)
    run = {"iterations": 9, "keep_best": "eval/held_out/reward_mean", "patience": 4, "keep_checkpoints": None}
    write_recipe(tmp_path, model, "scripted.py:Scripted", evaluation=EVALUATION, run=run, training={"lr": 3e-3})
    command, folder = ["train", "recipe.yaml", "--out", "run", "--resume"], tmp_path / "run"

    (tmp_path / "bug-in-training-2").touch()
    output = cli(*command, status=2).err
    assert "Best response" in output and "Worst response" in output and "Traceback" not in output
    for text in (output, (folder / "error.txt").read_text()):
        assert 'return {}["no such key"]' in text and "Problem: 'say " in text and "Response: " in text
    assert checkpoints.verify(folder / "checkpoint_000002")["position"] == 4

    (tmp_path / "bug-in-training-2").rename(tmp_path / "bug-in-evaluation-4")
    assert "saved in checkpoint_000004" in cli(*command, status=2).err

    (tmp_path / "bug-in-evaluation-4").unlink()
    output = cli(*command, "training.lr=1e-3").err
    assert "training.lr changes from 0.003 to 0.001, from iteration 5 on" in output
    assert "Stopping at iteration 6" in output and not (folder / "error.txt").exists()
    assert [row["lr"] for row in jsonl.read(folder / "metrics.jsonl")] == pytest.approx([3e-3] * 4 + [1e-3] * 2)
    assert [row["iteration"] for row in jsonl.read(folder / "changes.jsonl")] == [5]
    assert [row["iteration"] for row in jsonl.read(folder / "evaluation.jsonl")] == [1, 2, 3, 4, 5, 6]
    cli("export", folder / "checkpoint_000002", "--out", "second")
    best, second = (
        safetensors.torch.load_file(tmp_path / name / "model.safetensors") for name in ("run/best", "second")
    )
    torch.testing.assert_close(best, second, atol=0, rtol=0)
    assert "reward_mean | 0.7 |" in (folder / "best/README.md").read_text()
    assert "Stopping at iteration 6" in cli(*command, "training.lr=1e-3").err


def test_the_winner_of_another_evaluation_does_not_stay_the_best(model, tmp_path, cli, without_tune):
    (tmp_path / "scripted.py").write_text(USER_CODE)
    run = {"iterations": 2, "keep_best": "eval/held_out/reward_mean", "patience": 2}
    write_recipe(tmp_path, model, "scripted.py:Scripted", evaluation=EVALUATION, run=run)
    cli("train", "recipe.yaml", "--out", "run")
    changes = ["evaluation.sets.held_out.problems=2", "run.iterations=5"]
    assert "best_at_000002" in cli("train", "recipe.yaml", *changes, "--out", "run", "--resume").err
    kept = [next(jsonl.read(tmp_path / "run" / name / "lmrl_best.json")) for name in ("best_at_000002", "best")]
    assert [each["iteration"] for each in kept] == [2, 5]
    assert "from iteration 3 on, held_out differs in the problems" in (tmp_path / "run/report.html").read_text()
    cli("train", "recipe.yaml", "run.iterations=1", "--out", "run", "--overwrite")
    assert not (tmp_path / "run/best_at_000002").exists()


@pytest.mark.parametrize("loop", ["without_tune", pytest.param("cluster", marks=pytest.mark.slow)])
def test_a_last_evaluation_that_has_failed_is_made_on_resuming(model, tmp_path, cli, loop, request):
    request.getfixturevalue(loop)
    (tmp_path / f"scripted_{loop}.py").write_text(USER_CODE)
    sections = {"evaluation": EVALUATION | {"evaluation_interval": 5}, "run": {"iterations": 2}}
    write_recipe(tmp_path, model, f"scripted_{loop}.py:Scripted", **sections)
    (tmp_path / "bug-in-evaluation-2").touch()
    cli("train", "recipe.yaml", "--out", "run", status=2)
    (tmp_path / "bug-in-evaluation-2").unlink()
    cli("train", "recipe.yaml", "--out", "run", "--resume")
    rows = list(jsonl.read(tmp_path / "run/metrics.jsonl"))
    assert [row.get("eval/held_out/reward_mean") for row in rows] == [None, pytest.approx(0.7)]
    assert [path.name for path in checkpoints.list_in(tmp_path / "run")] == ["checkpoint_000002"]
    assert "measured on these weights" in (tmp_path / "run/model/README.md").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run.keep_best=eval/heldout/pass@1"], "Did you mean 'eval/held_out/pass@1'"),
        (["run.keep_best=eval/held_out/pass@8"], "must name an evaluation metric"),
        (["run.patience=2", "evaluation.evaluation_interval=null"], "run.patience needs evaluations"),
        (["run.loggers={wnadb: {}}"], "Did you mean 'wandb'"),
    ],
)
@pytest.mark.parametrize("ending", [["--out", "run"], ["--dry-run"]])
def test_a_dry_run_refuses_what_the_real_run_does(cli, tmp_path, model, words, message, ending):
    recipe = write_recipe(tmp_path, model, evaluation={"evaluation_interval": 1, "sets": {"held_out": {}}})
    assert message in cli("train", recipe, *words, *ending, status=2).err


def test_from_checkpoint_follows_the_rules_of_resuming(model, build, tmp_path):
    algorithm = build(tiny.config(model))
    algorithm.train()
    saved = algorithm.save_to_path(tmp_path / "saved")
    with pytest.raises(UserError, match=r"env_runners\.group_size was 4, is 6"):
        OPO.from_checkpoint(saved, config=tiny.config(model).env_runners(group_size=6))
    restored = OPO.from_checkpoint(saved, config=tiny.config(model).training(lr=1e-4, micro_batch_tokens=50))
    result = restored.train()
    restored.stop()
    assert result["lr"] == pytest.approx(1e-4) and "from iteration 2 on" in result["notices"]
    change = {"iteration": 2, "setting": "training.lr", "before": 3e-3, "after": 1e-4}
    assert list(jsonl.read(restored.folder / "changes.jsonl")) == [change]
