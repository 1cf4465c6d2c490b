"""Remote runners and learners, on the shared cluster."""

import contextlib
import os
import time

import grpc
import psutil
import pytest
import ray
import torch

from lmrl.cluster.learner_pool import LearnerPool
from lmrl.errors import RunError
from lmrl.learners import GRPOConfig
from lmrl.types import Request
from tests import reference, tiny
from tests.reference import gradient_in, learner_for, random_groups, relative_error
from tests.support.algorithms import kill_runner, weights


def reward_the_last_response(learner):
    learner.advantages = lambda rewards, lengths: torch.tensor([[0.0, 0.0], [0.0, 1.0]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sharded", "lora_rank", "settings"),
    [
        (False, None, {}),
        (True, None, {}),
        (True, 4, {"prompts_per_minibatch": 2, "num_epochs": 2, "kl_coeff": 0.1, "lr": 1e-3}),
    ],
)
def test_two_learners_give_the_gradient_of_one(cluster, tmp_path, sharded, lora_rank, settings):
    path = tiny.save(tmp_path, tie_word_embeddings=True)
    config = tiny.config(path, GRPOConfig if settings else None).language_model(lora_rank=lora_rank)
    one = learner_for(config.training(micro_batch_tokens=25, activation_checkpointing=bool(settings), **settings))
    config.learners(num_learners=2, sharded=sharded, num_cpus_per_learner=0)
    group = config.build_learner_group(spaces=reference.SPACES)
    two = LearnerPool(group)
    # In the second batch one response has a gradient, so one learner has nothing to do.
    lopsided = random_groups(1, prompts=2, size=2, version=1)
    try:
        for groups in (random_groups(), lopsided):
            if groups is lopsided and not settings:
                reward_the_last_response(one)
                two.call(reward_the_last_response)
            expected, actual = one.update(groups), two.update(groups)
            assert relative_error(two.call(gradient_in), gradient_in(one)) < 1e-3
            for key in ("grad_norm", "entropy", "logprob_gap", "skipped_share"):
                assert actual[key] == pytest.approx(expected[key], rel=1e-4)
        sent = {name: tensor for bucket in two.engine_buckets() for name, tensor in bucket.items()}
        assert relative_error(sent, one.weights.for_engine(list(sent))) < 1e-3
    finally:
        group.shutdown()


@pytest.mark.slow
def test_two_runners_and_two_sharded_learners_continue_a_local_run_and_outlive_their_runners(model, build, tmp_path):
    local = build(tiny.config(model))
    local.train()
    local.save_to_path(tmp_path / "one")
    config = tiny.config(model).env_runners(num_env_runners=2, max_concurrent_responses=4)
    config.learners(num_learners=2, sharded=True, weight_piece_mb=0.1).fault_tolerance(max_num_env_runner_restarts=1)
    spread = build(config)
    spread.restore_from_path(tmp_path / "one")
    for victims in ([], [1, 2], []):
        for number in victims:
            kill_runner(spread, number)
        expected, actual = local.train(), spread.train()
        assert actual["reward_mean"] == expected["reward_mean"] and actual["logprob_gap"] < 1e-4
        assert actual["grad_norm"] == pytest.approx(expected["grad_norm"], rel=1e-3)
    assert actual["runner_restarts"] >= 1
    spread.save_to_path(tmp_path / "two")
    local.restore_from_path(tmp_path / "two")
    torch.testing.assert_close(weights(local), weights(spread), rtol=0, atol=0)
    for actor in spread.env_runner_group._worker_manager.actors().values():
        ray.kill(actor)
    with pytest.raises(RunError, match="No env runner is left"):
        spread.train()


class HangsOnce(tiny.Vowels):
    def reward(self, problem, response):
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self.config["cue"])
            time.sleep(1000)
        return super().reward(problem, response)


@pytest.mark.slow
def test_a_stuck_runner_holds_up_no_other_and_its_groups_are_sampled_again(model, build, tmp_path):
    config = tiny.config(model, env=HangsOnce).environment(env_config={"cue": str(tmp_path / "cue")})
    expected = build(config.training(prompts_per_batch=8)).train()
    (tmp_path / "cue").touch()
    spread = build(config.env_runners(num_env_runners=2, max_concurrent_responses=4, sample_timeout_s=5))
    order = [group.request.position for group in spread.runners.sample([Request("", n) for n in range(8)], 4)]
    assert sorted(order) == list(range(8)) and order[-1] in (0, 1)
    assert spread.train()["reward_mean"] == expected["reward_mean"]


@pytest.mark.slow
@pytest.mark.vllm
def test_weights_reach_tensor_parallel_workers(build, tmp_path):
    path = tiny.save(tmp_path, num_key_value_heads=2, tie_word_embeddings=True)
    config = tiny.config(path).env_runners(engine="vllm", num_env_runners=1, tensor_parallel_size=2)
    algorithm = build(config.env_runners(num_gpus_per_env_runner="auto").learners(weight_piece_mb=0.1))
    assert max(algorithm.train()["logprob_gap"] for _ in range(3)) < 1e-3


LOOPBACK = {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


@pytest.mark.slow
@pytest.mark.vllm
@pytest.mark.parametrize("learners", [1, 2])
def test_learners_and_engines_listen_on_loopback(model, build, learners):
    config = tiny.config(model).learners(num_learners=learners).env_runners(engine="vllm", num_env_runners=learners - 1)
    build(config).train()
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [socket for process in processes for socket in _sockets(process) if socket.status == psutil.CONN_LISTEN]
    assert sockets and [socket.laddr for socket in sockets if socket.laddr.ip not in LOOPBACK] == []


def test_the_cluster_listens_on_loopback_and_asks_for_its_token(cluster):
    sockets = [socket for child in psutil.Process().children(recursive=True) for socket in _sockets(child)]
    hosts = {socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN}
    assert hosts and hosts <= LOOPBACK
    with (
        grpc.insecure_channel(ray.get_runtime_context().gcs_address) as channel,
        pytest.raises(grpc.RpcError) as refusal,
    ):
        channel.unary_unary("/ray.rpc.NodeInfoGcsService/GetClusterId")(b"", timeout=20)
    assert refusal.value.code() == grpc.StatusCode.UNAUTHENTICATED


def _sockets(process):
    try:
        return process.net_connections()
    except psutil.NoSuchProcess:
        return []
