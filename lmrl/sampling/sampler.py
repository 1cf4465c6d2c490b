"""Joins an engine to environments: requests in, rewarded groups out. It needs no Ray."""

import contextlib
import itertools
import time
from collections.abc import Iterable, Iterator
from concurrent import futures
from dataclasses import replace
from typing import TYPE_CHECKING

from lmrl.env_api.held_models import bytes_by_device, sizes_of
from lmrl.errors import excerpt, notes_of
from lmrl.models.codec import Codec
from lmrl.models.dialogue import DialogueEncoder
from lmrl.models.source import has_tower, model_config
from lmrl.rewards.failures import EnvFailure, ProblemLeftOut, PromptTooLong, timeout_at
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.call_parser import CallParser
from lmrl.sampling.engines.base import EngineSettings
from lmrl.sampling.engines.start import start_engine
from lmrl.sampling.model import SampledModel
from lmrl.sampling.open_group import OpenGroup, ResponseGroup
from lmrl.types import Group, Request, Skipped, WeightBucket, problem_digests

if TYPE_CHECKING:
    from lmrl.sampling.agent_group import AgentHost

_OPEN_GROUPS = 1024
_SLACK_SECONDS = 5
_POLL_SECONDS = 0.002


class Sampler:
    """Turns requests into rewarded groups. It poses each problem, generates its responses and collects their rewards.

    Rewards that run in the background overlap with generation. Begin at `advance`.
    """

    def __init__(
        self, settings: EngineSettings, reward_runners: Iterable[RewardRunner], skip_env_errors: bool = False
    ) -> None:
        self.reward_runners = {reward_runner.task.name: reward_runner for reward_runner in reward_runners}
        self.codec = Codec(settings.source)
        self.weights_version = 0
        call_parser = CallParser(self.codec)
        if any(getattr(env, "tools", None) for each in self.reward_runners.values() for env in each.text_envs):
            call_parser.check()
        self._skip_env_errors = skip_env_errors
        max_prompt_tokens = min(settings.max_prompt_tokens, self.codec.context_length - 1)
        tasks = [reward_runner.task for reward_runner in self.reward_runners.values()]
        longest = max_prompt_tokens + max(task.max_response_tokens for task in tasks)
        longest = min(max(longest, settings.longest_sequence or 0), self.codec.context_length)
        reward_models = [model for each in self.reward_runners.values() for model in each.reward_models]
        for model in reward_models:
            model.load(settings.device)  # First, since an engine takes all of a GPU that it is not told to leave.
        on_gpu = bytes_by_device(sizes_of(reward_models, longest), settings.device)["cuda"]
        settings = replace(settings, bytes_of_others=settings.bytes_of_others + on_gpu * settings.engines_on_device)
        if has_tower(model_config(settings.source)):
            settings = replace(settings, has_pictures=any(each.has_pictures for each in self.reward_runners.values()))
        self.engine = start_engine(settings, self.codec.end_tokens, longest, any(task.max_turns > 1 for task in tasks))
        self._model = SampledModel(self.engine, self.codec, DialogueEncoder(self.codec), call_parser, max_prompt_tokens)
        self._keys = itertools.count()
        self._open: dict[int, OpenGroup] = {}
        self._ready: list[Group | Skipped] = []
        self._capacity = settings.max_concurrent_responses
        self._agent_host: AgentHost | None = None

    def sample(self, requests: Iterable[Request]) -> Iterator[Group | Skipped]:
        """An outcome for each request, as they finish."""
        waiting = iter(requests)
        while outcomes := self.advance(itertools.islice(waiting, _OPEN_GROUPS - len(self._open))):
            yield from outcomes

    @property
    def held(self) -> int:
        """The requests that have no outcome yet."""
        return len(self._open)

    @property
    def room(self) -> int:
        """How many more responses the engine could be generating."""
        if len(self._open) < _OPEN_GROUPS:
            return self._capacity - sum(pending.generating for pending in self._open.values())
        return 0

    def advance(self, requests: Iterable[Request], until_room: int | None = None) -> list[Group | Skipped]:
        """Takes on more requests, and works until one is finished, nothing is left, or there is that much room."""
        try:
            for request in requests:
                with self._skipping(request):
                    self._begin(request)
            while self._open and not self._ready and not (until_room and self.room >= until_room):
                self._work()
        except BaseException:
            self.abort()
            raise
        ready = self._ready
        self._ready = []
        return ready

    def abort(self) -> None:
        """Drops all work under way."""
        self.engine.abort()
        self._abandon_episodes()

    def _abandon_episodes(self) -> None:
        for pending in self._open.values():
            pending.abandon()
        self._open = {}
        self._ready = []

    def load_weights(self, buckets: Iterable[WeightBucket], version: int) -> None:
        """Drops all work under way, and replaces the engine's weights. Later responses carry this version."""
        self.abort()
        self.weights_version = -1  # Half-loaded weights are no version at all.
        self.engine.load_weights(buckets)
        self.weights_version = version

    def replace_reward_runners(self, reward_runners: Iterable[RewardRunner]) -> None:
        """Drops all work under way, and goes on with other environments."""
        self.abort()
        for old in self.reward_runners.values():
            old.close()
        self.reward_runners = {each.task.name: each for each in reward_runners}

    def close(self) -> None:
        self._abandon_episodes()
        if self._agent_host:
            self._agent_host.server.close()
        self.engine.close()
        for reward_runner in self.reward_runners.values():
            reward_runner.close()

    def _work(self) -> None:
        """Generates a little, or else waits for an environment. Then takes the steps that are due."""
        if not self.engine.busy:
            self._wait()
        for completion in self.engine.step() if self.engine.busy else ():
            pending = self._open.get(completion.key)
            if pending:  # Unless its group was skipped meanwhile.
                with self._skipping(pending.group.request, pending.key):
                    pending.take(completion)
        for pending in list(self._open.values()):
            with self._skipping(pending.group.request, pending.key):
                pending.advance()
                if pending.group.episodes:
                    self._close(pending.key, pending.group)

    def _wait(self) -> None:
        awaited = []
        for pending in self._open.values():
            of_group = pending.awaited
            if of_group is None:
                return time.sleep(_POLL_SECONDS)
            awaited += of_group
        oldest = next(iter(self._open.values()))
        timeout_s = self.reward_runners[oldest.task.name].timeout_s
        # lmrl's own calls end at their deadline, but a future from the user's `start_reward` may never.
        if not futures.wait(awaited, timeout_s and timeout_s + _SLACK_SECONDS, futures.FIRST_COMPLETED).done:
            with self._skipping(oldest.group.request, oldest.key):
                raise timeout_at(oldest.posed.place, timeout_s)

    def _begin(self, request: Request) -> None:
        reward_runner = self.reward_runners[request.task]
        held_out = reward_runner.task.held_out
        posed = reward_runner.pose(request.position, request.choice)
        problem = posed.problem
        if held_out and problem and held_out.intersection(problem_digests(problem.key, problem.answer)):
            text = f"The problem {excerpt(posed.opening.prompt)} is kept for evaluation."
            self._ready.append(Skipped(request, "problems_held_out", text))
            return
        key = next(self._keys)
        arguments = (key, request, posed, reward_runner, self._model, self.weights_version)
        if posed.opening.run_agent:
            from lmrl.sampling.agent_group import AgentGroup, AgentHost  # The server is slow to import.

            self._agent_host = self._agent_host or AgentHost(self._capacity)
            self._open[key] = AgentGroup(*arguments, self._agent_host)
        else:
            self._open[key] = ResponseGroup(*arguments)

    def _close(self, key: int | None, outcome: Group | Skipped) -> None:
        if key is not None:
            self._open.pop(key).abandon()
        self._ready.append(outcome)

    @contextlib.contextmanager
    def _skipping(self, request: Request, key: int | None = None) -> Iterator[None]:
        try:
            yield
        except PromptTooLong as reason:
            self._close(key, Skipped(request, "prompts_too_long", str(reason)))
        except ProblemLeftOut as reason:
            self._close(key, Skipped(request, "problems_left_out", str(reason)))
        except EnvFailure as failure:
            if not self._skip_env_errors:
                raise
            self._close(key, Skipped(request, "env_errors", str(failure), failure.is_timeout, notes_of(failure)))
