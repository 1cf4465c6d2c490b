"""Runs `lmrl train` as a user would, in a process of its own."""

import contextlib
import os
import subprocess
import sys
import time

import psutil

from lmrl.config import yaml_text


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True


def is_running(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def all_end(processes):
    return wait_until(lambda: not any(map(is_running, processes)), 30)


def start(folder, *words, command=(sys.executable, "-m", "lmrl"), **variables):
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("RAY_", "GLOO_", "NCCL_", "PYTHONPATH"))
    }
    inherited["RAY_ENABLE_AUTO_CONNECT"] = "0"
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    arguments = [*command, *map(str, words)]
    return psutil.Popen(arguments, cwd=folder, env=inherited | variables, start_new_session=True, **output)


def finish(process, status=0, seconds=400):
    try:
        output = process.communicate(timeout=seconds)[0]
    except subprocess.TimeoutExpired:
        process.kill()
        raise
    assert process.returncode == status, output
    return output


def write_recipe(folder, model, env="lmrl/Reverse-v0", **sections):
    recipe = {
        "environment": {"env": env},
        "language_model": {"path": model, "precision": "float32"},
        "env_runners": {
            "engine": "transformers",
            "group_size": 4,
            "max_response_tokens": 8,
            "num_gpus_per_env_runner": 0,
        },
        "training": {"lr": [[0, 3e-3], [100, 1e-3]], "prompts_per_batch": 2},
        "learners": {"num_gpus_per_learner": 0},
        "run": {"iterations": 3},
    }
    for name, settings in sections.items():
        recipe[name] = recipe.get(name, {}) | settings
    (folder / "recipe.yaml").write_text(yaml_text.dump(recipe))
    return folder / "recipe.yaml"
