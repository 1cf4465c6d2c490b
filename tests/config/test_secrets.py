"""A secret reaches the environment that needs it, and no file or message. An ordinary setting is not taken for one."""

import sys
from functools import partial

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

KEY, OTHER = "first-0123456789", "second-9876543210"
SECRETS = [
    *({name: KEY} for name in ["api_key", "apiKey", "X-API-Key", "hf_token", "token", "judge_key", "service_key"]),
    {"db_password": "swordfish"},
    {"headers": {"Authorization": f"Basic {KEY}"}},
    {"headers": [["Authorization", f"Bearer {KEY}"]]},
    {"judge": {"base_url": f"https://me:{KEY}@judge.example/v1"}},
    {"address": f"https://judge.example/v1?model=a&key={KEY}"},
    {"anything": f"sk-{KEY}"},
    {"envs": {"part": {"env_config": {"reward": [{"api_key": KEY}]}}}},
]
ORDINARY = [
    {"target_token": "cat"},
    {"target_token": "Elephant"},
    {"eos_token": "<|end_of_text|>"},
    {"answer_key": "reward_model.ground_truth"},
    {"prompt_key": "gpt4_prompt"},
    {"stop_token": "END-OF-TEXT-1"},
    {"secret": "apple"},
    {"tokenizer": "org/model-135M"},
    {"api_key": "EMPTY"},
    {"base_url": "http://localhost:8000/v1"},
    {"data": [{"problem": "?", "api_key": KEY}]},
]


class Judged(tiny.Vowels):
    def reward(self, problem, response):
        if self.config.get("fails"):
            raise PermissionError(f"bad key {self.config['judge']['api_key']}")
        return float(self.config["judge"]["api_key"] == KEY)


def files_with(folder, text):
    return {path for path in folder.rglob("*") if path.is_file() and text.encode() in path.read_bytes()}


@pytest.mark.parametrize("settings", SECRETS, ids=str)
def test_a_secret_that_is_spelled_out_is_refused_before_anything_is_written(cli, model, tmp_path, settings):
    recipe = write_recipe(tmp_path, model, environment={"env_config": settings})
    error = cli("train", recipe, "--out", "run", status=2).err
    assert "write '${env:" in error and KEY not in error and not (tmp_path / "run").exists()
    config = tiny.config(model).environment(env_config=settings)
    for use in (config.build_algo, config.to_dict):  # A `Tuner` calls the second.
        with pytest.raises(lmrl.UserError, match="looks like a secret"):
            use()


def test_every_other_way_to_give_a_secret_is_refused(cli, model, tmp_path):
    recipe = write_recipe(tmp_path, model)
    for words in (
        ["train", recipe, f"run.loggers.wandb.api_key={KEY}", "--out", "out"],
        ["train", recipe, f"env_runners.engine_options.hf_token={KEY}", "--out", "out"],
        ["sweep", recipe, "--vary", f"environment.env_config.judge_key={KEY},{OTHER}", "--out", "out"],
        ["eval", "--model", model, "--data", "a.jsonl", "--set", f"api_key={KEY}", "--out", "out"],
    ):
        error = cli(*words, status=2).err
        assert "looks like a secret" in error and KEY not in error and not (tmp_path / "out").exists()
    with pytest.raises(lmrl.UserError, match=r"reward\.api_key"):
        tiny.config(model).environment(env_config={"reward": partial(print, api_key=KEY)}).validate()


@pytest.mark.parametrize("settings", ORDINARY, ids=str)
def test_an_ordinary_setting_is_stored_and_may_not_change(model, tmp_path, settings):
    folder = RunFolder(tmp_path / "run")
    folder.write_config(load_recipe(str(write_recipe(tmp_path, model, environment={"env_config": settings}))))
    assert folder.read_config()["environment"]["env_config"] == settings
    changed = load_recipe(str(folder.config), [f"environment.env_config.{next(iter(settings))}=none"])
    with pytest.raises(lmrl.UserError, match="with another config"):
        resuming.check_folder(folder, changed, resume=True, overwrite=False)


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
    assert secrets.resolved(settings) == settings
    assert secrets.resolved({"reward": partial(dict, api_key="${env:RATE}")})["reward"]() == {"api_key": "1e-5"}


def test_a_variables_value_is_masked_in_errors(cli, model, tmp_path, monkeypatch, without_tune):
    monkeypatch.setenv("MY_JUDGE", KEY)
    settings = {"env_config": {"judge": {"api_key": "${env:MY_JUDGE}"}, "fails": True}}
    recipe = write_recipe(tmp_path, model, f"{__name__}:Judged", environment=settings)
    assert "bad key ***" in cli("train", recipe, "--out", "run", status=2).err
    assert (tmp_path / "run/error.txt").exists() and not files_with(tmp_path / "run", KEY)


@pytest.mark.parametrize(
    ("key", "stored", "given"),
    [
        ("judge_key", KEY, "${env:MINE}"),
        ("base_url", f"http://me:{KEY}@judge.example", "http://me:${env:MINE}@judge.example"),
        ("api_key", "${env:API_KEY}", "${env:MINE}"),
        ("target_token", "${env:TARGET_TOKEN}", "cat"),
    ],
)
def test_a_config_of_an_earlier_release_resumes_and_reports_no_secret(cli, model, tmp_path, key, stored, given):
    path = write_recipe(tmp_path, model, environment={"env_config": {key: given}})
    recipe = load_recipe(str(path))
    document = recipe.as_document()
    document["environment"]["env_config"][key] = stored
    (tmp_path / "run").mkdir()
    (tmp_path / "run/config.yaml").write_text(yaml_text.dump(document))
    resuming.check_folder(RunFolder(tmp_path / "run"), recipe, resume=True, overwrite=False)
    cli("report", "run", "--out", "report.html")
    assert KEY not in (tmp_path / "report.html").read_text()
    error = cli("train", path, "training.grad_clip=2", "--out", "run", "--resume", status=2).err
    assert "training.grad_clip was" in error and KEY not in error


SCRIPT = """
import os, subprocess, sys, threading, time
import ray, lmrl

def start_child():
    while not ray.is_initialized():
        time.sleep(0.05)
    children.append(subprocess.Popen([sys.executable, "-c", "import sys; sys.stdin.read()"], stdin=subprocess.PIPE))

children = []
lmrl.train  # Libraries set variables of their own when they are imported.
before = dict(os.environ)
threading.Thread(target=start_child, daemon=True).start()
lmrl.train("recipe.yaml", "run")
print("changed:", sorted({name for name, _ in before.items() ^ os.environ.items() if not name.startswith("TORCH")}))
print("child:", children[0].poll())
lmrl.init(verbose=False)
print("again:", ray.get(ray.put(7)))
"""


@pytest.mark.slow
def test_lmrl_train_leaves_no_key_in_a_file_and_leaves_the_callers_process_as_it_was(model, tmp_path):
    settings = {"env_config": {"judge": {"api_key": "${env:MY_KEY}"}}}
    write_recipe(tmp_path, model, f"{__name__}:Judged", environment=settings, run={"iterations": 1})
    said = finish(start(tmp_path, "-c", SCRIPT, command=[sys.executable], MY_KEY=KEY, PYTHONPATH=str(ROOT)))
    (row,) = jsonl.read(tmp_path / "run/metrics.jsonl")
    assert row["reward_mean"] == 1 and not files_with(tmp_path / "run", KEY)
    assert "changed: []" in said and "child: None" in said and "again: 7" in said, said
