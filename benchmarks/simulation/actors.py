"""Runners and learners that compute nothing and only pass time, behind lmrl's real scheduling."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from benchmarks.simulation import assumptions
from lmrl import LMConfig
from lmrl.cluster.runner_pool import POLL_SECONDS, RemoteRunners
from lmrl.learning.batch import Batch
from lmrl.learning.passes import ForwardPasses
from lmrl.logprobs.packing import _attending_pairs
from lmrl.logprobs.types import MicroBatch
from lmrl.sampling.runner import RunnerReport
from lmrl.types import Group, Request


@dataclass
class Clock:
    """The time in the trial's process, in seconds."""

    now: float = 0.0


@dataclass
class _Response:
    position: int
    length: int
    """With its prompt, as is `cached`."""
    cached: int


class Runner:
    """Decodes as vLLM does: when the cache is full, the newest response gives way and is computed again later."""

    def __init__(self, clock: Clock, groups: Sequence[Group], config: LMConfig, engine: dict[str, float]) -> None:
        self._clock, self._groups, self._most, self._engine = clock, groups, config.max_concurrent_responses, engine
        self._waiting: deque[_Response] = deque()
        self._running: list[_Response] = []
        self._left: dict[int, int] = {}
        self.work = SimpleNamespace(remote=self._work)

    def _work(self, requests: Sequence[Request], version: int, until_room: int | None) -> tuple[float, RunnerReport]:
        """When the call returns, and with what."""
        for group in (self._groups[request.position] for request in requests):
            position, prompt = group.request.position, len(group.prompt_ids)
            self._left[position] = len(group.episodes)
            self._waiting += [_Response(position, prompt + len(each.response_ids), prompt) for each in group.episodes]
        now, finished = self._clock.now, []
        while self._left and not finished and not (until_room and self._room >= until_room):
            now += self._admit() + self._decode()
            finished = [self._groups[position] for position, left in self._left.items() if not left]
            self._left = {position: left for position, left in self._left.items() if left}
        return now, RunnerReport(list(finished), len(self._left), self._room)

    @property
    def _room(self) -> int:
        return self._most - len(self._running) - len(self._waiting)

    @property
    def _free_tokens(self) -> float:
        return self._engine["cache_tokens"] - sum(each.cached for each in self._running)

    def _admit(self) -> float:
        """Returns the seconds of prefill."""
        while self._free_tokens < len(self._running):
            self._waiting.appendleft(self._running.pop())
        tokens = 0
        while self._waiting and len(self._running) < self._most:
            if self._free_tokens - self._waiting[0].cached <= len(self._running):
                break
            self._running.append(self._waiting.popleft())
            tokens += self._running[-1].cached
        return tokens * 2 * self._engine["parameters"] / assumptions.FLOPS

    def _decode(self) -> float:
        """Goes on until a response ends or the cache is full, and returns the seconds."""
        running = self._running
        steps = min(int(self._free_tokens // len(running)), *(each.length - each.cached for each in running))
        tokens_read = steps * (sum(each.cached for each in running) + len(running) * (steps - 1) / 2)
        for each in running:
            each.cached += steps
            self._left[each.position] -= each.cached == each.length
        self._running = [each for each in running if each.cached < each.length]
        reading = tokens_read * self._engine["bytes_per_token"] / assumptions.MEMORY_BANDWIDTH
        return steps * assumptions.DECODE_SECONDS + reading


class Runners(RemoteRunners):
    """The real `sample`, with simulated actors in place of Ray's."""

    def __init__(self, clock: Clock, runners: Sequence[Runner], config: LMConfig) -> None:
        self._clock, self._actors, self._config = clock, dict(enumerate(runners)), config
        self._down, self.version, self.asleep = {}, 0, False

    def catch_up(self) -> None:
        """Simulated runners always have the newest weights."""

    def _answers(self, calls: dict) -> Iterator[tuple[int, RunnerReport]]:
        number = min(calls, key=lambda number: calls[number][0][0])
        (end, report), _ = calls[number]
        self._clock.now = min(end, self._clock.now + POLL_SECONDS)
        if self._clock.now == end:
            del calls[number]
            yield number, report


class Learners:
    """Has the part of `LearnerPool` that `gather` uses, and times the micro-batches that real learners would plan."""

    def __init__(self, clock: Clock, config: LMConfig, seconds_per_token: float) -> None:
        self._clock, self._per_token, self._ends = clock, seconds_per_token, [0.0]
        self._done: set[int] = set()
        self._passes = ForwardPasses(
            policy=SimpleNamespace(scorer=SimpleNamespace(packs=True, preferred_tokens=None)),
            reference=None,
            distribution=None,
            device=None,
            micro_batch_tokens=config.layout.tokens_per_pass,
            rank=0,
            learners=config.num_learners,
            sharded=True,
        )
        self.computing = self.occupied = 0.0
        """The seconds in which a learner computes, on average, and those in which any of them does."""

    def accumulate(self, groups: Sequence[Group], is_first: bool) -> None:
        self._done |= {group.request.position for group in groups}
        shares = self._passes.plan(Batch(groups, 0).items)
        seconds = np.zeros((len(shares), max(map(len, shares))))
        for rank, share in enumerate(shares):
            seconds[rank, : len(share)] = [self._seconds(micro_batch) for micro_batch in share]
        duration = seconds.max(axis=0).sum()  # Sharded learners take each pass together.
        self.computing += seconds.sum(axis=1).mean()
        self.occupied += duration
        self._ends.append(max(self._clock.now, self._ends[-1]) + duration)

    def backlog(self) -> int:
        return sum(end > self._clock.now for end in self._ends)

    def update(self, groups: Sequence[Group]) -> None:
        if rest := [group for group in groups if group.request.position not in self._done]:
            self.accumulate(rest, is_first=False)
        self._clock.now = max(self._clock.now, self._ends[-1])

    def _seconds(self, items: MicroBatch) -> float:
        prompts = sum({item.group: len(item.prompt_ids) for item in items}.values())
        tokens = prompts + sum(len(item.response_ids) for item in items)
        return tokens * self._per_token + _attending_pairs(items) * assumptions.LEARN_SECONDS_PER_PAIR
