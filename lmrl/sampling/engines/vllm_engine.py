"""Generates with vLLM, in this process, through its public interface."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from transformers.core_model_loading import revert_weight_conversion

from lmrl.errors import RunError, UserError
from lmrl.models.hardware import free_device_memory
from lmrl.models.source import structure_of
from lmrl.patches.allocator import release_free_memory
from lmrl.patches.switch import RELEASE_ENGINE_MEMORY, SHARED_ROWS
from lmrl.patches.vllm_isolation import model_classes_kept, process_state_kept, reclass, threads_of_first_engine
from lmrl.sampling.engines.base import Completion, EngineSettings, Job, WeightsSource, complete_weights
from lmrl.sampling.engines.self_check import PatchCheck
from lmrl.sampling.engines.vllm_pictures import load_tower, render_prompt
from lmrl.sampling.engines.vllm_setup import llm_arguments, needs_picture_attention, set_environment
from lmrl.sampling.engines.weight_relay import relayed
from lmrl.types import WeightBucket


class VLLMEngine:
    """The `Engine` that samples with vLLM, and reloads its weights after every update."""

    weights_source: WeightsSource | None = None
    remarks: Sequence[str] = ()
    _has_weights = True

    def __init__(self, settings: EngineSettings, end_tokens: list[int], max_length: int) -> None:
        set_environment(settings)
        import vllm
        from vllm.platforms import current_platform

        self._vllm = vllm
        self._settings = settings
        self._end_tokens = end_tokens
        self._structure = structure_of(settings.source)
        self._open: dict[str, Job] = {}
        self._waiting: deque[Job] = deque()
        """Jobs with pictures. vLLM would hold the pixels of all that it is given."""
        self._asleep = False
        self._on_cpu = current_platform.is_cpu()
        self._releases_memory = self._on_cpu and RELEASE_ENGINE_MEMORY.is_on(settings.patches)
        self._threads = threads_of_first_engine if self._on_cpu else nullcontext
        arguments = llm_arguments(settings, self._structure, max_length, self._on_cpu)
        self._tower = [load_tower(settings.source, getattr(torch, arguments["dtype"]))] if settings.has_pictures else []
        # Even in eager mode vLLM compiles a helper, which on a CPU costs half a minute and needs a C++ compiler.
        if self._on_cpu and arguments["enforce_eager"]:
            self._stance = "force_eager"
        else:
            self._stance = "default"
        try:
            with (
                self._threads(),
                process_state_kept(self._on_cpu),
                torch.compiler.set_stance(self._stance),
                model_classes_kept(self._structure) as subclasses,
            ):
                self._llm = vllm.LLM(**arguments)
            if subclasses:
                self._llm.apply_model(partial(reclass, subclasses))
            if needs_picture_attention(settings, self._structure.config, self._on_cpu):
                self._llm.collective_rpc("attend_within_pictures")
            if self._releases_memory:
                self._llm.collective_rpc("release_cache")
            if self._on_cpu and SHARED_ROWS.is_on(settings.patches):
                check = PatchCheck(self, max_length, arguments["dtype"])
                if all(self._llm.collective_rpc("speed_up_cpu")) and not check.passes(SHARED_ROWS):
                    self._llm.collective_rpc("undo_speed_up")
                self.remarks = check.remarks
        except Exception as error:
            cause = f"{type(error).__name__}: {' '.join(str(error).split())[:500]}"
            raise UserError(f"vLLM cannot start: {cause} (the engine 'transformers' needs no vLLM).") from error

    def add(self, job: Job) -> None:
        if not self._has_weights:
            if not self.weights_source:
                raise RunError("vLLM gave up its weights when it went to sleep, and has been sent no new ones.")
            self.load_weights(self.weights_source())
        if not job.pictures:
            self._submit(job, {"prompt_token_ids": job.prompt_ids})
        elif self._settings.has_pictures:
            self._waiting.append(job)
        else:
            raise UserError(
                "A problem has pictures, but vLLM was started without its vision tower, since the first problems had "
                "none. Let one of the first 16 have a picture, or list all in `problems`."
            )

    def _submit(self, job: Job, prompt: object) -> None:
        kinds = self._vllm.sampling_params.RequestOutputKind
        for sample in range(job.first_sample, job.first_sample + job.samples):
            parameters = self._vllm.SamplingParams(
                temperature=job.temperature,
                top_p=job.top_p,
                max_tokens=job.max_tokens,
                seed=job.seed + sample,
                stop_token_ids=self._end_tokens,
                logprobs=0,
                flat_logprobs=True,
                detokenize=False,
                output_kind=kinds.CUMULATIVE if job.stops else kinds.FINAL_ONLY,
            )
            name = f"{job.key}.{job.call}.{sample}"
            self._llm.llm_engine.add_request(name, prompt, parameters)
            self._open[name] = job

    @property
    def busy(self) -> bool:
        return bool(self._open or self._waiting)

    def step(self) -> list[Completion]:
        while self._waiting and len(self._open) < self._settings.max_concurrent_responses:
            job = self._waiting.popleft()
            self._submit(job, render_prompt(self._llm, job))
        completions = []
        for result in self._step():
            job = self._open[result.request_id]
            output = result.outputs[0]
            # vLLM's own stop strings would need its tokenizer, and see other text than the reward does.
            if not result.finished and not (job.stops and job.stops(output.token_ids)):
                continue
            if not result.finished:
                self._llm.llm_engine.abort_request([result.request_id])
            del self._open[result.request_id]
            logprobs = [output.logprobs.logprobs[start] for start in output.logprobs.start_indices]
            sample = int(result.request_id.rpartition(".")[2])
            completions.append(Completion(job.key, sample, list(output.token_ids), logprobs, job.call))
        return completions

    def _step(self) -> list[Any]:
        with self._threads(), torch.compiler.set_stance(self._stance):
            return self._llm.llm_engine.step()

    def forget(self, key: int, sample: int) -> None:
        """The prefix cache keeps earlier turns for as long as it has room."""

    def abort(self) -> None:
        self._llm.llm_engine.abort_request(list(self._open))
        self._open.clear()
        self._waiting.clear()

    def _drain(self) -> None:
        """With asynchronous scheduling, CUDA's default, a step is still queued when the last response has ended."""
        for _ in range(2):
            self._step()

    def load_weights(self, buckets: Iterable[WeightBucket]) -> None:
        """Reloads the whole model through `CheckedReload`, and raises unless every weight got a new value."""
        if self._asleep:
            self._llm.wake_up(tags=["weights"])
        else:
            self._drain()
        if not self._has_weights:
            release_free_memory()  # What the learner has freed is seldom where the new weights go.
        tied = {name: alias for alias, name in self._structure.all_tied_weights_keys.items()}
        aliases = {self._saved_name(name): self._saved_name(alias) for name, alias in tied.items()}
        faults: list[RunError] = []
        checked = _until_fault(complete_weights(self._structure, buckets), faults)
        # vLLM reads the names of a saved checkpoint, which differ from those in memory for some architectures.
        saved = (revert_weight_conversion(self._structure, bucket) for bucket in checked)
        # One call for all buckets: each call starts a reload of the whole model.
        with (
            self._threads(),
            relayed(itertools.chain(saved, self._tower), self._settings.tensor_parallel_size) as weights,
        ):
            left_out = self._llm.collective_rpc("reload_checked", args=(weights, aliases))
        if faults:
            raise faults[0]
        stale = sorted({name for of_worker in left_out for name in of_worker})
        if stale:
            raise RunError(
                f"vLLM took no new value for {len(stale)} of its weights, such as {stale[0]}, when lmrl sent the "
                "trained weights, so it would sample off-policy. To train this model, set "
                "env_runners.engine=transformers."
            )
        self._has_weights = True
        if self._asleep:
            self._llm.wake_up(tags=["kv_cache"])
            self._asleep = False
        if self._tower:  # The workers have dropped their pictures' features, and the scheduler must know.
            self._llm.llm_engine.reset_encoder_cache()
        if not self._llm.reset_prefix_cache():
            raise RuntimeError("vLLM kept its prefix cache, which was computed with the old weights.")
        if self._releases_memory:
            release_free_memory()  # Each reload puts the weights somewhere else, and the holes would add up.

    def _saved_name(self, name: str) -> str:
        return next(iter(revert_weight_conversion(self._structure, {name: self._structure.get_parameter(name)})))

    def sleep(self) -> None:
        if self._settings.shares_device and not self._asleep:
            self._drain()
            self._llm.sleep(level=2)  # Level 2 discards the weights, so the old ones cannot come back.
            self._asleep = True
            self._has_weights = False
        elif self._releases_memory and self._llm.reset_prefix_cache():
            self._llm.collective_rpc("release_cache")
            if self.weights_source:
                self._llm.collective_rpc("release_weights")
                self._has_weights = False

    def close(self) -> None:
        if hasattr(self, "_llm"):
            self._llm.llm_engine.engine_core.shutdown()
            del self._llm
            free_device_memory()


def _until_fault(buckets: Iterable[WeightBucket], faults: list[RunError]) -> Iterator[WeightBucket]:
    """An error in the middle of vLLM's reload would leave it unable to load again."""
    try:
        yield from buckets
    except RunError as fault:
        faults.append(fault)
