"""Generates with vLLM, in this process, through its public interface."""

import contextlib
import logging
import os
import random
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import psutil
import torch
from transformers.core_model_loading import revert_weight_conversion

from lmrl.errors import UserError
from lmrl.models.hardware import compute_dtype
from lmrl.models.source import cache_bytes_per_token, empty_model, loadable, model_config
from lmrl.sampling.engine import Completion, EngineSettings, Job
from lmrl.sampling.weight_relay import relayed
from lmrl.vocabulary import Piece

_CPU_BLOCK_TOKENS = 32


class VLLMEngine:
    def __init__(self, settings: EngineSettings, end_tokens: list[int], max_length: int) -> None:
        _set_environment(settings)
        import vllm
        from vllm.platforms import current_platform

        self._vllm, self._settings, self._end_tokens = vllm, settings, end_tokens
        self._structure = empty_model(model_config(settings.model_path))
        self._open: set[str] = set()
        self._asleep = False
        on_cpu = current_platform.is_cpu()
        dtype = compute_dtype(settings.precision, torch.device("cpu" if on_cpu else "cuda"))
        arguments = {
            "model": loadable(settings.model_path),
            "dtype": str(dtype).removeprefix("torch."),
            "max_model_len": max_length,
            "max_num_seqs": settings.max_concurrent_responses,
            "tensor_parallel_size": settings.tensor_parallel_size,
            "distributed_executor_backend": "uni" if settings.tensor_parallel_size == 1 else "mp",
            "enable_prefix_caching": True,
            "generation_config": "vllm",  # Not the checkpoint's top-k, top-p or penalties.
            "logprobs_mode": "processed_logprobs",  # After temperature and top-p.
            "skip_tokenizer_init": True,
            "use_tqdm_on_load": False,
        }
        arguments |= self._cpu_arguments(dtype, max_length) if on_cpu else self._gpu_arguments()
        arguments |= settings.options
        # Even in eager mode vLLM compiles a helper, which on a CPU costs half a minute and needs a C++ compiler.
        self._stance = "force_eager" if on_cpu and arguments["enforce_eager"] else "default"
        try:
            with _process_state_kept(), torch.compiler.set_stance(self._stance):
                self._llm = vllm.LLM(**arguments)
        except Exception as error:
            cause = f"{type(error).__name__}: {' '.join(str(error).split())[:500]}"
            raise UserError(f"vLLM cannot start: {cause} (the engine 'transformers' needs no vLLM).") from error

    def _cpu_arguments(self, dtype: torch.dtype, max_length: int) -> dict[str, Any]:
        token_bytes = cache_bytes_per_token(self._structure.config, dtype.itemsize)
        one_response = token_bytes * (max_length + 2 * _CPU_BLOCK_TOKENS)
        # vLLM's default would take most of the machine's memory; with too little it recomputes, and stays right.
        budget = psutil.virtual_memory().total // 48
        cache = max(one_response, min(budget, one_response * self._settings.max_concurrent_responses))
        return {
            "enforce_eager": True,
            "block_size": _CPU_BLOCK_TOKENS,
            "kv_cache_memory_bytes": cache,
            # After part of a prompt, vLLM rewinds the request's seeded generator, which a CPU generator cannot do.
            "enable_chunked_prefill": False,
        }

    def _gpu_arguments(self) -> dict[str, Any]:
        shared = self._settings.shares_device
        return {"enable_sleep_mode": shared, "gpu_memory_utilization": 0.35 if shared else 0.85}

    def add(self, job: Job) -> None:
        for sample in range(job.samples):
            parameters = self._vllm.SamplingParams(
                temperature=job.temperature,
                top_p=job.top_p,
                max_tokens=job.max_tokens,
                seed=job.seed + sample,
                stop_token_ids=self._end_tokens,
                logprobs=0,
                flat_logprobs=True,
                detokenize=False,
                output_kind=self._vllm.sampling_params.RequestOutputKind.FINAL_ONLY,
            )
            name = f"{job.key}.{sample}"
            self._llm.llm_engine.add_request(name, {"prompt_token_ids": job.prompt_ids}, parameters)
            self._open.add(name)

    @property
    def busy(self) -> bool:
        return bool(self._open)

    def step(self) -> list[Completion]:
        with torch.compiler.set_stance(self._stance):
            results = self._llm.llm_engine.step()
        completions = []
        for result in (result for result in results if result.finished):
            self._open.remove(result.request_id)
            key, sample = map(int, result.request_id.split("."))
            output = result.outputs[0]
            logprobs = [output.logprobs.logprobs[start] for start in output.logprobs.start_indices]
            completions.append(Completion(key, sample, list(output.token_ids), logprobs))
        return completions

    def abort(self) -> None:
        self._llm.llm_engine.abort_request(list(self._open))
        self._open.clear()

    def load_weights(self, pieces: Iterable[Piece]) -> None:
        if self._asleep:
            torch.cuda.empty_cache()  # The learner's freed activations.
            self._llm.wake_up(tags=["weights"])
        # One call for all pieces: each call starts a reload of the whole model.
        with relayed(map(self._for_vllm, pieces), self._settings.tensor_parallel_size) as weights:
            self._llm.collective_rpc("reload_weights", kwargs={"weights_iterator": weights})
        if self._asleep:
            self._llm.wake_up(tags=["kv_cache"])
            self._asleep = False
        if not self._llm.reset_prefix_cache():
            raise RuntimeError("vLLM kept its prefix cache, which was computed with the old weights.")

    def _for_vllm(self, piece: Piece) -> Piece:
        # A tied output layer is sent under its own name too. On a CPU, vLLM holds a repacked copy of it, which
        # would otherwise keep the initial weights for ever.
        tied = {alias: piece[name] for alias, name in self._structure.all_tied_weights_keys.items() if name in piece}
        # vLLM reads the names of a saved checkpoint, which differ from those in memory for some architectures.
        return revert_weight_conversion(self._structure, piece | tied)

    def sleep(self) -> None:
        if self._settings.shares_device and not self._asleep:
            self._llm.sleep(level=2)  # Level 2 discards the weights, so the old ones cannot come back.
            self._asleep = True

    def close(self) -> None:
        self._llm.llm_engine.engine_core.shutdown()


def _set_environment(settings: EngineSettings) -> None:
    os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"  # Weights are handed over as an iterator.
    os.environ.setdefault("VLLM_CPU_OMP_THREADS_BIND", "nobind")
    os.environ.setdefault("VLLM_HOST_IP", "127.0.0.1")
    os.environ.setdefault("VLLM_WORKER_MULTIPROC_METHOD", "spawn")
    os.environ.setdefault("VLLM_LOGGING_STREAM", "ext://sys.stderr")
    if not settings.verbose:
        os.environ.setdefault("VLLM_LOGGING_LEVEL", "ERROR")
        logging.getLogger("vllm").setLevel(os.environ["VLLM_LOGGING_LEVEL"])


@contextlib.contextmanager
def _process_state_kept() -> Iterator[None]:
    """Starting vLLM reseeds the global generators, sets LD_PRELOAD and replaces `torch.set_num_threads`."""
    generators = random.getstate(), np.random.get_state(), torch.get_rng_state()
    set_threads, threads = torch.set_num_threads, torch.get_num_threads()
    variables = {name: os.environ.get(name) for name in ("LD_PRELOAD", "GLOO_SOCKET_IFNAME", "OMP_NUM_THREADS")}
    os.environ["OMP_NUM_THREADS"] = str(threads)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    try:
        yield
    finally:
        random.setstate(generators[0])
        np.random.set_state(generators[1])
        torch.set_rng_state(generators[2])
        torch.set_num_threads = set_threads
        torch.set_num_threads(threads)
        for name, value in variables.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value
