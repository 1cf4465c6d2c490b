"""A secret reaches the environment that needs it, and no file or message that people read."""

import pytest

import lmrl
from lmrl.config import yaml_text
from lmrl.config.recipe import load_recipe
from lmrl.errors import secrets
from lmrl.files import jsonl
from lmrl.learners import OPOConfig
from lmrl.storage import resuming
from lmrl.storage.run_folder import RunFolder
from tests import tiny
from tests.conftest import ROOT
from tests.processes import finish, start, write_recipe

KEY, OTHER = "sk-first-0123456789", "sk-second-9876543210"


class Judged(tiny.Vowels):
    def reward(self, problem, response):
        if self.config.get("fails"):
            raise PermissionError(f"bad key {self.config['judge']['api_key']}")
        return float(self.config["judge"]["api_key"] == KEY), {"other": float(self.config.get("token") == OTHER)}


def files_with(folder, text):
    return {path for path in folder.rglob("*") if path.is_file() and text.encode() in path.read_bytes()}


@pytest.mark.parametrize("key", ["api_key", "apiKey", "X-API-Key", "hf_token", "token", "Authorization", "db_password"])
def test_keys_that_name_a_secret(key):
    assert secrets.masked({key: KEY}) != {key: KEY}


@pytest.mark.parametrize("key", ["eos_token", "max_tokens", "tokenizer", "answer_key", "secret_word", "key"])
def test_keys_that_do_not(key):
    assert secrets.masked({key: KEY}) == {key: KEY}


@pytest.mark.slow
def test_a_variable_reaches_a_remote_runner_and_is_in_no_file(build, model, tmp_path, monkeypatch):
    config = tiny.config(model, env=Judged).environment(env_config={"judge": {"api_key": "${env:MY_JUDGE}"}})
    with pytest.raises(lmrl.UserError, match="MY_JUDGE is not set"):
        build(config)
    monkeypatch.setenv("MY_JUDGE", KEY)  # After the cluster has started, so no worker inherits it.
    algorithm = build(config.env_runners(num_env_runners=1))
    assert algorithm.train()["reward_mean"] == 1
    algorithm.save_to_path(tmp_path / "saved")
    assert not files_with(tmp_path, KEY) | files_with(algorithm.folder, KEY)


def test_a_plain_setting_takes_a_variable_and_inline_data_does_not(monkeypatch):
    monkeypatch.setenv("RATE", "1e-5")
    assert OPOConfig().training(lr="${env:RATE}").lr == 1e-5
    settings = {"data": [{"problem": "${env:RATE}", "token": "kept"}]}
    assert secrets.resolved(settings) == secrets.masked(settings) == settings


def test_a_literal_works_with_a_warning_and_is_masked_in_errors(build, model):
    config = tiny.config(model, env=Judged).environment(env_config={"judge": {"api_key": KEY}})
    assert KEY not in str(config.to_dict()) and OPOConfig.from_dict(config.to_dict()).env_config == config.env_config
    result = build(config).train()
    assert result["reward_mean"] == 1 and "api_key is written out" in result["notices"] and KEY not in str(result)
    with pytest.raises(lmrl.UserError, match=r"bad key \*\*\*"):
        build(config.environment(env_config={"fails": True})).train()


def test_an_old_run_with_a_literal_resumes_with_another_key_and_reports_none(cli, model, tmp_path):
    path = write_recipe(tmp_path, model, environment={"env_config": {"api_key": OTHER}})
    recipe = load_recipe(str(path))
    for name, key in (("a", KEY), ("b", OTHER)):
        (tmp_path / name).mkdir()
        (tmp_path / name / "config.yaml").write_text(
            yaml_text.dump(recipe.as_document()).replace("${env:API_KEY}", key)
        )
    resuming.check_folder(RunFolder(tmp_path / "a"), recipe, resume=True, overwrite=False)
    cli("report", "a", "b", "--out", "report.html")
    assert KEY[-10:] not in (tmp_path / "report.html").read_text()
    error = cli("train", path, "training.grad_clip=2", "--out", "a", "--resume", status=2).err
    assert "training.grad_clip was" in error and "sk-" not in error


@pytest.mark.slow
def test_after_lmrl_train_only_pickles_hold_a_literal_and_nothing_a_variable(model, tmp_path):
    settings = {"env_config": {"judge": {"api_key": KEY}, "token": "${env:MY_TOKEN}"}}
    write_recipe(tmp_path, model, f"{__name__}:Judged", environment=settings, run={"iterations": 1})
    said = finish(start(tmp_path, "train", "recipe.yaml", "--out", "run", MY_TOKEN=OTHER, PYTHONPATH=str(ROOT)))
    (row,) = jsonl.read(tmp_path / "run/metrics.jsonl")
    assert (row["reward_mean"], row["env/other"]) == (1, 1) and "api_key is written out" in said and "sk-" not in said
    assert {path.suffix for path in files_with(tmp_path / "run", KEY)} == {".pkl"}
    assert not files_with(tmp_path / "run", OTHER)
