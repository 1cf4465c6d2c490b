"""Settings that would change nothing, or the wrong thing, are honoured or refused before a run starts."""

import ast
import json
import sys
import tomllib
from importlib.metadata import packages_distributions

import peft
import pyarrow.fs
import pytest
import torch
from fsspec.implementations.memory import MemoryFileSystem
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import lmrl
from lmrl.config import stored
from lmrl.config.recipe import load_recipe
from lmrl.errors import messages
from lmrl.files import jsonl
from lmrl.storage import migrate, resuming
from lmrl.storage.run_folder import RunFolder
from lmrl.storage.run_log import RunLog
from lmrl.training.inputs import check_lora_modules
from tests import families, tiny
from tests.conftest import ROOT
from tests.processes import finish, start, write_recipe
from tests.support.algorithms import planned


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["language_model.lora_alpha=16"], "need language_model.lora_rank"),
        (["language_model.lora_modules=[q_proj]"], "need language_model.lora_rank"),
        (["language_model.lora_rank=2", "language_model.lora_modules=[q_proj, v_prj]"], "Did you mean 'v_proj'"),
        (["training.lr_decay=cosine", "training.decay_iterations=2"], "the learning rate would be 0"),
        (["--out", "s3://bucket/run"], "storage_path"),
    ],
)
def test_refused_with_one_message_and_no_folder(cli, tmp_path, model, words, message):
    error = cli("train", write_recipe(tmp_path, model), "--out", "run", *words, status=2).err
    assert message in error and [path.name for path in tmp_path.iterdir()] == ["recipe.yaml"]


def test_no_command_writes_a_remote_address_as_a_folder(cli, tmp_path, model):
    for command in (["export", model], ["report", model], ["sft", "--model", model, "--data", "a.jsonl"]):
        assert "local path" in cli(*command, "--out", "gs://bucket/x", status=2).err
    assert not list(tmp_path.iterdir())


def test_the_names_that_experts_had_are_no_misspelling(tmp_path):
    config = tiny.config(families.save(tmp_path, "mixtral"))
    check_lora_modules(config.language_model(lora_rank=2, lora_modules=["q_proj", "w1", "w2", "w3"]))


def test_a_stored_config_with_lora_settings_but_no_rank_still_opens(model):
    config = tiny.config(model).language_model(lora_alpha=16)
    pickled = config.get_state() | {"algo_class": config.algo_class}
    stored.to_config(migrate.upgrade_config(pickled)).validate()


@pytest.mark.parametrize("recipe", ["recipe.yaml", "run/config.yaml"])
def test_a_longer_run_may_stretch_its_decay(tmp_path, model, recipe):
    path = write_recipe(tmp_path, model, training={"lr": 1e-3, "lr_decay": "cosine"})
    RunFolder(tmp_path / "run").write_config(load_recipe(str(path)))
    longer = load_recipe(str(tmp_path / recipe), ["run.iterations=6"])
    resuming.check_folder(RunFolder(tmp_path / "run"), longer, resume=True, overwrite=False)
    assert longer.config.decay_iterations == 6


@pytest.mark.parametrize("iterations", [1, 3])
def test_a_run_may_end_within_its_warm_up(tmp_path, model, iterations):
    path = write_recipe(tmp_path, model, training={"lr": 1e-3, "lr_decay": "cosine", "warmup_iterations": 3})
    short = load_recipe(str(path), [f"run.iterations={iterations}"])
    assert short.config.decay_iterations == 4
    RunFolder(tmp_path / "run").write_config(short)
    assert load_recipe(str(tmp_path / "run/config.yaml"), ["run.iterations=9"]).config.decay_iterations == 9


@pytest.mark.slow
def test_a_finished_cosine_run_goes_on_learning_and_offline_wandb_stays_in_its_folder(tmp_path, model):
    run = {"iterations": 2, "loggers": {"wandb": {"mode": "offline"}}}
    write_recipe(tmp_path, model, training={"lr": 1e-3, "lr_decay": "cosine"}, run=run)
    quiet = {"WANDB_ERROR_REPORTING": "false"}
    finish(start(tmp_path, "train", "recipe.yaml", "--out", "run", **quiet))
    longer = ["run.iterations=4", "run.loggers.wandb={}", "--out", "run", "--resume"]
    assert "decay_iterations changes from 2 to 4" in finish(
        start(tmp_path, "train", "recipe.yaml", *longer, WANDB_MODE="offline", **quiet)
    )
    rates = [row["lr"] for row in jsonl.read(tmp_path / "run/metrics.jsonl")]
    assert rates == pytest.approx([1e-3, 5e-4, 5e-4, 1e-3 * (1 - 0.5**0.5) / 2])
    logs = list(tmp_path.glob("run/wandb/offline-run-*/*.wandb"))
    assert len(logs) == 2 and all(b"reward_mean" in log.read_bytes() for log in logs)


def test_a_failed_upload_is_reported_and_tried_again(tmp_path, logged):
    class Flaky(MemoryFileSystem):
        failures = 0

        def _open(self, path, mode="rb", **settings):
            if "w" in mode and self.failures:
                self.failures -= 1
                raise ConnectionError("the bucket is away")
            return super()._open(path, mode, **settings)

    bucket = Flaky()
    mirror = pyarrow.fs.PyFileSystem(pyarrow.fs.FSSpecHandler(bucket)), f"/{tmp_path.name}"
    log = RunLog(tmp_path, tensorboard=False, mirror=mirror)
    for iteration in (1, 2):
        bucket.failures = 1
        log.metrics({"iteration": iteration})
    log.close()
    assert len(logged) == 2 and "the bucket is away" in logged[0]
    assert bucket.cat(f"/{tmp_path.name}/metrics.jsonl") == (tmp_path / "metrics.jsonl").read_bytes()


@pytest.mark.parametrize("family", ["qwen3_5", "gemma3"])
def test_an_adapter_of_a_model_with_a_tower_works_in_pefts_auto_class(build, tmp_path, family):
    algorithm = build(tiny.config(families.save(tmp_path / "base", family)).language_model(lora_rank=2))
    ids = torch.arange(5, 15)[None]
    before = algorithm.get_module().model(ids).logits
    adapters = algorithm.get_weights()["default_policy"]
    algorithm.set_weights(
        {"default_policy": {name: array + 0.05 for name, array in adapters.items() if "lora_" in name}}
    )
    expected = algorithm.get_module().model(ids).logits
    loaded = peft.AutoPeftModelForCausalLM.from_pretrained(algorithm.export(tmp_path / "adapter", adapter=True))
    torch.testing.assert_close(loaded(input_ids=ids).logits, expected, atol=1e-4, rtol=1e-4)
    assert (expected - before).abs().max() > 0.01


def test_a_hub_data_set_is_pinned_and_no_local_folder_hides_it(cli, tmp_path, monkeypatch):
    asked = []
    rows = [{"problem": "1 + 1?", "answer": 2}]
    monkeypatch.setattr("datasets.load_dataset", lambda name, *_, **options: asked.append((name, options)) or rows)
    (tmp_path / "openai").mkdir()
    assert json.loads(cli("data", "show", "openai/gsm8k", "--data-revision", "abc123").out)["answers"] == ["2"]
    assert asked == [("openai/gsm8k", {"split": None, "revision": "abc123"})]


def test_the_users_omp_num_threads_is_kept(build, model, monkeypatch):
    threads = torch.get_num_threads()
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    build(tiny.config(model).resources(cpu_threads="auto")).train()
    assert torch.get_num_threads() == 1
    build(tiny.config(model).resources(cpu_threads=threads))
    assert torch.get_num_threads() == threads


def test_every_library_that_lmrl_imports_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [line for name, lines in project["optional-dependencies"].items() if name != "dev" for line in lines]
    declared = {canonicalize_name(Requirement(line).name) for line in project["dependencies"] + extras}
    imported = set()
    for file in [file for top in ("lmrl", "envs", "learners") for file in ROOT.glob(f"{top}/**/*.py")]:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                imported.update(alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    providers = packages_distributions()
    others = imported - sys.stdlib_module_names - {"lmrl"}
    assert [name for name in others if declared.isdisjoint(map(canonicalize_name, providers.get(name, [name])))] == []


CAPITALS = [{"question": "The capital of Peru?", "answer": "B", "city": "Lima", "options": ["Quito", "Lima"]}]


def remarks_on_a_set(model, training, evaluation):
    settings = {"data": CAPITALS, "reward": lambda problem, response: 0.0} | training
    config = tiny.config(model, env="lmrl/Dataset-v0").environment(env_config=settings)
    with messages.intercepted((remarks := []).append):
        planned(config.evaluation(sets={"test": {"env_config": evaluation}}))
    return [line for line in remarks if "does not inherit" in line]


@pytest.mark.parametrize(
    ("key", "column"), [("answer_column", "city"), ("problem_column", "city"), ("choices_column", "options")]
)
def test_a_set_that_is_read_unlike_the_training_file_gets_a_warning(model, key, column):
    (warning,) = remarks_on_a_set(model, {key: column}, {"data": CAPITALS})
    assert f"{key}={column!r}" in warning and "evaluation.sets.test.env_config" in warning
    for own in ({}, {"data": CAPITALS, key: column}, {"data": CAPITALS, key: None}):
        assert not remarks_on_a_set(model, {key: column}, own)
    assert not remarks_on_a_set(model, {key: column}, {"data": [{"question": "2 + 2?", "answer": "4"}]})
    assert not remarks_on_a_set(model, {"answer_column": "answer"}, {"data": CAPITALS})


def test_a_set_that_needs_the_training_files_settings_is_told_where_to_repeat_them(model):
    rows = [{"ask": "The capital of Peru?"}]
    with pytest.raises(lmrl.UserError, match="not inherit problem_column='ask'. Repeat that in evaluation.sets.test"):
        remarks_on_a_set(model, {"data": rows, "problem_column": "ask"}, {"data": rows})
