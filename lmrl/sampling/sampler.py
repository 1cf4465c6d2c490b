"""Joins an engine to environments: requests in, rewarded groups out. It needs no Ray."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from concurrent import futures
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from lmrl.config.tasks import Task
from lmrl.env_api.held_models import bytes_by_device, sizes_of
from lmrl.errors import excerpt, notes_of
from lmrl.files.decoding import count_lone_surrogates
from lmrl.models.codec import Codec
from lmrl.models.dialogue import DialogueEncoder
from lmrl.models.template import message
from lmrl.rewards.contract import Posed, StepResult
from lmrl.rewards.episodes import MultiTurnEpisodes, SingleStepEpisodes
from lmrl.rewards.failures import EnvFailure, ProblemLeftOut, timeout_at
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.call_parser import CallParser
from lmrl.sampling.engines.base import Completion, EngineSettings, Job
from lmrl.sampling.engines.start import start_engine
from lmrl.sampling.transcript import Transcript
from lmrl.types import Episode, Group, Request, Response, Skipped, WeightBucket, problem_digests, problem_id

_OPEN_GROUPS = 1024
_SLACK_SECONDS = 5


@dataclass
class _OpenGroup:
    key: int
    group: Group
    task: Task
    posed: Posed
    episodes: SingleStepEpisodes | MultiTurnEpisodes
    room: int
    """For everything after the prompt."""
    transcripts: list[Transcript]
    ended: dict[int, Episode] = field(default_factory=dict)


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
        self._dialogues = DialogueEncoder(self.codec)
        self._call_parser = CallParser(self.codec)
        if any(getattr(env, "tools", None) for each in self.reward_runners.values() for env in each.text_envs):
            self._call_parser.check()
        self._skip_env_errors = skip_env_errors
        self._max_prompt_tokens = min(settings.max_prompt_tokens, self.codec.context_length - 1)
        tasks = [reward_runner.task for reward_runner in self.reward_runners.values()]
        longest = self._max_prompt_tokens + max(task.max_response_tokens for task in tasks)
        longest = min(max(longest, settings.longest_sequence or 0), self.codec.context_length)
        reward_models = [model for each in self.reward_runners.values() for model in each.reward_models]
        for model in reward_models:
            model.load(settings.device)  # First, since an engine takes all of a GPU that it is not told to leave.
        on_gpu = bytes_by_device(sizes_of(reward_models, longest), settings.device)["cuda"]
        settings = replace(settings, bytes_of_others=settings.bytes_of_others + on_gpu * settings.engines_on_device)
        self.engine = start_engine(settings, self.codec.end_tokens, longest, any(task.max_turns > 1 for task in tasks))
        self._keys = itertools.count()
        self._open: dict[int, _OpenGroup] = {}
        self._responded: dict[int, _OpenGroup] = {}
        """The groups from whose environment something may be due."""
        self._ready: list[Group | Skipped] = []
        self._capacity = settings.max_concurrent_responses
        self._generating: set[tuple[int, int]] = set()
        """Responses, and dialogues until they end."""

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
            return self._capacity - len(self._generating)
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
            pending.episodes.abandon()
        self._open = {}
        self._responded = {}
        self._ready = []
        self._generating = set()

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
                    self._respond(pending, completion)
        for pending in [pending for pending in self._responded.values() if pending.episodes.has_steps]:
            with self._skipping(pending.group.request, pending.key):
                for sample, step in pending.episodes.steps():
                    self._take_step(pending, sample, step)

    def _wait(self) -> None:
        awaited = [future for pending in self._responded.values() for future in pending.episodes.awaited]
        if any(pending.episodes.has_steps for pending in self._responded.values()):
            return
        oldest = next(iter(self._responded.values()))
        reward_runner = self.reward_runners[oldest.task.name]
        request = oldest.group.request
        # lmrl's own calls end at their deadline, but a future from the user's `start_reward` may never.
        limit = reward_runner.timeout_s and reward_runner.timeout_s + _SLACK_SECONDS
        if not futures.wait(awaited, limit, futures.FIRST_COMPLETED).done:
            with self._skipping(request, oldest.key):
                raise timeout_at(oldest.posed.place, reward_runner.timeout_s)

    def _begin(self, request: Request) -> None:
        reward_runner = self.reward_runners[request.task]
        task = reward_runner.task
        posed = reward_runner.pose(request.position, request.choice)
        prompt, messages, tools = posed.opening
        problem = posed.problem
        if task.held_out and problem and task.held_out.intersection(problem_digests(problem.key, problem.answer)):
            text = f"The problem {excerpt(prompt)} is kept for evaluation."
            self._ready.append(Skipped(request, "problems_held_out", text))
            return
        ids, in_thinking = self._dialogues.opening(messages or prompt, tools)
        if not 0 < len(ids) <= self._max_prompt_tokens:
            text = (
                f"The prompt {excerpt(prompt)} has {len(ids)} tokens and does not fit: max_prompt_tokens and the "
                f"model's context of {self.codec.context_length} allow 1 to {self._max_prompt_tokens}."
            )
            self._ready.append(Skipped(request, "prompts_too_long", text))
            return
        room = min(task.max_response_tokens, self.codec.context_length - len(ids))
        group = Group(request, prompt, np.array(ids, np.int32), [], room < task.max_response_tokens)
        group.answer = posed.answer
        group.starts_in_thinking = in_thinking
        group.replaced_characters = count_lone_surrogates(messages or prompt)
        group.problem_id = problem_id(messages or prompt, posed.gold)
        episodes_class = MultiTurnEpisodes if posed.is_dialogue else SingleStepEpisodes
        episodes = episodes_class(reward_runner, posed)
        history = list(messages or [message("user", prompt)])
        if history[-1]["role"] == "assistant":  # That message is being continued.
            history.pop()
        transcripts = [Transcript(history, in_thinking) for _ in range(task.samples)]
        pending = _OpenGroup(next(self._keys), group, task, posed, episodes, room, transcripts)
        self._open[pending.key] = pending
        self._generating |= {(pending.key, sample) for sample in range(task.samples)}
        self._generate(pending, first_sample=0, samples=task.samples)

    def _generate(self, pending: _OpenGroup, first_sample: int, samples: int) -> None:
        task = pending.task
        transcript = pending.transcripts[first_sample]
        ids = pending.group.prompt_ids.tolist() + transcript.ids
        limit = min(pending.room - len(transcript.ids), task.max_turn_tokens or pending.room)
        seed = task.seeds(pending.group.request.position, turn=len(transcript.turns))[1]
        stops = partial(self.codec.completes_stop, task.stop, in_thinking=transcript.in_thinking) if task.stop else None
        job = Job(
            pending.key,
            ids,
            samples,
            task.temperature,
            task.top_p,
            limit,
            seed,
            stops,
            first_sample,
            task.max_turns > 1,
        )
        self.engine.add(job)

    def _respond(self, pending: _OpenGroup, completion: Completion) -> None:
        transcript = pending.transcripts[completion.sample]
        ids = completion.token_ids
        text, truncated = self.codec.response_text(ids, pending.task.stop, transcript.in_thinking)
        response = Response(text, truncated, transcript.in_thinking, ids)
        response.iterations_done = self.weights_version
        response.planned_iterations = pending.task.planned_iterations
        tools = pending.posed.opening.tools
        if tools:
            before = pending.group.prompt_ids.tolist() + transcript.ids
            response.tool_calls = self._call_parser.calls(before, ids, tools, transcript.in_thinking)
        transcript.add_turn(completion, response)
        self._responded[pending.key] = pending
        if isinstance(pending.episodes, SingleStepEpisodes):
            self._generating.discard((pending.key, completion.sample))
        pending.episodes.respond(completion.sample, response)

    def _take_step(self, pending: _OpenGroup, sample: int, step: StepResult) -> None:
        transcript = pending.transcripts[sample]
        task = pending.task
        transcript.add_step(step)
        if transcript.cut_off:
            return self._end(pending, sample, transcript.cut_off)
        out_of_room = "context" if pending.group.short_of_room else "tokens"
        if step.ends:
            cut_by_env = "environment" if step.truncated and task.max_turns > 1 else None
            cause = out_of_room if len(transcript.ids) == pending.room else "tokens"
            self._end(pending, sample, cause if transcript.turns[-1].truncated else cut_by_env)
        elif len(transcript.turns) == task.max_turns:
            self._cut_off(pending, sample, step, "turns")
        else:
            joining, in_thinking = self._dialogues.joining(transcript.history, step.observation, transcript.ids[-1])
            if len(transcript.ids) + len(joining) >= pending.room:
                return self._cut_off(pending, sample, step, out_of_room)
            pending.group.replaced_characters += count_lone_surrogates(step.observation)
            transcript.add_joining(joining, in_thinking)
            self._generate(pending, first_sample=sample, samples=1)

    def _cut_off(self, pending: _OpenGroup, sample: int, last_step: StepResult, cause: str) -> None:
        if not last_step.rewards_cut_off:
            return self._end(pending, sample, cause)
        pending.transcripts[sample].cut_off = cause
        pending.episodes.respond(sample, Response("", truncated=True))

    def _end(self, pending: _OpenGroup, sample: int, cut_off: str | None) -> None:
        pending.episodes.end(sample)
        self.engine.forget(pending.key, sample)
        episode = pending.transcripts[sample].episode(self.weights_version, cut_off, pending.task.max_turns > 1)
        if pending.task.length_penalty_share:
            episode.length_penalty = pending.task.length_penalty(len(episode.response_ids))
            episode.reward += episode.length_penalty
            episode.info["length_penalty"] = episode.length_penalty
        pending.ended[sample] = episode
        self._generating.discard((pending.key, sample))
        if len(pending.ended) == pending.task.samples:
            pending.group.episodes = [episode for _, episode in sorted(pending.ended.items())]
            self._close(pending.key, pending.group)

    def _close(self, key: int | None, outcome: Group | Skipped) -> None:
        if key is not None:
            pending = self._open.pop(key)
            pending.episodes.abandon()
            for sample in range(pending.task.samples):
                self._generating.discard((key, sample))
                self.engine.forget(key, sample)
            self._responded.pop(key, None)
        self._ready.append(outcome)

    @contextlib.contextmanager
    def _skipping(self, request: Request, key: int | None = None) -> Iterator[None]:
        try:
            yield
        except ProblemLeftOut as reason:
            self._close(key, Skipped(request, "problems_left_out", str(reason)))
        except EnvFailure as failure:
            if not self._skip_env_errors:
                raise
            self._close(key, Skipped(request, "env_errors", str(failure), failure.is_timeout, notes_of(failure)))
