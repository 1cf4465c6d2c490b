"""The algorithm in this process: results, callbacks, checkpoints, Tune."""

import gc
import json
import resource
import signal

import psutil
import pytest
import torch
from ray import tune
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.callbacks.callbacks import RLlibCallback

import lmrl
from lmrl.errors import RunError
from lmrl.files import jsonl
from lmrl.learners import OPO
from lmrl.storage import checkpoints
from lmrl.storage.export import export
from tests import reference, tiny
from tests.support.algorithms import ENGINES, weights
from tests.support.environments import Plain


@pytest.mark.parametrize(("kind", "lora_rank"), [("qwen2", None), ("qwen2", 4), ("llama", None), ("gpt2", None)])
@pytest.mark.parametrize("engine", ENGINES)
def test_the_sampler_follows_the_learner_and_so_does_the_export(tmp_path, build, engine, kind, lora_rank):
    path = tiny.save(tmp_path / "start", kind, tie_word_embeddings=True)
    config = tiny.config(path).env_runners(engine=engine).language_model(lora_rank=lora_rank)
    algorithm = build(
        config.training(lr=2e-2 if lora_rank else 3e-3, prompts_per_batch=8).learners(weight_piece_mb=0.05)
    )
    results = [algorithm.train() for _ in range(12)]
    assert max(result["logprob_gap"] for result in results) < 1e-4
    assert results[-1]["reward_mean"] > results[0]["reward_mean"] + 0.3
    algorithm.save_to_path(tmp_path / "saved")
    export(tmp_path / "saved", tmp_path / "model")
    group = algorithm.sample_batch()[0]
    exported = reference.logprobs(
        reference.load(tmp_path / "model"), group.prompt_ids, group.episodes[0].response_ids, 0.8
    )
    assert exported.tolist() == pytest.approx(group.episodes[0].logprobs, abs=1e-3)
    if lora_rank:
        export(tmp_path / "saved", tmp_path / "adapter", adapter=True)
        assert json.loads((tmp_path / "adapter" / "adapter_config.json").read_text())["r"] == 4


def test_rollouts_reproduce_the_logged_gradient(model, build):
    algorithm = build(tiny.config(model))
    result, plain = algorithm.train(), reference.load(model)
    rows = list(jsonl.read(algorithm.folder / "rollouts" / "000001.jsonl"))
    loss = -sum(r["advantage"] * reference.logprobs(plain, r["prompt_ids"], r["response_ids"], 0.8).sum() for r in rows)
    norm = torch.nn.utils.get_total_norm(reference.gradient_of(plain, loss / len(rows)).values())
    assert result["grad_norm"] == pytest.approx(float(norm), rel=1e-4)
    assert result["env_runners"]["episode_return_mean"] == pytest.approx(sum(row["reward"] for row in rows) / 16)
    assert result["env/characters"] == pytest.approx(sum(len(row["response"]) for row in rows) / 16)
    assert algorithm.train()["num_env_steps_sampled_lifetime"] == 32


def test_callbacks_and_evaluation(model, build):
    seen = []

    class Callback(RLlibCallback):
        def on_episode_end(self, *, episode, metrics_logger, **kwargs):
            metrics_logger.log_value("my_return", episode.get_return(), reduce="mean")

        def on_train_result(self, *, result, **kwargs):
            seen.append(result["training_iteration"])

    sets = {"few": {"env_config": {"size": 3}, "samples": 2}, "plain": {"env": Plain, "problems": 5, "samples": 4}}
    config = tiny.config(model).callbacks(Callback, on_evaluate_end=lambda **_: seen.append("evaluated"))
    algorithm = build(config.evaluation(evaluation_interval=2, sets=sets))
    first, second = algorithm.train(), algorithm.train()
    assert seen == [1, "evaluated", 2] and "These are training figures" in first["notices"]
    assert first["env_runners"]["my_return"] == pytest.approx(first["reward_mean"])
    assert [(f["problems"], f["samples"]) for f in second["evaluation"].values()] == [(3, 2), (5, 4)]
    assert second["eval/plain/pass@4"] == 1
    unevaluated = build(tiny.config(model))
    assert [unevaluated.train()["grad_norm"] for _ in range(3)][-1] == algorithm.train()["grad_norm"]


class Troubled(tiny.Vowels):
    def problems(self):
        return [lmrl.Problem(text) for text in ("a", "b", "raise", "x" * 5000)]

    def reward(self, problem, response):
        return 1 / (problem.text != "raise")


def test_skipped_problems_are_counted_and_the_batch_is_full(model, build):
    result = build(tiny.config(model, env=Troubled).fault_tolerance(on_env_error="skip")).train()
    assert result["responses"] == 16 and result["env_errors"] >= 1 and result["prompts_too_long"] >= 1
    assert "'raise'" in result["notices"] and "5006 tokens" in result["notices"]
    with pytest.raises(lmrl.UserError, match="'raise'.*ZeroDivisionError"):
        build(tiny.config(model, env=Troubled)).train()
    with pytest.raises(lmrl.UserError, match="in a row were skipped"):
        build(tiny.config(model).env_runners(max_prompt_tokens=2)).train()


def test_a_sampler_with_other_weights_gives_a_warning(model, build):
    algorithm = build(tiny.config(model))
    algorithm.env_runner.load_weights([{n: p.detach() for n, p in tiny.model(seed=9).named_parameters()}], 0)
    assert "logprob_gap" in algorithm.train()["notices"]
    assert "logprob_gap" not in algorithm.train()["notices"]


@pytest.mark.parametrize("stop_at", [0, 2, 3])
def test_restored_equals_uninterrupted(model, build, tmp_path, stop_at):
    """Three batches are one epoch."""
    original = build(tiny.config(model).training(lr=[[0, 3e-3], [80, 1e-3]]).language_model(precision="bfloat16"))
    for _ in range(stop_at):
        original.train()
    original.save(str(tmp_path / "saved"))
    restored = OPO.from_checkpoint(tmp_path / "saved")
    for algorithm in (original, restored):
        while algorithm.iteration < 5:
            algorithm.train()
    torch.testing.assert_close(weights(restored), weights(original), rtol=0, atol=0)
    restored.stop()


def test_a_damaged_checkpoint_is_named_and_a_full_disk_loses_nothing(model, build, tmp_path, caplog):
    algorithm = build(tiny.config(model))
    for iteration in (1, 2):
        algorithm.train()
        algorithm.save_to_path(tmp_path / checkpoints.name_for(iteration))
    last = tmp_path / checkpoints.name_for(2)
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, limits[1]))  # Writes fail part-way, as on a full disk.
    try:
        with pytest.raises(RunError, match="Cannot write"):
            algorithm.save_to_path(last)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert checkpoints.verify(last)["iteration"] == 2 and len(list(tmp_path.iterdir())) == 2
    with (last / "state-00001.safetensors").open("r+b") as file:
        file.seek(-8, 2)
        file.write(b"damaged!")
    algorithm.restore_from_path(last)
    assert algorithm.iteration == 1 and "checkpoint_000002 is damaged: state-00001" in caplog.text
    algorithm.train()
    assert [row["iteration"] for row in jsonl.read(algorithm.folder / "metrics.jsonl")] == [1, 2]
    restored = Algorithm.from_checkpoint(tmp_path / checkpoints.name_for(1))
    assert isinstance(restored, OPO) and restored.iteration == 1
    restored.stop()


class FailsOnce(RLlibCallback):
    def on_train_result(self, *, algorithm, result, **kwargs):
        marker = algorithm.folder / "failed"
        if result["lr"] > 0 and result["training_iteration"] == 4 and not marker.exists():
            marker.touch()
            raise RuntimeError("once")


@pytest.mark.slow
def test_a_tune_search_and_tuner_restore(model, build, tmp_path):
    config = tiny.config(model).callbacks(FailsOnce).training(lr=tune.grid_search([0.0, 3e-3]))
    saving = tune.CheckpointConfig(checkpoint_frequency=2, num_to_keep=1)
    run = tune.RunConfig("search", str(tmp_path), stop={"training_iteration": 6}, checkpoint_config=saving, verbose=0)
    assert tune.Tuner(OPO, param_space=config, run_config=run).fit().num_errors == 1
    grid = tune.Tuner.restore(str(tmp_path / "search"), OPO, resume_errored=True).fit()
    best = grid.get_best_result("env_runners/episode_return_mean", "max")
    assert grid.num_errors == 0 and best.config["lr"] == 3e-3
    alone = build(tiny.config(model))
    logged = [row["grad_norm"] for row in jsonl.read(tmp_path / best.path / "metrics.jsonl")]
    assert logged == [alone.train()["grad_norm"] for _ in range(6)]
    assert checkpoints.verify(tmp_path / best.checkpoint.path)["iteration"] == 6


def test_an_impossible_request_fails_with_what_is_missing(model, cluster, tmp_path):
    config = tiny.config(model).env_runners(num_env_runners=2, num_gpus_per_env_runner=50)
    with pytest.raises(lmrl.UserError, match="needs 100 GPU"):
        config.build_algo()
    with pytest.raises(Exception, match="needs 100 GPU"):
        tune.Tuner(OPO, param_space=config, run_config=tune.RunConfig(storage_path=str(tmp_path), verbose=0)).fit()


@pytest.mark.slow
def test_300_iterations_leak_neither_memory_nor_files(model, build):
    algorithm, process, readings = build(tiny.config(model).training(lr=1e-5)), psutil.Process(), []
    for _ in range(3):
        for _ in range(100):
            algorithm.train()
        gc.collect()
        readings.append((process.memory_info().rss, process.num_fds()))
    assert readings[2][0] - readings[0][0] < 10 * 2**20 and readings[2][1] <= readings[0][1]
