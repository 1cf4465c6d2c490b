"""Joining a cluster of two nodes, both on this machine."""

import os
import secrets
import signal
import sys

import pytest

from lmrl.files import jsonl
from tests.processes import finish, start, wait_until, write_recipe

CLUSTER = """
import signal
from ray.cluster_utils import Cluster
from lmrl.cluster.start import private_cluster

signal.signal(signal.SIGTERM, signal.default_int_handler)
with private_cluster():
    cluster = Cluster()
    for _ in range(2):
        cluster.add_node(num_cpus=2, resources={"sampler": 1}, include_dashboard=False)
try:
    print("address", cluster.address, flush=True)
    signal.pause()
finally:
    cluster.shutdown()
"""
USER_CODE = """
import os, pathlib, time
import ray
from lmrl.envs import MathEnv


class Env(MathEnv):
    start_reward = lambda self, problem, response: None

    def reward(self, problem, response):
        if ray.is_initialized():
            pathlib.Path(FOLDER, f"runner {os.getpid()} {ray.get_runtime_context().get_node_id()}").touch()
            time.sleep(0 if pathlib.Path(FOLDER, "hurry").exists() else 0.25)
        return len(response) / 8
"""
ITERATIONS = 60


@pytest.mark.slow
@pytest.mark.vllm
def test_a_run_on_two_nodes_outlives_a_vllm_runner(tmp_path, model):
    access = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(), "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    home = tmp_path / "home"
    home.mkdir()
    (home / "my_env.py").write_text(USER_CODE.replace("FOLDER", repr(str(tmp_path))))
    jsonl.replace(home / "rows.jsonl", [{"problem": f"{n}?", "answer": n} for n in range(9)])
    runners = {"engine": "vllm", "num_env_runners": 2, "custom_resources_per_env_runner": {"sampler": 1}}
    sections = {
        "environment": {"env_config": {"data": "rows.jsonl"}},
        "run": {"iterations": ITERATIONS, "checkpoint_every": 0},
    }
    write_recipe(home, model, "my_env:Env", env_runners=runners, resources={"cpu_threads": 1}, **sections)

    def seen():
        return [path.name.split()[1:] for path in tmp_path.glob("runner *")]

    nodes = start(tmp_path, CLUSTER, command=[sys.executable, "-c"], **access)
    try:
        address = next(line.split()[1] for line in nodes.stdout if line.startswith("address"))
        run = start(home, "train", "recipe.yaml", "--out", tmp_path / "run", RAY_ADDRESS=address, **access)
        wait_until(lambda: (tmp_path / "run/rollouts/000002.jsonl").exists() or run.poll() is not None)
        assert len({node for _, node in seen()}) == 2, finish(run)
        # Other machines would not have these, so the restarted runner must manage with the copies that were sent.
        (home / "my_env.py").unlink()
        (home / "rows.jsonl").unlink()
        os.kill(int(seen()[0][0]), signal.SIGKILL)
        wait_until(lambda: len(seen()) == 3 or run.poll() is not None)
        (tmp_path / "hurry").touch()
        assert "was restarted" in finish(run)
    finally:
        nodes.terminate()
        nodes.communicate(timeout=60)
    rows = list(jsonl.read(tmp_path / "run/metrics.jsonl"))
    assert [(row["iteration"], row["responses"]) for row in rows] == [(n + 1, 8) for n in range(ITERATIONS)]
    assert max(row["logprob_gap"] for row in rows) < 1e-3 and rows[-1]["runner_restarts"] == 1
