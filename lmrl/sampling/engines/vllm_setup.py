"""The arguments and environment variables with which vLLM is started."""

import logging
import os
from typing import Any

import psutil
import torch
from transformers import PreTrainedConfig, PreTrainedModel

from lmrl.errors import with_variables
from lmrl.models.hardware import CONTEXT_BYTES, compute_dtype, engine_memory_share
from lmrl.models.positions import vllm_overrides
from lmrl.models.source import cache_bytes_per_token, has_tower, hub_commit, loadable, recurrent_layers
from lmrl.models.vision import tower_activation_bytes
from lmrl.sampling.engines.base import EngineSettings

_CPU_BLOCK_TOKENS = 32


def llm_arguments(
    settings: EngineSettings, structure: PreTrainedModel, max_length: int, on_cpu: bool
) -> dict[str, Any]:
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
        "language_model_only": has_tower(config) and not settings.has_pictures,
        "use_tqdm_on_load": False,
        "enforce_eager": on_cpu if settings.compiles is None else not settings.compiles,
    }
    if settings.has_pictures:
        arguments |= {
            "limit_mm_per_prompt": {"video": 0, "audio": 0},
            "mm_processor_kwargs": dict(settings.source.processor_kwargs),
            "mm_processor_cache_gb": 0,  # A group's pictures are processed only once anyway.
            "skip_mm_profiling": on_cpu,  # There it would only take time, since the cache's size is given.
        }
    if needs_picture_attention(settings, config, on_cpu):
        arguments |= {"enable_prefix_caching": False, "enforce_eager": True}
    one_response = cache_bytes_per_token(config, dtype.itemsize) * (max_length + 2 * _CPU_BLOCK_TOKENS)
    if on_cpu:
        return (
            arguments
            | _cpu_arguments(settings, one_response, bool(recurrent_layers(config)))
            | with_variables(settings.options)
        )
    total = torch.cuda.get_device_properties(0).total_memory
    weights = structure.num_parameters() * dtype.itemsize
    if settings.has_pictures:
        weights += tower_activation_bytes(config, settings.max_prompt_tokens, dtype.itemsize)
    return arguments | _gpu_arguments(settings, total, weights, one_response) | with_variables(settings.options)


def needs_picture_attention(settings: EngineSettings, config: PreTrainedConfig, on_cpu: bool) -> bool:
    """Whether the engine needs `patches/vllm_picture_attention.py`."""
    return settings.has_pictures and on_cpu and config.model_type == "gemma3"


def _gpu_arguments(settings: EngineSettings, total: int, all_weights: int, one_response: int) -> dict[str, Any]:
    weights, least_cache = (size / settings.tensor_parallel_size for size in (all_weights, one_response))
    share = settings.options.get("gpu_memory_utilization") or engine_memory_share(
        total, settings.bytes_of_others, weights, least_cache, settings.engines_on_device, settings.shares_process
    )
    arguments = {"enable_sleep_mode": settings.shares_device, "gpu_memory_utilization": share}
    cache = float(with_variables(share)) * total - weights - CONTEXT_BYTES
    # vLLM would size its cache by watching the GPU's free memory, which other processes change meanwhile.
    if settings.shares_device and cache >= least_cache:
        arguments["kv_cache_memory_bytes"] = int(cache)
    return arguments


def _cpu_arguments(settings: EngineSettings, one_response: int, is_recurrent: bool) -> dict[str, Any]:
    # vLLM's default would take most of the machine's memory; with too little it recomputes, and stays right.
    budget = psutil.virtual_memory().total // 48
    if is_recurrent:
        wanted = budget
    else:
        wanted = one_response * settings.max_concurrent_responses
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
