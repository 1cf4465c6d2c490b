import subprocess
import sys

import pytest

from lmrl import UserError
from lmrl.config import yaml_text
from lmrl.config.recipe import load_recipe, recipe_of, shipped_recipes
from lmrl.files import jsonl
from lmrl.learners import GRPOConfig, OPOConfig, ReinforcePPConfig
from lmrl.storage import resuming
from lmrl.storage.run_folder import RunFolder
from tests import tiny
from tests.conftest import ROOT
from tests.processes import write_recipe
from tests.reference import learner_for, random_groups
from tests.support import vision


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.training(gamma=0.5), "gamma is an RLlib setting that OPO would ignore"),
        (lambda c: c.training(num_epochs=2), "num_epochs"),
        (lambda c: c.training(train_batch_size_per_learner=64), "prompts_per_batch"),
        (lambda c: c.env_runners(num_envs_per_env_runner=2), "would ignore"),
        (lambda c: c.evaluation(evaluation_num_env_runners=1), "would ignore"),
        (lambda c: c.env_runners(group_size=1), "at least 2"),
        (lambda c: c.env_runners(temperature=0), "temperature must be a number above 0"),
        (lambda c: c.env_runners(groupsize=4), "Did you mean 'group_size'"),
        (lambda c: c.training(group_size=4), "belongs to env_runners"),
        (lambda c: c.training(lr=[[5, 1e-6], [9, 0]]), "schedule"),
        (lambda c: c.learners(sharded=True), "num_learners"),
        (lambda c: c.evaluation(sets={"a": {"sample": 2}}), "Did you mean 'samples'"),
        (lambda c: c.evaluation(sets={"../a": {}}), "name"),
    ],
)
def test_bad_settings_are_refused(change, message):
    with pytest.raises(UserError, match=message):
        change(tiny.config("some/model")).validate()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_yaml_with_or_without_a_byte_order_mark(tmp_path, encoding):
    text = "# Café\r\nenvironment: {env: a}\r\nlanguage_model: {path: b}\r\n\r\ntraining: {lr: 1e-6}\r\n"
    (tmp_path / "a.yaml").write_bytes(text.encode(encoding))
    config = load_recipe(str(tmp_path / "a.yaml"), ["training.grad_clip=5E-1", "debugging.seed=010"]).config
    assert (config.lr, config.grad_clip, config.seed) == (1e-6, 0.5, 10)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["trainng.lr=1"], "Did you mean 'training'"),
        (["training.learning_rate=1"], "no setting 'learning_rate'"),
        (["run.iteration=1"], "Did you mean 'iterations'"),
        (["training.lr=fast"], "training.lr must be"),
        (["training.lr"], "section.key=value"),
        (["algorithm=GPRO"], "Did you mean 'GRPO'"),
        (["format_version=2"], "format version 2"),
        (["environment.env=lmrl/Mat-v0"], "Did you mean 'lmrl/Math-v0'"),
        (["environment.env=nowhere:Env"], "Cannot import"),
        (["language_model.path=./missing"], "does not exist"),
        (["learners.num_gpus_per_learner=64"], "needs 64 GPU"),
    ],
)
def test_train_exits_2_with_one_message_and_leaves_nothing(cli, tmp_path, model, words, message):
    error = cli("train", write_recipe(tmp_path, model), "--out", "run", *words, status=2).err
    assert message in error and error.count("\n") == 1 and not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", "line 3.*twice"),
        ("a:\n\tb: 1", "line 2.*tabs"),
        ("a: &x [*x]", "refers to itself"),
        ("a: !!python/object/apply:print [1]", "not valid YAML"),
    ],
)
def test_bad_yaml(text, message):
    with pytest.raises(UserError, match=message):
        yaml_text.parse(text, "a.yaml")


def test_paths_and_modules_are_found_beside_the_yaml_file(tmp_path, model):
    (tmp_path / "beside.py").write_text("from lmrl.learners import RLOO\nclass Mine(RLOO): pass")
    (tmp_path / "rows.jsonl").touch()
    path = write_recipe(tmp_path, model, environment={"env_config": {"data": "rows.jsonl", "split": "rows.jsonl"}})
    config = load_recipe(str(path), ["algorithm=beside:Mine"]).config
    assert config.env_config == {"data": str(tmp_path / "rows.jsonl"), "split": "rows.jsonl"}
    assert config.algo_class.__name__ == "Mine"


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in ("word_problems", "distill") else pytest.mark.slow)
        for name in shipped_recipes()
    ],
)
def test_every_recipe_is_valid_and_runs_a_step(name, model, build, tmp_path):
    recipe = load_recipe(name)
    spelled_out = recipe.config.with_changes(lr=recipe.config.resolved_lr)
    (tmp_path / "resolved.yaml").write_text(yaml_text.dump(recipe.as_document()))
    assert load_recipe(str(tmp_path / "resolved.yaml")).config.as_sections() == spelled_out.as_sections()
    levels = {"model_difficulty": {f"DeepSeek-R1-Distill-Qwen-{size}": 3 for size in ("1.5B", "7B")}}
    rest = {"extra_info": levels, "test_list": ["assert f()"]}
    jsonl.replace(tmp_path / "a.jsonl", [{"problem": f"{n}?", "answer": n} | rest for n in range(2)])
    data = [f"evaluation.sets.{each}.env_config.data" for each in recipe.config.eval_sets] + [
        "environment.env_config.data"
    ]
    overrides = [f"{key}={tmp_path}/a.jsonl" for key in data if "data" in recipe.config.env_config]
    overrides += [f"evaluation.sets.{each}.problems=1" for each in recipe.config.eval_sets]
    overrides += ["training.prompts_per_minibatch=1"] * bool(getattr(recipe.config, "prompts_per_minibatch", None))
    of_reward = "sandbox=false" if name == "code" else "grader_workers=1"  # Four tokens hold no program.
    overrides += [f"environment.env_config.{of_reward}"] * ("data" in recipe.config.env_config)
    overrides += [f"training.teacher={model}"] * bool(recipe.config.teacher_to_load)
    if name == "pictures":
        model = vision.save(tmp_path / "model", "idefics3")
    if name == "agent":  # The tiny tokenizer spends a token on each character of the worked examples.
        model = tiny.save(tmp_path / "model", max_position_embeddings=2048)
        overrides += ["env_runners.max_prompt_tokens=1500"]
    config = load_recipe(name, overrides).config.language_model(model).training(prompts_per_batch=2)
    config.env_runners(num_env_runners=0, engine="transformers", max_response_tokens=4)
    config.learners(num_learners=0, sharded=False).evaluation(evaluation_interval=1, max_response_tokens=4)
    result = build(config).train()
    assert result["responses"] == 2 * config.group_size and set(result["evaluation"]) == set(config.eval_sets)


@pytest.fixture
def without_the_hub(tmp_path):
    """Overrides that put a local config of a 7B model, and generated problems, in a recipe."""
    sizes = {"hidden_size": 3584, "intermediate_size": 18944, "num_hidden_layers": 28, "num_attention_heads": 28}
    tiny.transformers.Qwen2Config(vocab_size=152064, num_key_value_heads=4, **sizes).save_pretrained(tmp_path / "7b")
    tiny.tokenizer().save_pretrained(tmp_path / "7b")
    return ["language_model.path=7b", "evaluation={}", "environment={env: lmrl/Reverse-v0}"]


@pytest.mark.slow
@pytest.mark.vllm
@pytest.mark.parametrize(("name", "gb"), [("lora_24gb", 24), ("full_80gb", 80)])
def test_a_recipe_for_one_card_fits_on_it(cli, without_the_hub, name, gb):
    figures = cli("train", name, "--dry-run", *without_the_hub, "--gpu-gb", gb, "--json").json()
    assert figures["fits"] and figures["traced"] and all(15 < peak < gb for peak in figures["phases_gb"].values())


@pytest.mark.slow
@pytest.mark.vllm
def test_dry_run_of_the_papers_7b_run_needs_no_weights(cli, without_the_hub):
    command = ["train", "paper1_on_policy", "--dry-run", *without_the_hub]
    out = cli(*command, "--gpus", 8).out
    assert "7.62B" in out and "15.2 engine weights" in out and out.count("3.8 gradients") == 8 and "548.3 GB" in out
    assert "max(S/4, L/4)" in out and "(S + L)/8" in out and "does not fit" not in out
    assert "needs 8 GPU, and the cluster has 4" in cli(*command, "--gpus", 4, status=2).err


def test_help_imports_nothing_heavy():
    script = "import sys, lmrl.cli; lmrl.cli.build_parser(); print({'torch', 'ray', 'sympy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_every_setting_is_in_the_docs():
    page = (ROOT / "docs" / "settings.md").read_text()
    keys = {
        key for kind in (OPOConfig, GRPOConfig, ReinforcePPConfig) for keys in kind.sections().values() for key in keys
    }
    assert [key for key in keys if f"`{key}`" not in page] == []


@pytest.mark.parametrize(("lora_rank", "lr", "expected"), [(None, None, 1e-6), (4, None, 1e-4), (4, 1e-6, 1e-6)])
def test_the_default_rate_follows_from_lora(model, lora_rank, lr, expected):
    config = tiny.config(model).training(lr=lr).language_model(lora_rank=lora_rank)
    assert learner_for(config).update(random_groups())["lr"] == pytest.approx(expected)
    assert recipe_of(config, {}).as_document()["training"]["lr"] == config.to_dict()["lr"] == expected


def test_a_stored_run_keeps_the_defaults_that_it_began_with(model, tmp_path):
    config = tiny.config(model).language_model(lora_rank=4)
    RunFolder(tmp_path).write_config(recipe_of(config.training(lr=1e-6), {"export_precision": "float32"}))
    recipe = recipe_of(config.training(lr=None), {})
    recipe = resuming.keep_stored_choices(RunFolder(tmp_path), recipe)
    assert (recipe.config.lr, recipe.run.export_precision) == (1e-6, "float32")


def test_remote_learners_on_their_own_do_not_start_ray(model, monkeypatch):
    monkeypatch.setattr("ray.is_initialized", lambda: False)
    with pytest.raises(UserError, match=r"lmrl\.init"):
        tiny.config(model).learners(num_learners=2).build_learner_group()
