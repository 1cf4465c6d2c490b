"""Generates with transformers: batched, with a KV cache, each prompt computed once."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch.nn.functional import pad
from transformers import Cache

from lmrl.models.hardware import compute_dtype, free_device_memory
from lmrl.models.nucleus import nucleus_floor
from lmrl.models.source import load_model, tower_tensors
from lmrl.models.vision import Vision
from lmrl.patches.allocator import release_free_memory, release_pages
from lmrl.patches.switch import RELEASE_ENGINE_MEMORY
from lmrl.sampling.engines import kv_cache
from lmrl.sampling.engines.base import Completion, EngineSettings, Job, WeightsSource, complete_weights
from lmrl.sampling.engines.drawing import draw
from lmrl.types import WeightBucket


@dataclass
class _Row:
    job: Job
    sample: int
    rng: np.random.Generator
    """Each response has its own, so that it does not depend on what else is in the batch."""
    position_shift: int
    """A token's position less its index. It is 0 unless the prompt has pictures."""
    token_ids: list[int] = field(default_factory=list)
    logprobs: list[float] = field(default_factory=list)


@dataclass
class _DecodeBatch:
    """Responses that are generated together."""

    rows: list[_Row]
    logits: torch.Tensor
    mask: torch.Tensor
    cache: Any

    def keep(self, places: list[int]) -> None:
        index = torch.tensor(places, device=self.mask.device)
        self.logits = self.logits[index]
        self.mask = self.mask[index]
        self.cache.reorder_cache(index)


class TransformersEngine:
    """The `Engine` that needs no vLLM. Responses that share their sampling settings are decoded as one batch."""

    weights_source: WeightsSource | None = None
    _has_weights = True

    def __init__(
        self, settings: EngineSettings, end_tokens: list[int], max_length: int | None = None, dialogues: bool = False
    ) -> None:
        self._settings = settings
        self._end_tokens = set(end_tokens)
        self._device = torch.device(settings.device)
        dtype = compute_dtype(settings.precision, self._device)
        self._model = load_model(settings.source, dtype, max_length).to(self._device)
        if dialogues and dtype == torch.float32 and self._device.type == "cpu":
            # Which turns are batched together depends on timing. In float64, that leaves no trace in float32.
            self._model.double().set_experts_implementation("eager")
        self._vision = Vision(self._model, settings.source)
        self._is_plain = kv_cache.is_plain(self._model)
        self._waiting: deque[Job] = deque()
        self._batches: list[_DecodeBatch] = []
        self._kept: dict[tuple[int, int], kv_cache.Past] = {}
        """For each episode between two turns, all but its last token."""

    def add(self, job: Job) -> None:
        if not self._has_weights and self.weights_source:
            self.load_weights(self.weights_source())
        if (job.key, job.first_sample) in self._kept:  # A later turn goes first, since its cache holds memory.
            self._waiting.appendleft(job)
        else:
            self._waiting.append(job)

    @property
    def busy(self) -> bool:
        return bool(self._waiting or self._batches)

    @torch.no_grad()
    def step(self) -> list[Completion]:
        # Joining a batch copies its cache, so single steps wait until a good part of it has ended.
        is_thin = self._rows <= self._settings.max_concurrent_responses // 2
        if self._waiting and (is_thin or self._waiting[0].may_go_on):
            jobs = self._next_jobs()
            if jobs:
                self._join(self._prefill(jobs))
        completions = [completion for batch in self._batches for completion in self._advance(batch)]
        self._batches = [batch for batch in self._batches if batch.rows]
        return completions

    def forget(self, key: int, sample: int) -> None:
        self._kept.pop((key, sample), None)

    def abort(self) -> None:
        self._waiting.clear()
        self._batches = []
        self._kept = {}

    @torch.no_grad()
    def load_weights(self, buckets: Iterable[WeightBucket]) -> None:
        self.abort()
        if not self._has_weights:
            release_free_memory()  # The learner's, before these pages come back.
        parameters = self._model.state_dict()
        for bucket in complete_weights(self._model, buckets):
            for name, tensor in bucket.items():
                parameters[name].copy_(tensor)
        self._has_weights = True

    def sleep(self) -> None:
        self.abort()
        torch.cuda.empty_cache()
        if self.weights_source and self._device.type == "cpu" and RELEASE_ENGINE_MEMORY.is_on(self._settings.patches):
            self._has_weights = False
            tower = tower_tensors(self._model)  # Nobody sends that again.
            for name, parameter in self._model.named_parameters():
                if name not in tower:
                    release_pages(parameter)

    def close(self) -> None:
        self.abort()
        if hasattr(self, "_model"):
            del self._model, self._vision
            free_device_memory()

    @property
    def _rows(self) -> int:
        return sum(len(batch.rows) for batch in self._batches)

    def _next_jobs(self) -> list[Job]:
        """As many as there is room for, of one kind."""
        jobs: list[Job] = []
        room = self._settings.max_concurrent_responses - self._rows
        while self._waiting:
            job = self._waiting[0]
            if job.samples > room and (jobs or self._batches):  # An idle engine takes even a job that is too large.
                break
            if jobs and self._kind(job) != self._kind(jobs[0]):
                break
            jobs.append(self._waiting.popleft())
            room -= job.samples
        return jobs

    def _kind(self, job: Job) -> tuple:
        return job.temperature, job.top_p, (job.key, job.first_sample) in self._kept

    def _prefill(self, jobs: list[Job]) -> _DecodeBatch:
        pasts = [self._kept.pop((job.key, job.first_sample)) for job in jobs if self._kind(job)[2]]
        known = [past[0][0].shape[2] for past in pasts] or [0] * len(jobs)
        new = [job.prompt_ids[count:] for job, count in zip(jobs, known, strict=True)]
        masks = [self._padded([[1] * count for count in counts]) for counts in (known, map(len, new))]
        cache = kv_cache.new_cache(self._model, kv_cache.stacked(pasts) if pasts else []) if self._is_plain else None
        mask = torch.cat(masks, dim=1)
        shifts = [self._vision.position_shift(job.pictures) if job.pictures else 0 for job in jobs]
        if not pasts and any(job.pictures for job in jobs):
            logits, cache = self._forward_with_pictures(self._padded(new), mask, cache, jobs)
        else:
            logits, cache = self._forward(self._padded(new), mask, cache, shifts)
        samples = [(place, job, job.first_sample + n) for place, job in enumerate(jobs) for n in range(job.samples)]
        rows = [_Row(job, n, np.random.default_rng([job.seed, n]), shifts[place]) for place, job, n in samples]
        batch = _DecodeBatch(rows, logits, mask, cache)
        batch.keep([place for place, _, _ in samples])
        return batch

    def _join(self, new: _DecodeBatch) -> None:
        """Into a running batch, where the cache allows it."""
        alike = (w for w in self._batches if self._kind(w.rows[0].job)[:2] == self._kind(new.rows[0].job)[:2])
        batch = next(alike, None)
        if batch is None or not self._is_plain:
            self._batches.append(new)
            return
        width = max(batch.mask.shape[1], new.mask.shape[1])
        mask = torch.cat([pad(each.mask, (width - each.mask.shape[1], 0)) for each in (batch, new)])
        unused = int(mask.any(0).int().argmax())
        past = kv_cache.stacked([kv_cache.past_of(each.cache) for each in (batch, new)])
        batch.cache = kv_cache.new_cache(self._model, [(k[:, :, unused:], v[:, :, unused:]) for k, v in past])
        batch.rows = batch.rows + new.rows
        batch.logits = torch.cat([batch.logits, new.logits])
        batch.mask = mask[:, unused:]

    def _advance(self, batch: _DecodeBatch) -> list[Completion]:
        """One token for each row. Finished responses leave."""
        self._extend(batch.rows, batch.logits, batch.rows[0].job.temperature, batch.rows[0].job.top_p)
        ended = {place: row for place, row in enumerate(batch.rows) if self._has_ended(row)}
        for place, row in ended.items():
            if row.job.may_go_on and self._is_plain:
                real = batch.mask[place].bool()
                past = kv_cache.past_of(batch.cache)
                self._kept[row.job.key, row.sample] = [
                    (k[None, place, :, real], v[None, place, :, real]) for k, v in past
                ]
        left = len(batch.rows) - len(ended)
        fillers = (place for place in range(left, len(batch.rows)) if place not in ended)
        staying = [next(fillers) if place in ended else place for place in range(left)]  # Few rows move.
        batch.rows = [batch.rows[place] for place in staying]
        if staying:
            if ended:
                batch.keep(staying)
            batch.mask = pad(batch.mask, (0, 1), value=1)
            ids = self._padded([row.token_ids[-1:] for row in batch.rows])
            shifts = [row.position_shift for row in batch.rows]
            batch.logits, batch.cache = self._forward(ids, batch.mask, batch.cache, shifts)
        return [
            Completion(row.job.key, row.sample, row.token_ids, row.logprobs, row.job.call) for row in ended.values()
        ]

    def _has_ended(self, row: _Row) -> bool:
        ids = row.token_ids
        job = row.job
        return ids[-1] in self._end_tokens or len(ids) == job.max_tokens or bool(job.stops and job.stops(ids))

    def _forward(
        self, ids: torch.Tensor, mask: torch.Tensor, cache: Cache | None, shifts: list[int]
    ) -> tuple[torch.Tensor, Any]:
        positions = _depths(mask)[:, -ids.shape[1] :]
        if any(shifts):
            positions = positions + torch.tensor(shifts, device=self._device)[:, None]
        return self._run_model(mask, cache, input_ids=ids, position_ids=positions)

    def _forward_with_pictures(
        self, ids: torch.Tensor, mask: torch.Tensor, cache: Cache | None, jobs: list[Job]
    ) -> tuple[torch.Tensor, Any]:
        owners = np.where(mask.cpu(), np.arange(len(jobs))[:, None], -1)
        with self._vision.showing(ids, _depths(mask).cpu().numpy(), owners, [job.pictures for job in jobs]) as inputs:
            return self._run_model(mask, cache, **inputs)

    def _run_model(self, mask: torch.Tensor, cache: Cache | None, **inputs: object) -> tuple[torch.Tensor, Any]:
        output = self._model(**inputs, attention_mask=mask, past_key_values=cache, use_cache=True, logits_to_keep=1)
        return output.logits[:, -1], output.past_key_values

    def _extend(self, rows: list[_Row], logits: torch.Tensor, temperature: float, top_p: float) -> None:
        logits = logits.to(torch.promote_types(logits.dtype, torch.float32)) / (temperature or 1.0)
        if top_p < 1:
            logits.masked_fill_(logits < nucleus_floor(logits, top_p), -torch.inf)
        if temperature == 0:
            tokens = logits.argmax(1, keepdim=True)
            logprobs = logits.log_softmax(1).gather(1, tokens)
        else:
            probabilities = logits.softmax(1)
            uniforms = torch.tensor([row.rng.random() for row in rows], dtype=torch.float64, device=self._device)
            tokens = draw(probabilities, uniforms)
            logprobs = probabilities.gather(1, tokens).log()
        for row, token, logprob in zip(rows, tokens[:, 0].tolist(), logprobs[:, 0].tolist(), strict=True):
            row.token_ids.append(token)
            row.logprobs.append(logprob)

    def _padded(self, rows: list[list[int]]) -> torch.Tensor:
        width = max(map(len, rows))
        return torch.tensor([[0] * (width - len(row)) + row for row in rows], dtype=torch.long, device=self._device)


def _depths(mask: torch.Tensor) -> torch.Tensor:
    """Each token's index in its own sequence, in rows that are padded on the left."""
    return (mask.cumsum(1) - 1).clamp(min=0)
