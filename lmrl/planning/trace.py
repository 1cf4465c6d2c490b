"""Runs a learner's largest forward and backward pass on fake tensors, to see its memory and work without a GPU."""

import contextlib
import functools
import json
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist

from lmrl.concurrency.workers import Workers
from lmrl.config.base import LMConfig
from lmrl.errors import RunError, first_line
from lmrl.learning import lora
from lmrl.learning.frozen import frozen_sources
from lmrl.learning.weights import Weights, local_part, place, release
from lmrl.logprobs import kernels, self_check
from lmrl.logprobs.kernels import choosing_as_on
from lmrl.logprobs.scorer import Scorer
from lmrl.logprobs.types import Distribution, Item, MicroBatch
from lmrl.models.source import model_config, structure_of
from lmrl.planning.memory import longest_in_training, optimizer_width, tower_bytes
from lmrl.types import ModelSource


class TraceFailed(RunError):
    """The model cannot run without its numbers, as where experts are chosen by them."""


class Trace(NamedTuple):
    """One learner's tensors on its device, in bytes, and the work of the traced pass."""

    parts: dict[str, float]
    """They add up to the peak. All but "activations" stay between updates."""
    flops: float
    moved_bytes: float

    @property
    def peak(self) -> float:
        return sum(self.parts.values())


@dataclass(frozen=True)
class _Job:
    """All that a trace depends on."""

    language_model: str
    """The config's `module_settings`, as JSON."""
    frozen: tuple[tuple[str, str], ...]
    """The role of each frozen model, and its `ModelSource` as JSON."""
    architecture: str
    """Only so that a folder whose model has been replaced is traced again."""
    device: str
    dtype: torch.dtype
    shards: int
    offload: bool
    optimizer_width: int
    fast_paths: bool
    failed_paths: frozenset[str]
    recomputed_layers: int | None
    top_p: float
    tokens: int
    longest: int
    counts_work: bool


class _DeviceSideOfOffload(Weights):
    _keeps_float32_on_device = False


def trace(
    config: LMConfig, device: str, dtype: torch.dtype, counts_work: bool = False, fuses_norms: bool = True
) -> Trace:
    """Traces a config with no `auto` in its memory settings, for a device of the kind "cuda" or "cpu"."""
    frozen = frozen_sources(config)
    longest = longest_in_training(config, structure_of(config.source))
    job = _Job(
        language_model=json.dumps(config.module_settings(), default=str),
        frozen=tuple((role, json.dumps(vars(source))) for role, source in frozen.items()),
        architecture="".join(model_config(each).to_json_string() for each in (config.source, *frozen.values())),
        device=device,
        dtype=dtype,
        shards=config.num_learners if config.sharded else 1,
        offload=config.offload,
        optimizer_width=optimizer_width(config),
        fast_paths=config.fast_paths,
        failed_paths=config.layout.failed_paths | (set() if fuses_norms else {"fuses_norms"}),
        recomputed_layers=config.layout.recomputed_layers,
        top_p=config.top_p,
        tokens=max(config.layout.tokens_per_pass, longest),
        longest=longest,
        counts_work=counts_work,
    )
    traced = _traced(job)
    activations = max(traced.parts["activations"], tower_bytes(config, dtype.itemsize))
    return traced._replace(parts=traced.parts | {"activations": activations})


@functools.lru_cache(64)
def _traced(job: _Job) -> Trace:
    try:
        if job.shards == 1 or not dist.is_initialized():
            return _run(job)
        with contextlib.closing(Workers(_run, 1)) as elsewhere:  # A process has room for one process group.
            return elsewhere.call(job)
    except Exception as error:
        raise TraceFailed(f"The model cannot be traced: {type(error).__name__}: {first_line(error)}") from error


def _run(job: _Job) -> Trace:
    from lmrl.patches import fake_tensors  # It takes a second to import, and runs on a CPU seldom need it.

    policy = _scorer(job, job.language_model, is_trained=True)
    frozen = {role: _scorer(job, source, is_trained=False) for role, source in job.frozen}
    tracker = fake_tensors.MemoryTracker()
    work = fake_tensors.WorkCounter()
    cpu = torch.device("cpu")
    parts: dict[str, float] = {}

    def count(part: str, tensors: list) -> None:
        before = tracker.bytes()
        tracker.track_external(*map(local_part, tensors))
        parts[part] = tracker.bytes() - before

    faked = fake_tensors.Faked(torch.nn.ModuleList([policy, *frozen.values()]))
    with fake_tensors.first_of(job.shards):
        kind = _DeviceSideOfOffload if job.offload else Weights
        weights = kind(policy, cpu, job.dtype, job.shards, job.shards > 1)
        masters = list(weights.masters.values())
        on_host = weights.unmerged.values() if job.device == "cpu" else ()
        count("weights", [*policy.parameters(), *policy.buffers(), *masters, *on_host])
        width = 0 if job.offload else job.optimizer_width
        state = [part.new_empty(part.numel() * width, dtype=torch.uint8) for part in map(local_part, masters)]
        count("gradients" if job.offload else "gradients and Adam", [*(master.grad for master in masters), *state])
        for part, scorer in frozen.items():
            place(scorer, cpu, job.dtype, job.shards)
            count(part, list(scorer.parameters()))
        resting = tracker.bytes()
        items = _largest_micro_batch(job, policy)
        distribution = Distribution(1.0, job.top_p)
        with faked.running(), choosing_as_on(job.device), tracker:
            for scorer in frozen.values():
                with torch.no_grad():
                    scorer(items, distribution)
                release(scorer)
            with work if job.counts_work else contextlib.nullcontext():
                weights.backward(policy(items, distribution).logprobs.sum())
    parts["activations"] = tracker.bytes("peak") - resting
    return Trace(parts, work.flops, work.moved_bytes)


def _scorer(job: _Job, settings_as_json: str, is_trained: bool) -> Scorer:
    """On the paths that the self-check would leave on."""
    settings = json.loads(settings_as_json)
    model = structure_of(ModelSource.of(settings)).float().eval().requires_grad_(is_trained)
    if is_trained and settings["lora_rank"]:
        lora.add_adapters(model, settings)
    scorer = Scorer(model)
    if job.fast_paths:
        packs = not self_check.why_responses_cannot_be_packed(model) and "packs" not in job.failed_paths
        blockwise = not packs and getattr(model, "_supports_attention_backend", False)
        scorer.set_paths(packs, not self_check.why_logits_cannot_be_chunked(model), blockwise, True)
        scorer.set_paths(**dict.fromkeys(job.failed_paths, False))
    if scorer.fuses_norms and job.device == "cuda":
        # Fake tensors are the CPU's, where `rms_norm` is not fused. On CUDA, it is a variant of LayerNorm's kernel.
        kernels.set_norm_kernel(model, torch.nn.functional.layer_norm)
    if is_trained:
        scorer.checkpoint_activations(job.recomputed_layers)
    return scorer


def _largest_micro_batch(job: _Job, scorer: Scorer) -> MicroBatch:
    """Responses that share nothing, after prompts of one token, so that every token needs logits."""
    count = math.ceil(job.tokens / job.longest)
    vocabulary = scorer.model.get_input_embeddings().num_embeddings
    ids = np.random.default_rng(0).integers(vocabulary, size=(count, max(2, job.tokens // count)))
    return [Item(number, number, row[:1], row[1:]) for number, row in enumerate(ids)]
