"""The arguments and the process state with which vLLM is started."""

import contextlib
import logging
import os
import random
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import psutil
import torch
import transformers

from lmrl.models.hardware import compute_dtype, engine_memory_share
from lmrl.models.positions import vllm_overrides
from lmrl.models.source import cache_bytes_per_token, has_tower, hub_commit, loadable, recurrent_layers
from lmrl.sampling.engines.base import EngineSettings

_CPU_BLOCK_TOKENS = 32


def llm_arguments(settings: EngineSettings, structure: Any, max_length: int, on_cpu: bool) -> dict[str, Any]:
    config = structure.config
    dtype = compute_dtype(settings.precision, torch.device("cpu" if on_cpu else "cuda"))
    arguments = {
        "model": loadable(settings.source),
        **settings.source.hub_arguments,
        # Left to itself, vLLM asks the hub's API for the commit, and a mirror may name one whose files it cannot list.
        "revision": hub_commit(settings.source),
        "dtype": str(dtype).removeprefix("torch."),
        "max_model_len": max_length,
        "max_num_seqs": settings.max_concurrent_responses,
        "tensor_parallel_size": settings.tensor_parallel_size,
        "distributed_executor_backend": "uni" if settings.tensor_parallel_size == 1 else "mp",
        "worker_extension_cls": "lmrl.patches.vllm_worker.CheckedReload",
        "enable_prefix_caching": not recurrent_layers(config),  # With those it needs chunked prefill.
        "generation_config": "vllm",  # Not the checkpoint's top-k, top-p or penalties.
        "logprobs_mode": "processed_logprobs",  # After temperature and top-p.
        "hf_overrides": vllm_overrides(config),
        "skip_tokenizer_init": not has_tower(config),  # Some wrappers look up their image token in it.
        "language_model_only": has_tower(config),
        "use_tqdm_on_load": False,
        "enforce_eager": on_cpu if settings.compiles is None else not settings.compiles,
    }
    one_response = cache_bytes_per_token(config, dtype.itemsize) * (max_length + 2 * _CPU_BLOCK_TOKENS)
    if on_cpu:
        return arguments | _cpu_arguments(settings, one_response, bool(recurrent_layers(config))) | settings.options
    arguments["enable_sleep_mode"] = settings.shares_device
    if "gpu_memory_utilization" not in settings.options:
        sizes = (structure.num_parameters() * dtype.itemsize, one_response)
        weights, cache = (size / settings.tensor_parallel_size for size in sizes)
        total = torch.cuda.get_device_properties(0).total_memory
        arguments["gpu_memory_utilization"] = engine_memory_share(
            total, settings.bytes_of_others, weights, cache, settings.engines_on_device
        )
    return arguments | settings.options


def _cpu_arguments(settings: EngineSettings, one_response: int, is_recurrent: bool) -> dict[str, Any]:
    # vLLM's default would take most of the machine's memory; with too little it recomputes, and stays right.
    budget = psutil.virtual_memory().total // 48
    wanted = budget if is_recurrent else one_response * settings.max_concurrent_responses
    return {
        "block_size": _CPU_BLOCK_TOKENS,
        "kv_cache_memory_bytes": max(2 * one_response, min(budget, wanted)),
        # After part of a prompt, vLLM rewinds the request's seeded generator, which a CPU generator cannot do.
        "enable_chunked_prefill": False,
    }


def set_environment(settings: EngineSettings) -> None:
    os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"  # Weights are handed over as an iterator.
    os.environ.setdefault("VLLM_CPU_OMP_THREADS_BIND", "nobind")
    os.environ.setdefault("VLLM_HOST_IP", "127.0.0.1")
    os.environ.setdefault("VLLM_WORKER_MULTIPROC_METHOD", "spawn")
    os.environ.setdefault("VLLM_LOGGING_STREAM", "ext://sys.stderr")
    if not settings.verbose:
        os.environ.setdefault("VLLM_LOGGING_LEVEL", "ERROR")
        logging.getLogger("vllm").setLevel(os.environ["VLLM_LOGGING_LEVEL"])


@contextlib.contextmanager
def process_state_kept() -> Iterator[None]:
    """Starting vLLM reseeds the global generators, sets LD_PRELOAD and replaces `torch.set_num_threads`.

    It also registers config classes of its own with transformers, which transformers' models then refuse.
    """
    registered = transformers.CONFIG_MAPPING._extra_content
    before = dict(registered)
    generators = random.getstate(), np.random.get_state(), torch.get_rng_state()
    set_threads, threads = torch.set_num_threads, torch.get_num_threads()
    variables = {name: os.environ.get(name) for name in ("LD_PRELOAD", "GLOO_SOCKET_IFNAME", "OMP_NUM_THREADS")}
    os.environ["OMP_NUM_THREADS"] = str(threads)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    try:
        yield
    finally:
        registered.clear()
        registered.update(before)
        random.setstate(generators[0])
        np.random.set_state(generators[1])
        torch.set_rng_state(generators[2])
        torch.set_num_threads = set_threads
        torch.set_num_threads(threads)
        for name, value in variables.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value


@contextlib.contextmanager
def model_classes_kept(structure: Any) -> Iterator[dict[type, type]]:
    """For an architecture that it runs through transformers, vLLM changes transformers' own class in place.

    After the block each such class is as it was, and the dict maps it to a subclass with vLLM's changes.
    """
    classes = {type(module) for module in structure.modules() if isinstance(module, transformers.PreTrainedModel)}
    before = {cls: (cls.__bases__, dict(vars(cls))) for cls in classes}
    subclasses: dict[type, type] = {}
    try:
        yield subclasses
    finally:
        for cls, (bases, members) in before.items():
            if added := [base for base in cls.__bases__ if base not in bases]:
                changed = {name: value for name, value in vars(cls).items() if members.get(name, cls) is not value}
                cls.__bases__ = bases
                for name in changed:
                    setattr(cls, name, members[name]) if name in members else delattr(cls, name)
                subclasses[cls] = type(cls.__name__, (cls, *added), changed | {"__module__": cls.__module__})


def reclass(subclasses: dict[type, type], model: Any) -> None:
    for module in model.modules():
        if type(module) in subclasses:
            module.__class__ = subclasses[type(module)]
