"""Joins an engine to environments: requests in, rewarded groups out. It needs no Ray."""

import itertools
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from lmrl.errors import excerpt
from lmrl.models.codec import Codec
from lmrl.sampling.engine import Completion, EngineSettings, Job, start_engine
from lmrl.sampling.referee import EnvFailure, Referee
from lmrl.vocabulary import Episode, Group, Piece, Request, Response, Skipped

_OPEN_GROUPS = 1024


@dataclass
class _OpenGroup:
    group: Group
    starts_in_thinking: bool
    samples: int
    sampled: dict[int, tuple[Episode, Response, Future | None]] = field(default_factory=dict)
    failure: Skipped | None = None

    @property
    def is_generated(self) -> bool:
        return len(self.sampled) == self.samples

    @property
    def is_graded(self) -> bool:
        return all(started is None or started.done() for _, _, started in self.sampled.values())


class Sampler:
    def __init__(self, settings: EngineSettings, referees: Iterable[Referee], skip_env_errors: bool = False) -> None:
        self.referees = {referee.task.name: referee for referee in referees}
        self.codec = Codec(settings.source)
        self.weights_version = 0
        self._skip_env_errors = skip_env_errors
        self._max_prompt_tokens = min(settings.max_prompt_tokens, self.codec.context_length - 1)
        longest = self._max_prompt_tokens + max(referee.task.max_response_tokens for referee in self.referees.values())
        longest = min(max(longest, settings.longest_sequence or 0), self.codec.context_length)
        self.engine = start_engine(settings, self.codec.end_tokens, longest)
        self._keys = itertools.count()
        self._open: dict[int, _OpenGroup] = {}
        self._generated: list[int] = []
        self._ready: list[Group | Skipped] = []

    def sample(self, requests: Iterable[Request]) -> Iterator[Group | Skipped]:
        """An outcome for each request, as they finish."""
        waiting = iter(requests)
        while outcomes := self.advance(itertools.islice(waiting, _OPEN_GROUPS - len(self._open))):
            yield from outcomes

    def advance(self, requests: Iterable[Request]) -> list[Group | Skipped]:
        """Takes on more requests, and works until at least one is finished. Empty once nothing is left."""
        try:
            for request in requests:
                self._begin(request)
            while self._open and not self._ready:
                if self.engine.busy:
                    for completion in self.engine.step():
                        self._receive(completion)
                # While there are tokens to generate, do not wait for a grader.
                for key in [key for key in self._generated if self._open[key].is_graded or not self.engine.busy]:
                    self._generated.remove(key)
                    self._ready.append(self._finish(self._open.pop(key)))
        except BaseException:
            self.abort()
            raise
        ready, self._ready = self._ready, []
        return ready

    def abort(self) -> None:
        self.engine.abort()
        self._open, self._generated, self._ready = {}, [], []

    def load_weights(self, pieces: Iterable[Piece], version: int) -> None:
        self.abort()
        self.weights_version = -1  # Half-loaded weights are no version at all.
        self.engine.load_weights(pieces)
        self.weights_version = version

    def close(self) -> None:
        self.engine.close()
        for referee in self.referees.values():
            referee.env.close()

    def _begin(self, request: Request) -> None:
        referee = self.referees[request.task]
        task = referee.task
        try:
            prompt, messages = referee.pose(request.position)
        except EnvFailure as failure:
            self._ready.append(self._skipped(request, failure))
            return
        ids, starts_in_thinking = self.codec.encode_prompt(messages or prompt)
        if not 0 < len(ids) <= self._max_prompt_tokens:
            message = (
                f"The prompt {excerpt(prompt)} has {len(ids)} tokens and does not fit: max_prompt_tokens and the "
                f"model's context of {self.codec.context_length} allow 1 to {self._max_prompt_tokens}."
            )
            self._ready.append(Skipped(request, "prompts_too_long", message))
            return
        room = min(task.max_response_tokens, self.codec.context_length - len(ids))
        key, seed = next(self._keys), task.seeds(request.position)[1]
        group = Group(
            request,
            prompt,
            np.array(ids, np.int32),
            [],
            room < task.max_response_tokens,
            referee.posed_answer(),
            starts_in_thinking,
        )
        self._open[key] = _OpenGroup(group, starts_in_thinking, task.samples)
        stops = partial(self.codec.completes_stop, task.stop) if task.stop else None
        self.engine.add(Job(key, ids, task.samples, task.temperature, task.top_p, room, seed, stops))

    def _receive(self, completion: Completion) -> None:
        pending, ids = self._open[completion.key], completion.token_ids
        request = pending.group.request
        text, truncated = self.codec.response_text(ids, self.referees[request.task].task.stop)
        logprobs = np.array(completion.logprobs, np.float32)
        episode = Episode(np.array(ids, np.int32), logprobs, truncated, self.weights_version, text)
        response, started = Response(text, truncated, pending.starts_in_thinking), None
        try:
            if not pending.failure:
                started = self.referees[request.task].start_reward(request.position, response)
        except EnvFailure as failure:
            pending.failure = self._skipped(request, failure)
        pending.sampled[completion.sample] = episode, response, started
        if pending.is_generated:
            self._generated.append(completion.key)

    def _finish(self, pending: _OpenGroup) -> Group | Skipped:
        if pending.failure:
            return pending.failure
        group = pending.group
        referee = self.referees[group.request.task]
        try:
            for _, (episode, response, started) in sorted(pending.sampled.items()):
                episode.reward, episode.info = referee.reward(group.request.position, group.prompt, response, started)
                group.episodes.append(episode)
        except EnvFailure as failure:
            return self._skipped(group.request, failure)
        return group

    def _skipped(self, request: Request, failure: EnvFailure) -> Skipped:
        if not self._skip_env_errors:
            raise failure
        return Skipped(request, "env_errors", str(failure))
