"""The public methods of RLlib's `Algorithm` and `EnvRunner`: each works, or names an alternative and harms nothing."""

import inspect
from pathlib import Path

import numpy as np
import pytest
import ray
import torch
import transformers
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.env.env_runner import EnvRunner

import lmrl
from lmrl.errors import UnsupportedError
from tests import reference, tiny
from tests.support.algorithms import kill_runner

POLICY = "default_policy"
REFUSED = {
    "get_policy": "get_module",
    "add_policy": "language_model",
    "remove_policy": "language_model",
    "add_module": "language_model",
    "remove_module": "language_model",
    "export_policy_model": "export",
    "export_policy_checkpoint": "save_to_path",
    "compute_single_action": "generate",
    "compute_actions": "generate",
    "evaluate_offline": "evaluate",
    "from_state": "from_checkpoint",
}
LAYOUTS = {
    "local": lambda config: config,
    "vllm": lambda config: config.env_runners(engine="vllm"),
    "remote": lambda config: config.env_runners(num_env_runners=1).learners(num_learners=1),
    "sharded": lambda config: config.env_runners(num_env_runners=1).learners(num_learners=2, sharded=True),
}


@pytest.fixture(scope="module")
def tied_model(tmp_path_factory):
    return tiny.save(tmp_path_factory.mktemp("tied"), tie_word_embeddings=True)


def assert_sampled_by(groups, model):
    for group in groups:
        for episode in group.episodes:
            expected = reference.logprobs(model, group.prompt_ids, episode.response_ids, 0.8).detach()
            np.testing.assert_allclose(episode.logprobs, expected, atol=1e-3)


@pytest.mark.parametrize(
    "layout",
    [
        "local",
        pytest.param("vllm", marks=pytest.mark.vllm),
        pytest.param("remote", marks=pytest.mark.slow),
        pytest.param("sharded", marks=pytest.mark.slow),
    ],
)
def test_weights_go_in_and_come_out_and_the_samplers_have_them(build, tied_model, tmp_path, layout):
    algorithm = build(LAYOUTS[layout](tiny.config(tied_model)))
    initial = algorithm.get_weights()
    algorithm.train()
    other = tiny.model(seed=7, tie_word_embeddings=True)
    algorithm.set_weights({POLICY: other.state_dict()})
    assert_sampled_by(algorithm.sample_batch(), other)
    torch.testing.assert_close(algorithm.get_module().model.state_dict(), other.state_dict(), atol=0, rtol=0)
    exported = transformers.AutoModelForCausalLM.from_pretrained(algorithm.export(tmp_path / "a" / "out"))
    torch.testing.assert_close(exported.state_dict(), other.state_dict(), atol=0, rtol=0)
    assert transformers.AutoTokenizer.from_pretrained(tmp_path / "a" / "out").chat_template == tiny.TEMPLATE
    algorithm.set_weights(initial)
    assert_sampled_by(algorithm.sample_batch(), reference.load(tied_model))
    result = algorithm.train()
    assert result["logprob_gap"] < 1e-3 and result["runner_restarts"] == 0 and result["optimizer_steps"] == 2


@pytest.mark.slow
def test_a_runner_that_restarts_before_any_update_gets_the_weights_that_were_set(build, tied_model):
    algorithm, other = (
        build(tiny.config(tied_model).env_runners(num_env_runners=1)),
        tiny.model(seed=7, tie_word_embeddings=True),
    )
    algorithm.set_weights({POLICY: other.state_dict()})
    kill_runner(algorithm, 1)
    actor = algorithm.env_runner_group._worker_manager.actors()[1]
    assert ray.get(actor.ping.options(max_task_retries=-1).remote()) == "pong"  # It is back before lmrl has noticed.
    assert_sampled_by(algorithm.sample_batch(), other)


def test_the_module_is_a_copy_that_generates_and_whose_state_can_be_set(build, tied_model):
    algorithm = build(tiny.config(tied_model).language_model(precision="bfloat16"))
    module, before = algorithm.get_module(), algorithm.get_weights()
    assert module.model.generate(torch.tensor([[0, 9]]), max_new_tokens=3, min_new_tokens=3).shape == (1, 5)
    module.model.model.norm.weight.data += 1
    np.testing.assert_equal(algorithm.get_weights(), before)
    algorithm.set_weights({POLICY: module.get_state()})
    name = "scorer.model.model.norm.weight"
    rounded = torch.tensor(before[POLICY][name] + 1).bfloat16().float().numpy()
    np.testing.assert_equal(algorithm.get_weights([POLICY])[POLICY][name], rounded)
    assert algorithm.train()["logprob_gap"] < 0.05
    assert algorithm.get_module("other") is None and algorithm.get_weights(["other"]) == {}


def test_with_lora_the_weights_are_the_adapters(build, model, tmp_path):
    algorithm = build(tiny.config(model).language_model(lora_rank=2))
    adapters = algorithm.get_weights()[POLICY]
    assert all(".lora_" in name for name in adapters)
    algorithm.set_weights({POLICY: {name: array + 0.05 for name, array in adapters.items()}})
    groups = algorithm.sample_batch()
    assert_sampled_by(groups, algorithm.get_module().model)
    assert_sampled_by(groups, reference.load(algorithm.export(tmp_path / "merged")))
    assert Path(algorithm.export(tmp_path / "adapter", adapter=True), "adapter_config.json").exists()


def test_calls_that_cannot_work_say_why_and_change_nothing(build, tied_model, tmp_path):
    algorithm = build(tiny.config(tied_model))
    before = algorithm.get_weights()
    for name, alternative in REFUSED.items():
        with pytest.raises(UnsupportedError, match=f"`{name}`.*{alternative}"):
            getattr(algorithm, name)("argument")
    (tmp_path / "notes.txt").touch()
    norm, embeddings = {"model.norm.weight": np.zeros(64)}, np.zeros((64, 64))
    for call, message in [
        (lambda: algorithm.set_weights(norm), POLICY),
        (lambda: algorithm.set_weights({POLICY: norm | {"model.nrom.weight": np.zeros(64)}}), "Did you mean"),
        (lambda: algorithm.set_weights({POLICY: norm | {"lm_head.weight": np.zeros(3)}}), r"shape \(64, 64\)"),
        (lambda: algorithm.set_weights({POLICY: norm | {"lm_head.weight": embeddings * np.nan}}), "not finite"),
        (
            lambda: algorithm.set_weights(
                {POLICY: {"lm_head.weight": embeddings, "model.embed_tokens.weight": embeddings + 1}}
            ),
            "two values",
        ),
        (lambda: algorithm.set_state({"learner_group": {}}), "set_weights"),
        (lambda: algorithm.restore_from_path(tmp_path, component="learner_group"), "set_weights"),
        (lambda: algorithm.env_runner.set_state({"rl_module": {}}), "set_weights"),
        (lambda: algorithm.export(tied_model), "starts from"),
        (lambda: algorithm.export(tmp_path), "something other than a model"),
        (lambda: algorithm.export(tmp_path / "out", adapter=True), "no adapter"),
        (lambda: algorithm.export(tmp_path / "out", precision="half"), "float16"),
        (lambda: algorithm.export_model("onnx"), "export\\(path\\)"),
    ]:
        with pytest.raises(lmrl.UserError, match=message):
            call()
    np.testing.assert_equal(algorithm.get_weights(), before)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
    assert algorithm.train()["logprob_gap"] < 1e-3


def test_the_other_methods_of_an_algorithm_work(build, model, tmp_path):
    algorithm = build(tiny.config(model))
    assert len(algorithm.train_buffered(buffer_time_s=0, max_buffer_length=1)) == 1
    folders = algorithm.export_model(["model", "checkpoint"], str(tmp_path))
    assert Path(folders["model"], "model.safetensors").exists()
    algorithm.train()
    algorithm.load_checkpoint(folders["checkpoint"])
    assert algorithm.iteration == 1
    algorithm.save_checkpoint(str(tmp_path / "saved"))
    assert algorithm.evaluate() == {} and algorithm.get_config().group_size == 4
    assert algorithm.reset_config({}) is False and "ray_version" in algorithm.get_metadata()
    assert [name for name, _ in algorithm.get_checkpointable_components()] == ["learner_group", "env_runner"]
    assert algorithm.restore_offline_eval_runners(None) == [] and algorithm.resource_help(algorithm.config)


def test_a_runner_samples_episodes_and_takes_a_new_env_config(build, model, tmp_path):
    algorithm, untouched = build(tiny.config(model)), build(tiny.config(model))
    runner = algorithm.env_runner
    episodes = runner.sample(num_episodes=6)
    assert len(episodes) == 6 and len(runner.sample()) == 4
    for episode in episodes:
        assert episode.get_return() == tiny.Vowels().reward(None, episode.get_actions(0))[0] and episode.is_done
    runner.make_module()
    runner.assert_healthy()
    runner.restore_from_path(runner.save_to_path(tmp_path / "runner"))
    assert runner.ping() == "pong" and runner.module is None and len(runner.sample_get_state_and_metrics()) == 3
    assert algorithm.train()["grad_norm"] == untouched.train()["grad_norm"]
    runner.config.environment(env_config={"size": 1})
    runner.make_env()
    assert {group.prompt for group in algorithm.sample_batch()} == {"say 0"}


def test_no_public_method_of_rllib_has_been_overlooked():
    """A new Ray may bring new methods. Each must then be tried, and added here or refused."""
    tried_here = set(Path(__file__).read_text().replace(".", " ").replace("(", " ").split()) | set(REFUSED)
    used_by_rllib_and_tune = {
        *("setup", "step", "training_step", "cleanup", "stop", "log_result", "reset", "save", "restore", "is_actor"),
        *("default_resource_request", "get_default_config", "get_default_policy_class", "merge_algorithm_configs"),
        *("get_auto_filled_metrics", "get_current_ip_pid", "get_ctor_args_and_kwargs", "restore_env_runners"),
        *("validate_env", "apply", "get_metrics", "get_spaces", "from_checkpoint"),
    }
    removed_from_rllib = {"workers", "evaluation_workers", "restore_workers"}  # It raises, and names their successors.
    for kind in (Algorithm, EnvRunner):
        methods = {name for name, _ in inspect.getmembers(kind, inspect.isroutine) if name[0] != "_"}
        assert methods - tried_here - used_by_rllib_and_tune - removed_from_rllib == set()
