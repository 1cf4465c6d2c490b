"""No command deletes a user's files, or goes on as if its inputs had not changed."""

import json
import os
import shutil
import time
from pathlib import Path

import pytest
import torch

import lmrl
from lmrl import UserError
from lmrl.config.recipe import load_recipe
from lmrl.errors import RunError
from lmrl.files import atomic, jsonl
from lmrl.learners import OPOLearner
from lmrl.runs import failures
from lmrl.storage import checkpoints, fingerprints, model_folder, resuming
from lmrl.storage.run_folder import RunFolder
from tests import reference, tiny
from tests.processes import write_recipe
from tests.support.algorithms import planned


def contents(folder):
    return {str(file.relative_to(folder)): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def rows(first):
    return [{"problem": f"{n}?", "answer": n} for n in range(first, first + 4)]


@pytest.fixture
def run(tmp_path, without_tune, cli):
    """A finished LoRA run of one iteration, as `lmrl train` leaves it."""
    jsonl.replace(tmp_path / "rows.jsonl", rows(0))
    sections = {"environment": {"env_config": {"data": "rows.jsonl"}}, "language_model": {"lora_rank": 2}}
    write_recipe(tmp_path, tiny.save(tmp_path / "base"), "lmrl/Math-v0", run={"iterations": 1}, **sections)
    cli(*RESUME)
    return tmp_path / "run"


RESUME = ["train", "recipe.yaml", "--out", "run", "--resume"]


def test_export_replaces_only_the_model_and_never_renames_the_folder(run, cli, tmp_path):
    cli("export", run, "--out", "out", "--adapter")
    mine = {"README.md": b"mine", "notes/a.json": b"{}", "best.safetensors": b"mine too"}
    (tmp_path / "out/notes").mkdir()
    for name, content in mine.items():
        (tmp_path / "out" / name).write_bytes(content)
    inode = (tmp_path / "out").stat().st_ino  # A mount point cannot be renamed.
    cli("export", run, "--out", "out", "--overwrite")
    before = contents(tmp_path / "out")
    assert before == contents(run / "model") | mine | {".lmrl_files.json": before[".lmrl_files.json"]}
    assert tmp_path / "out/README.md" not in model_folder.files_of_model(tmp_path / "out")
    assert (tmp_path / "out").stat().st_ino == inode
    with pytest.raises(RunError, match="intact"), model_folder.replacing_model(tmp_path / "out") as scratch:
        (scratch / "config.json").write_text("half")
        raise OSError(28, "No space left on device")
    assert contents(tmp_path / "out") == before
    assert "base model" in cli("export", run, "--out", "base", "--overwrite", status=2).err


def test_sft_spares_other_files_and_its_own_start(cli, tmp_path, model):
    jsonl.replace(tmp_path / "app/config.json", [{"port": 80}])
    out = shutil.copytree(model, tmp_path / "out")
    jsonl.replace(out / "data.jsonl", [{"prompt": "a", "completion": "b"}])
    command = ["sft", "--data", "out/data.jsonl", "--overwrite", "--model"]
    assert "something other than a model" in cli(*command, model, "--out", "app", status=2).err
    assert "starts from" in cli(*command, "out", "--out", "app/../out", status=2).err
    cli(*command, model, "--out", "out")
    assert (out / "data.jsonl").exists() and (out / "sft_metrics.jsonl").exists() and reference.load(out)


def test_overwrite_deletes_no_input_however_it_is_named_and_no_file_of_the_users(run, cli, tmp_path, monkeypatch):
    (tmp_path / "sibling/linked").mkdir(parents=True)
    (tmp_path / "sibling/link").symlink_to(run / "model")
    for file in (run / "model").iterdir():
        (tmp_path / "sibling/linked" / file.name).symlink_to(file)
    monkeypatch.chdir(tmp_path / "sibling")
    before = contents(run)
    inputs = [f"language_model.path={path}" for path in ("../run/model", "link", "linked")]
    inputs += ["environment.env_config.data=../run/rollouts/*.jsonl", "evaluation.sets.a.data=../run/rollouts"]
    for override in inputs:
        assert (
            "would delete" in cli("train", "../recipe.yaml", override, "--out", "../run", "--overwrite", status=2).err
        )
    assert contents(run) == before
    mine = ["model/notes.txt", "rollouts/picked.jsonl", "plot.png"]
    for name in mine:
        (run / name).touch()
    RunFolder(run).clear()
    assert set(contents(run)) - {".lock"} == {"config.yaml", *mine}


def test_resume_refuses_a_run_that_has_lost_its_checkpoints(run, cli):
    for name in ("checkpoint_000001", "model"):
        shutil.rmtree(run / name)
    before = contents(run)
    assert "had saved a checkpoint" in cli(*RESUME, status=2).err and contents(run) == before
    (run / ".saved").unlink()
    resuming.check_can_start_over(RunFolder(run))  # As if it had been killed before its first.
    jsonl.append(run / "metrics.jsonl", [{"iteration": 21}])  # A release without the marker saved at 20.
    with pytest.raises(UserError, match="logs of 21 iterations"):
        resuming.check_can_start_over(RunFolder(run))


def test_resume_refuses_other_data_and_another_base_model(run, cli, tmp_path, build):
    jsonl.replace(tmp_path / "rows.jsonl", [row | {"note": "the same problems"} for row in rows(0)])
    cli(*RESUME)
    jsonl.replace(tmp_path / "rows.jsonl", rows(1))
    error = cli(*RESUME, status=2).err
    assert "rows.jsonl" in error and "allow_changed_inputs=true" in error
    with pytest.raises(UserError, match="rows.jsonl"):
        build(load_recipe("recipe.yaml").config).restore_from_path(run)
    cli(*RESUME, "fault_tolerance.allow_changed_inputs=true")
    jsonl.replace(tmp_path / "rows.jsonl", rows(0))
    tiny.save(tmp_path / "base", seed=1)
    assert "base model" in cli(*RESUME, status=2).err and "base model" in cli("export", run, "--out", "x", status=2).err
    manifest = json.loads((path := run / "checkpoint_000001" / checkpoints.MANIFEST).read_text())
    path.write_text(json.dumps(manifest | {"fingerprints": {}}))
    cli(*RESUME)


class Edited(tiny.Vowels):
    def reward(self, problem, response):
        return float(os.environ["PAY"]) * response.truncated


def test_eval_reuses_responses_and_never_verdicts(cli, model, monkeypatch):
    command = [
        "eval",
        "--model",
        model,
        "--env",
        f"{__name__}:Edited",
        "--engine",
        "transformers",
        "--max-response-tokens",
        4,
    ]
    monkeypatch.setenv("PAY", "1")
    first = cli(*command, "--json").json()
    monkeypatch.setenv("PAY", "0.5")
    again = cli(*command, "--json")
    assert "Sampling" not in again.err and again.json()["reward_mean"] == first["reward_mean"] / 2 > 0


class SecondFails(OPOLearner):
    def token_loss(self, tokens):
        if self.rank == 1:
            raise torch.OutOfMemoryError("the second learner's own error")
        return super().token_loss(tokens)


@pytest.mark.slow
def test_one_learners_error_ends_the_wait_of_the_other(model, cluster):
    algorithm = tiny.config(model).learners(num_learners=2, learner_class=SecondFails).build_algo()
    started = time.monotonic()
    with pytest.raises(Exception, match="the second learner's own error"):
        algorithm.train()
    algorithm.stop()
    assert time.monotonic() - started < 60


def test_a_moved_project_is_compared_by_its_contents(tmp_path, model):
    def checked(project, **changes):
        config = tiny.config(str(project / "model"), env="lmrl/Math-v0")
        config.environment(env_config={"data": str(project / "train.jsonl")} | changes)
        return config, planned(config).inputs.fingerprints

    shutil.copytree(model, tmp_path / "old/model")
    jsonl.replace(tmp_path / "old/train.jsonl", [{"problem": "1+1?", "answer": 2}])
    before, stored = checked(tmp_path / "old")
    manifest, new = (
        {"fingerprints": stored, "language_model": {"path": before.model_path}},
        (tmp_path / "old").rename(tmp_path / "new"),
    )
    config, found = checked(new)
    assert resuming.find_changes_to_config(before, config, "it") == []
    fingerprints.check(manifest, found, config, same_settings=True)
    jsonl.replace(new / "train.jsonl", [{"problem": "1+2?", "answer": 3}])
    tiny.save(new / "model", seed=1)
    with pytest.raises(lmrl.UserError, match="training data.*initial model"):
        fingerprints.check(manifest, checked(new)[1], config, same_settings=True)


def test_no_weights_are_written_inside_a_models_folder_before_they_are_whole(tmp_path):
    with model_folder.replacing_model(tmp_path / "best") as scratch:
        (scratch / "model.safetensors").touch()
        assert not list((tmp_path / "best").iterdir())
        shutil.copytree(tmp_path, tmp_path / "killed", ignore=lambda *_: ["killed"])
    model_folder.remove_scratch(tmp_path / "killed/best")
    assert [path.name for path in (tmp_path / "killed").rglob("*")] == ["best"]


def test_a_checkpoint_that_is_being_read_is_pruned_later(tmp_path):
    saved = [tmp_path / checkpoints.name_for(number) for number in range(3)]
    for folder in saved:
        jsonl.replace(folder / checkpoints.MANIFEST, [])
    with checkpoints.holding(saved[0]):
        checkpoints.prune(saved[2], 1)
    assert checkpoints.list_in(tmp_path) == saved[::2]
    checkpoints.prune(saved[2], 1)
    assert checkpoints.list_in(tmp_path) == saved[2:]


def test_a_full_disk_is_not_tried_again(tmp_path):
    with pytest.raises(RunError) as failure, atomic.replacing(tmp_path / "checkpoint"):
        Path("/dev/full").write_text("x")
    assert failures.would_recur(failure.value) and not failures.would_recur(RunError("A learner has died."))
    with pytest.raises(RunError), failures.reported_in(RunFolder(tmp_path)):
        (tmp_path / "error.txt").symlink_to("/dev/full")
        raise failure.value
    assert not list(tmp_path.iterdir())
