"""Training with pictures: each family's gradient with both engines, and all that must tell two pictures apart."""

import functools
import io
import json
import shutil
from pathlib import Path

import gymnasium
import numpy as np
import PIL.Image
import pytest
import safetensors.torch
import transformers

import lmrl
from lmrl.config.tasks import TRAIN, tasks_of
from lmrl.files import jsonl
from lmrl.learners import DistillConfig, GRPOConfig
from lmrl.models.vision import Vision
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.engines.base import EngineSettings
from lmrl.sampling.sampler import Sampler
from lmrl.types import Request
from tests import tiny
from tests.processes import write_recipe
from tests.reference import gradient_in, relative_error
from tests.support import vision
from tests.support.algorithms import planned
from tests.support.vision import Looks, noise

VLLM = [pytest.mark.vllm, pytest.mark.slow]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return functools.cache(lambda family: vision.save(tmp_path_factory.mktemp(family), family))


@pytest.fixture(autouse=True)
def inspect_models_in_this_process(request, monkeypatch):
    if request.node.get_closest_marker("vllm"):
        monkeypatch.setattr("vllm.model_executor.models.registry._run_in_subprocess", lambda inspect: inspect())


def config_for(path, config_class=None, env=Looks):
    config = tiny.config(path, config_class, env).env_runners(max_prompt_tokens=200)
    return config.training(grad_clip=None, micro_batch_tokens=400)


def obvious_gradient(path, algorithm):
    model = transformers.AutoModelForImageTextToText.from_pretrained(path, attn_implementation="eager").eval()
    rows, loss = list(jsonl.read(algorithm.folder / "rollouts/000001.jsonl")), 0
    reward_runner = RewardRunner(tasks_of(algorithm.config)[TRAIN])
    for row in rows:
        inputs = vision.inputs_for(path, reward_runner.pose(row["group"]).problem)
        assert inputs["input_ids"][0].tolist() == row["prompt_ids"]
        group = [other for other in rows if other["group"] == row["group"]]
        baseline = np.average([r["reward"] for r in group], weights=[len(r["response_ids"]) for r in group])
        loss -= (row["reward"] - baseline) * vision.logprobs(model, inputs, row["response_ids"], 0.8).sum() / len(rows)
    assert any(model.config.image_token_id in row["response_ids"][:-1] for row in rows if "pictures" in row)
    loss.backward()
    is_text = ("language_model", "text_model", "lm_head")
    return {name: each.grad for name, each in model.named_parameters() if any(word in name for word in is_text)}


@pytest.mark.parametrize(
    ("family", "engine"),
    [(family, "transformers") for family in vision.FAMILIES]
    + [pytest.param(family, "vllm", marks=VLLM) for family in vision.FAMILIES],
)
def test_the_gradient_equals_the_obvious_one(saved, build, tmp_path, family, engine):
    in_bfloat16 = (family, engine) == ("qwen3_5", "vllm")
    config = config_for(saved(family)).language_model(precision="bfloat16" if in_bfloat16 else "float32")
    algorithm = build(config.env_runners(engine=engine))
    first = algorithm.train()
    error = relative_error(algorithm.learners.call(gradient_in), obvious_gradient(saved(family), algorithm))
    gap = max(first["logprob_gap"], algorithm.train()["logprob_gap"])
    assert error < (0.1 if in_bfloat16 else 1e-4) and gap < (0.05 if in_bfloat16 else 1e-3)
    scorer = algorithm.learners.call(lambda learner: learner.policy.scorer)
    assert scorer.packs == (family not in ("gemma3", "qwen3_5")) and scorer.failed_paths <= {"fuses_norms"}
    folders = (saved(family), algorithm.export(tmp_path / "out"))
    before, after = (safetensors.torch.load_file(Path(folder, "model.safetensors")) for folder in folders)
    assert before.keys() == after.keys() and vision.inputs_for(folders[1], Looks().problems()[0])


@pytest.mark.parametrize("fast_paths", [True, False])
def test_the_tower_runs_once_for_each_group(saved, build, monkeypatch, fast_paths):
    algorithm = build(config_for(saved("idefics3")).training(micro_batch_tokens=1, fast_paths=fast_paths))
    runs, run_tower = [], Vision._run_tower
    monkeypatch.setattr(Vision, "_run_tower", lambda self, pictures: runs.append(self) or run_tower(self, pictures))
    algorithm.train()
    assert sorted(map(runs.count, set(runs))) == [3, 3]  # In the engine, and in the learner.
    assert relative_error(algorithm.learners.call(gradient_in), obvious_gradient(saved("idefics3"), algorithm)) < 1e-4


def test_the_self_check_notices_pictures_that_are_taken_for_the_same(saved, build, monkeypatch):
    monkeypatch.setattr("lmrl.logprobs.types.Item.token_keys", property(lambda item: item.input_ids))
    assert build(config_for(saved("idefics3"))).learners.call(lambda learner: learner.policy.scorer.failed_paths)


def test_lora_a_reference_and_an_export(saved, build, tmp_path, cli):
    config = config_for(saved("qwen3_vl"), GRPOConfig).training(kl_coeff=0.1)
    algorithm = build(
        config.language_model(lora_rank=4, processor_kwargs={"max_pixels": 64 * 64, "min_pixels": 32 * 32})
    )
    first, second = algorithm.train(), algorithm.train()
    assert first["kl"] == pytest.approx(0, abs=1e-9) and second["logprob_gap"] < 1e-3 and second["kl"] > 1e-5
    out = algorithm.export(tmp_path / "out")
    assert json.loads(Path(out, "lmrl_prompting.json").read_text())["processor_kwargs"]["max_pixels"] == 64 * 64
    assert all(words in Path(out, "README.md").read_text() for words in ("image-text-to-text", "max_pixels"))
    replies = set()
    for colour in ("black", "white"):
        PIL.Image.new("RGB", (64, 64), colour).save(tmp_path / "a.png")
        flags = ["--image", "a.png", "--prompt", "say it", "--seed", 0, "--max-tokens", 60]
        replies.add(cli("chat", "--model", out, *flags).out)
    assert len(replies) == 2


def test_chat_takes_a_picture_between_messages(saved, cli, monkeypatch):
    noise(0).save("a b.png")

    def chat(*lines):
        monkeypatch.setattr("sys.stdin", io.StringIO("".join(f"{line}\n" for line in lines)))
        return cli("chat", "--model", saved("idefics3"), "--seed", 0, "--max-tokens", 40)

    without, after_a_slip = chat("say it"), chat("/image none.png", "say it")
    assert "does not exist" in after_a_slip.err and after_a_slip.out == without.out
    assert chat('/image "a b.png"', "say it").out == chat(r"/image a\ b.png", "say it").out != without.out


def test_a_teacher_sees_the_pictures_too(saved, build):
    config = config_for(saved("idefics3"), DistillConfig).training(teacher=saved("idefics3"))
    assert build(config).train()["teacher_kl"] == pytest.approx(0, abs=1e-5)


@pytest.mark.slow
def test_sharded_learners_and_a_remote_runner(saved, build):
    config = config_for(saved("qwen3_vl")).env_runners(num_env_runners=1).learners(num_learners=2, sharded=True)
    algorithm = build(config.training(overlap=True))
    assert algorithm.train()["logprob_gap"] < 1e-3
    assert relative_error(algorithm.learners.call(gradient_in), obvious_gradient(saved("qwen3_vl"), algorithm)) < 1e-4


class AsksAgain(gymnasium.Env):
    def __init__(self, config=None):
        self.info = config or {}

    def reset(self, *, seed=None, options=None):
        self.turns = 0
        parts = [{"type": "text", "text": "see"}, {"type": "image", "image": noise(seed)}]
        return "see", {"messages": [{"role": "user", "content": parts}]}

    def step(self, action):
        self.turns += 1
        return "again", len(action) % 3, self.turns == 2, False, self.info


@pytest.mark.parametrize(
    ("family", "engine"),
    [("qwen3_vl", "transformers"), ("gemma3", "transformers"), pytest.param("qwen3_vl", "vllm", marks=VLLM)],
)
def test_a_dialogue_may_begin_with_a_picture(saved, build, family, engine):
    config = config_for(saved(family), env=AsksAgain).env_runners(engine=engine, max_turns=2, max_turn_tokens=8)
    result = build(config.env_runners(max_response_tokens=80)).train()
    assert result["turns_mean"] == 2 and result["logprob_gap"] < 1e-3


@pytest.mark.parametrize("info", [{"images": [b"x"]}, {"context": [{"role": "user", "content": "anew"}]}])
def test_a_later_turn_cannot_add_or_drop_pictures(saved, build, info):
    config = config_for(saved("idefics3"), env=AsksAgain).environment(env_config=info).env_runners(max_turns=2)
    with pytest.raises(lmrl.UserError, match="pictures"):
        build(config).train()


def test_ids_fingerprints_and_held_out_problems_tell_pictures_apart(saved, tmp_path):
    def write(name, seeds):
        for seed in seeds:
            noise(seed).save(tmp_path / f"{name}{seed}.png")
        jsonl.replace(
            tmp_path / f"{name}.jsonl", [{"problem": "?", "answer": 1, "image": f"{name}{s}.png"} for s in seeds]
        )
        return str(tmp_path / f"{name}.jsonl")

    config = config_for(saved("idefics3"), env="lmrl/Math-v0").environment(
        env_config={"data": write("train", [0, 1, 2])}
    )
    config.evaluation(sets={"test": {"data": write("test", [2, 3])}})
    before = planned(config)
    assert len(before.inputs.held_out) == 1 and before.layout.has_pictures
    sampler = Sampler(
        EngineSettings("transformers", saved("idefics3"), "float32", "cpu"), [RewardRunner(tasks_of(config)[TRAIN])]
    )
    assert len({group.problem_id for group in sampler.sample(Request(TRAIN, n) for n in range(6))}) == 3
    sampler.close()
    noise(9).save(tmp_path / "train0.png")
    noise(8).save(tmp_path / "test3.png")
    after = planned(config)
    assert after.inputs.fingerprints["problems"] != before.inputs.fingerprints["problems"]
    assert after.inputs.origins["test"]["problems"] != before.inputs.origins["test"]["problems"]


def test_what_cannot_be_shown_is_refused_before_a_model_loads(saved, model):
    with pytest.raises(lmrl.UserError, match="cannot see"):
        planned(config_for(model))
    with pytest.raises(lmrl.UserError, match="Did you mean 'do_image_splitting'"):
        planned(config_for(saved("idefics3")).language_model(processor_kwargs={"do_image_spliting": False}))
    with pytest.raises(lmrl.UserError, match="leaves pictures out"):
        planned(config_for(saved("idefics3")).language_model(chat_template="{{ messages[0].role }}"))


@pytest.mark.parametrize("engine", ["transformers", pytest.param("vllm", marks=VLLM)])
def test_a_model_that_was_saved_without_its_tower_is_not_shown_pictures(saved, build, cli, tmp_path, engine):
    folder = shutil.copytree(saved("idefics3"), tmp_path / "text_only")
    tensors = safetensors.torch.load_file(folder / "model.safetensors")
    of_text = {name: tensor for name, tensor in tensors.items() if "vision_model" not in name}
    safetensors.torch.save_file(of_text, folder / "model.safetensors", {"format": "pt"})
    recipe = write_recipe(tmp_path, str(folder), "tests.support.vision:Looks")
    assert "Without its vision tower" in cli("train", recipe, "--dry-run").err
    with pytest.raises(lmrl.UserError, match="Without its vision tower"):
        build(config_for(str(folder)).env_runners(engine=engine)).train()
    assert build(tiny.config(str(folder))).train()["logprob_gap"] < 1e-3


def test_the_memory_plan_counts_the_tower(saved, cli, tmp_path):
    recipe = write_recipe(tmp_path, saved("idefics3"), "tests.support.vision:Looks")
    assert "with the vision tower at work" in cli("train", recipe, "--dry-run", "--gpus", 1, "--gpu-gb", 24).out


def test_eval_filter_compare_probe_and_report(saved, cli, tmp_path):
    import pyarrow.parquet

    def content(seed):
        noise(seed).save(buffer := io.BytesIO(), "PNG")
        return buffer.getvalue()

    rows = [{"problem": "<image>?", "answer": "1", "images": [{"bytes": content(n), "path": None}]} for n in range(3)]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), tmp_path / "rows.parquet")
    (tmp_path / "odd.py").write_text("def reward(problem, response):\n    return len(response) % 2\n")
    flags = ["--model", saved("idefics3"), "--engine", "transformers", "--max-response-tokens", 8]
    flags += ["--env", "lmrl/Dataset-v0", "--set", "reward=odd.py:reward"]
    for seed in range(2):
        cli("eval", "--data", "rows.parquet", *flags, "--seed", seed, "--out", f"eval{seed}")
    comparison = cli("compare", "eval0", "eval1", "--json").json()
    changed = comparison["gained"] + comparison["lost"]
    assert comparison["problems"] == 3 and "rows.parquet, row " in changed[0]["source_row"]
    assert changed[0]["source_row"] in cli("compare", "eval0", "eval1").out
    cli("data", "filter", "rows.parquet", *flags, "--samples", 12, "--out", "kept.jsonl")
    assert "3 of them also occur" in cli("data", "show", "kept.jsonl", "--against", "rows.parquet").err
    recipe = write_recipe(tmp_path, saved("idefics3"), "tests.support.vision:Looks")
    cli("probe", recipe, "--prompts", 4, "--groups", 2, "--out", "probe")
    cli("report", "probe", "--out", "page.html")
    assert (tmp_path / "page.html").read_text().count("data:image/jpeg;base64") == 4
