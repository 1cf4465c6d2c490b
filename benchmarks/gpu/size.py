"""A random model of Qwen2-7B's shape: planned against measured memory, the speed of learning, and the transfer."""

import contextlib
import json
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil
import torch

from benchmarks.gpu import Setup
from benchmarks.gpu.speed import compare_speed
from benchmarks.random_inputs import save_random_model
from benchmarks.traced_memory import measured_peak, traced_peak
from benchmarks.transfer import describe_transfer
from lmrl import LMConfig
from lmrl.cluster import start
from lmrl.learners import OPOConfig
from lmrl.models.hardware import free_device_memory, host_bytes
from lmrl.planning import fit, placement

_REAL = {"vocabulary": 152_064, "hidden_size": 3584, "intermediate_size": 18_944, "num_hidden_layers": 28}
_REAL |= {"num_attention_heads": 28, "num_key_value_heads": 4}
_TINY = {"vocabulary": 1031, "hidden_size": 64, "intermediate_size": 256, "num_hidden_layers": 3}
_TINY |= {"num_attention_heads": 2, "num_key_value_heads": 1}
_HOST_SHARE = 0.8
"""What the learner may plan to fill. The rest is for the runner, Ray's object store and the libraries."""
_DISK_SHARE = 0.8
_LARGEST_EXCESS = 0.2
"""Measured memory on the device may be this much above the plan. The aim is a tenth."""


def run_with_lora(setup: Setup) -> list[str]:
    config = _config(_model(setup), setup).language_model(lora_rank=16)
    with _watching_host() as host_peak:
        learner = placement.place(config, under_tune=False, nodes=[start.this_machine()]).build_learner()
        failures = _check_memory(learner.config, measured_peak(learner), host_peak())
    del learner
    compare_speed(config, setup.is_tiny)
    return failures


def run_whole(setup: Setup) -> list[str]:
    whole = _config(_model(setup), setup)
    config = _fitting_the_host(whole, setup).env_runners(num_env_runners=1)
    start.connect(verbose=False)
    with _watching_host() as host_peak:
        algorithm = config.build_algo()
        failures = _check_memory(algorithm.config, algorithm.learners.call(measured_peak), host_peak())
    print(describe_transfer(algorithm, rounds=1))
    algorithm.stop()
    del algorithm
    # The passes need no host memory, so they are timed on all layers.
    compare_speed(whole, setup.is_tiny)
    return failures


def _model(setup: Setup) -> str:
    shape = dict(_TINY if setup.is_tiny else _REAL)
    folder = setup.folder / "qwen2"
    if not folder.exists():
        width, layers = shape["hidden_size"], shape["num_hidden_layers"]
        embedding_bytes = 2 * 2 * shape["vocabulary"] * width
        layer_bytes = 2 * width * (3 * shape["intermediate_size"] + 4 * width)
        room = _DISK_SHARE * psutil.disk_usage(str(setup.folder)).free - embedding_bytes
        shape["num_hidden_layers"] = max(1, min(layers, int(room / layer_bytes)))
        if shape["num_hidden_layers"] < layers:
            print(f"The disk holds only {shape['num_hidden_layers']} of the {layers} layers.")
    return save_random_model(folder, "qwen2", **shape)


def _config(model: str, setup: Setup) -> LMConfig:
    config = OPOConfig().environment("lmrl/Reverse-v0").language_model(model, precision="bfloat16")
    longest = 256 if setup.is_tiny else 4096
    config.env_runners(engine="transformers", max_prompt_tokens=1, max_response_tokens=longest)
    return config.learners(offload=True)


def _fitting_the_host(config: LMConfig, setup: Setup) -> LMConfig:
    """A copy whose model has as many of the layers as the host's memory holds. It links to the same weights."""
    source, folder = Path(config.model_path), setup.folder / "fewer layers"
    folder.mkdir()
    for file in source.iterdir():
        if file.name != "config.json":
            (folder / file.name).symlink_to(file)
    settings = json.loads((source / "config.json").read_text())
    layers = settings["num_hidden_layers"]
    config = config.copy().language_model(str(folder))
    resolved = placement.allocate(config, under_tune=False, nodes=[start.this_machine()])
    for count in range(layers, 0, -1):
        fewer = {"num_hidden_layers": count, "layer_types": settings["layer_types"][:count]}
        (folder / "config.json").write_text(json.dumps(settings | fewer))
        if fit.learners_host_bytes(resolved) <= _HOST_SHARE * host_bytes():
            break
    if count < layers:
        print(f"The host's memory holds only {count} of the {layers} layers, so memory and transfer are for those.")
    return config


def _check_memory(config: LMConfig, on_device: int, on_host: int) -> list[str]:
    planned = traced_peak(config)
    print(
        f"Passes of {config.layout.tokens_per_pass} tokens, with {config.layout.recomputed_layers} layers recomputed."
    )
    print(f"On the device: {_compared(planned, on_device)}.")
    print(f"On the host: {_compared(fit.learners_host_bytes(config), on_host)}. The plan counts only the weights.")
    if on_device > (1 + _LARGEST_EXCESS) * planned:
        return [f"The learner needs {on_device / planned:.2f} times the memory that was planned."]
    return []


def _compared(planned: float, measured: float) -> str:
    return f"{planned / 1e9:.3f} GB planned, and {measured / 1e9:.3f} GB measured ({measured / planned - 1:+.1%})"


@contextlib.contextmanager
def _watching_host() -> Iterator[Callable[[], int]]:
    """Yields a function that returns the most memory that the machine has lost since the block began.

    A process's own size would also count the model's files, which the system can drop at any time.
    """
    free_device_memory()
    if torch.cuda.is_available():
        torch.zeros(1, device="cuda")  # The context is no part of the plan.
    available = [psutil.virtual_memory().available]
    has_ended = threading.Event()

    def watch() -> None:
        while not has_ended.is_set():
            available.append(psutil.virtual_memory().available)
            time.sleep(0.05)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield lambda: available[0] - min(available)
    finally:
        has_ended.set()
