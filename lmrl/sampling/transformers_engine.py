"""Generates with transformers: batched, with a KV cache, each prompt computed once."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from lmrl.models.hardware import compute_dtype
from lmrl.models.nucleus import nucleus_floor
from lmrl.models.source import load_model
from lmrl.sampling.engine import Completion, EngineSettings, Job, complete_weights
from lmrl.vocabulary import Piece


@dataclass
class _Row:
    job: Job
    sample: int
    rng: np.random.Generator
    """Each response has its own, so that it does not depend on what else is in the batch."""
    token_ids: list[int] = field(default_factory=list)
    logprobs: list[float] = field(default_factory=list)


class TransformersEngine:
    def __init__(self, settings: EngineSettings, end_tokens: list[int], max_length: int | None = None) -> None:
        self._settings, self._end_tokens = settings, set(end_tokens)
        self._device = torch.device(settings.device)
        self._model = load_model(settings.source, compute_dtype(settings.precision, self._device), max_length).to(
            self._device
        )
        self._waiting: deque[Job] = deque()
        self._wave: Iterator[list[Completion]] = iter(())
        self._unfinished = 0

    def add(self, job: Job) -> None:
        self._waiting.append(job)
        self._unfinished += job.samples

    @property
    def busy(self) -> bool:
        return self._unfinished > 0

    def step(self) -> list[Completion]:
        completions = next(self._wave, None)
        if completions is None:
            self._wave = self._generate(self._next_jobs())
            completions = next(self._wave)
        self._unfinished -= len(completions)
        return completions

    def abort(self) -> None:
        self._waiting.clear()
        self._wave, self._unfinished = iter(()), 0

    @torch.no_grad()
    def load_weights(self, pieces: Iterable[Piece]) -> None:
        parameters = self._model.state_dict()
        for piece in complete_weights(self._model, pieces):
            for name, tensor in piece.items():
                parameters[name].copy_(tensor)

    def sleep(self) -> None:
        self.abort()  # The last wave still holds its cache.
        torch.cuda.empty_cache()

    def close(self) -> None:
        self.abort()

    def _next_jobs(self) -> list[Job]:
        jobs = [self._waiting.popleft()]
        room = self._settings.max_concurrent_responses - jobs[0].samples
        while self._waiting and (job := self._waiting[0]).samples <= room:
            if (job.temperature, job.top_p) != (jobs[0].temperature, jobs[0].top_p):
                break
            jobs.append(self._waiting.popleft())
            room -= job.samples
        return jobs

    @torch.no_grad()
    def _generate(self, jobs: list[Job]) -> Iterator[list[Completion]]:
        """Yields after each token. Finished responses leave the batch."""
        rows = [_Row(job, n, np.random.default_rng([job.seed, n])) for job in jobs for n in range(job.samples)]
        width = max(len(job.prompt_ids) for job in jobs)
        ids = self._tensor([[0] * (width - len(job.prompt_ids)) + job.prompt_ids for job in jobs])
        mask = self._tensor([[0] * (width - len(job.prompt_ids)) + [1] * len(job.prompt_ids) for job in jobs])
        logits, cache = self._forward(ids, mask, None)
        keep = self._tensor([number for number, job in enumerate(jobs) for _ in range(job.samples)])
        logits, mask = logits[keep], mask[keep]
        cache.reorder_cache(keep)
        while True:
            self._extend(rows, logits, jobs[0].temperature, jobs[0].top_p)
            ended = [self._has_ended(row) for row in rows]
            finished = [row for row, done in zip(rows, ended, strict=True) if done]
            yield [Completion(row.job.key, row.sample, row.token_ids, row.logprobs) for row in finished]
            if all(ended):
                return
            if finished:
                staying = [number for number, done in enumerate(ended) if not done]
                rows, mask = [rows[number] for number in staying], mask[staying]
                cache.reorder_cache(self._tensor(staying))
            mask = torch.nn.functional.pad(mask, (0, 1), value=1)
            logits, cache = self._forward(self._tensor([row.token_ids[-1:] for row in rows]), mask, cache)

    def _has_ended(self, row: _Row) -> bool:
        ids, job = row.token_ids, row.job
        return ids[-1] in self._end_tokens or len(ids) == job.max_tokens or bool(job.stops and job.stops(ids))

    def _forward(self, ids: torch.Tensor, mask: torch.Tensor, cache: Any) -> tuple[torch.Tensor, Any]:
        positions = (mask.cumsum(1) - 1).clamp(min=0)[:, -ids.shape[1] :]
        output = self._model(
            input_ids=ids,
            attention_mask=mask,
            position_ids=positions,
            past_key_values=cache,
            use_cache=True,
            logits_to_keep=1,
        )
        return output.logits[:, -1], output.past_key_values

    def _extend(self, rows: list[_Row], logits: torch.Tensor, temperature: float, top_p: float) -> None:
        logits = logits.float() / (temperature or 1.0)
        if top_p < 1:
            logits.masked_fill_(logits < nucleus_floor(logits, top_p), -torch.inf)
        if temperature == 0:
            tokens = logits.argmax(1, keepdim=True)
            logprobs = logits.log_softmax(1).gather(1, tokens)
        else:
            probabilities = logits.softmax(1)
            cumulative = probabilities.cumsum(1, dtype=torch.float64)
            draws = torch.tensor([[row.rng.random()] for row in rows], dtype=torch.float64, device=self._device)
            tokens = torch.searchsorted(cumulative, draws * cumulative[:, -1:], right=True)
            tokens.clamp_(max=logits.shape[1] - 1)
            logprobs = probabilities.gather(1, tokens).log()
        for row, token, logprob in zip(rows, tokens[:, 0].tolist(), logprobs[:, 0].tolist(), strict=True):
            row.token_ids.append(token)
            row.logprobs.append(logprob)

    def _tensor(self, values: list[Any]) -> torch.Tensor:
        return torch.tensor(values, device=self._device)
