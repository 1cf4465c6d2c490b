"""A group while it is sampled. `OpenGroup` is what the sampler drives, and `ResponseGroup` is the usual kind."""

from abc import ABC, abstractmethod
from concurrent.futures import Future
from functools import partial
from typing import NamedTuple

import numpy as np

from lmrl.errors import UserError
from lmrl.files.decoding import count_lone_surrogates
from lmrl.models.template import message
from lmrl.rewards.contract import Posed, StepResult
from lmrl.rewards.episodes import MultiTurnEpisodes, SingleStepEpisodes
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.engines.base import Completion, Job
from lmrl.sampling.model import SampledModel
from lmrl.sampling.transcript import Transcript, finished_messages
from lmrl.types import Episode, Group, Request, Response, problem_id


class Room(NamedTuple):
    """How many more tokens an episode may sample, and which of the `CUT_OFF_CAUSES` limits them."""

    tokens: int
    limit: str


class OpenGroup(ABC):
    """The episodes of one problem, until all have ended. Its jobs in the engine carry its `key`."""

    def __init__(
        self, key: int, request: Request, posed: Posed, reward_runner: RewardRunner, model: SampledModel, version: int
    ) -> None:
        self.key = key
        self.posed = posed
        self.task = reward_runner.task
        self.model = model
        self.weights_version = version
        self.group = Group(request, posed.opening.prompt, np.zeros(0, np.int32), [], answer=posed.answer)
        of_pictures = [posed.opening.pictures_digest] if posed.opening.images else []
        self.group.problem_id = problem_id(posed.opening.asked, posed.gold, *of_pictures)
        self.generating = self.task.samples
        """How many of the episodes may yet need the engine."""
        self._ended: dict[int, Episode] = {}

    @abstractmethod
    def take(self, completion: Completion) -> None:
        """Takes a response that the engine has finished."""

    @abstractmethod
    def advance(self) -> None:
        """Does what has become due in the environment meanwhile. It never waits."""

    @property
    @abstractmethod
    def awaited(self) -> list[Future] | None:
        """The calls of the environment that it waits for. None says that it must be advanced again soon anyway."""

    @abstractmethod
    def abandon(self) -> None:
        """Gives up what the episodes still hold."""

    def room(self, counted_tokens: int, context_tokens: int) -> Room:
        """What is left after so many tokens of `max_response_tokens`, in a context that has so many."""
        longest = min(self.model.max_prompt_tokens + self.task.max_response_tokens, self.model.codec.context_length)
        of_episode = self.task.max_response_tokens - counted_tokens
        if longest - context_tokens < of_episode:
            return Room(longest - context_tokens, "context")
        return Room(of_episode, "tokens")

    def add_episode(self, sample: int, episode: Episode) -> None:
        """Takes an episode that has ended. With the last one, `group` is complete."""
        if self.task.length_penalty_share:
            episode.length_penalty = self.task.length_penalty(len(episode.response_ids))
            episode.reward += episode.length_penalty
            episode.info["length_penalty"] = episode.length_penalty
        self._ended[sample] = episode
        if len(self._ended) == self.task.samples:
            self.group.episodes = [episode for _, episode in sorted(self._ended.items())]


class ResponseGroup(OpenGroup):
    """Responses to the prompt that `reset` gave. Each goes to the environment, which may ask for another turn."""

    def __init__(
        self, key: int, request: Request, posed: Posed, reward_runner: RewardRunner, model: SampledModel, version: int
    ) -> None:
        super().__init__(key, request, posed, reward_runner, model, version)
        opening = posed.opening
        ids, in_thinking, self.group.pictures = model.encode_opening(posed)
        model.check_fits(opening.prompt, ids)
        self.group.prompt_ids = np.array(ids, np.int32)
        self.group.short_of_room = self.room(0, len(ids)).limit == "context"
        self.group.starts_in_thinking = in_thinking
        self.group.source_row = posed.source_row
        self.group.replaced_characters = count_lone_surrogates(opening.asked)
        episodes_class = MultiTurnEpisodes if posed.is_dialogue else SingleStepEpisodes
        self._episodes = episodes_class(reward_runner, posed)
        history = finished_messages(opening.messages or [message("user", opening.prompt)])
        self._transcripts = [Transcript(history, ids, in_thinking) for _ in range(self.task.samples)]
        self._generate(first_sample=0, samples=self.task.samples)

    def take(self, completion: Completion) -> None:
        transcript = self._transcripts[completion.sample]
        ids = completion.token_ids
        text, truncated = self.model.codec.response_text(ids, self.task.stop, transcript.in_thinking)
        response = Response(text, truncated, transcript.in_thinking, ids)
        response.iterations_done = self.weights_version
        response.planned_iterations = self.task.planned_iterations
        tools = self.posed.opening.tools
        if tools:
            before = transcript.prompt_ids + transcript.ids
            response.tool_calls = self.model.call_parser.calls(before, ids, tools, transcript.in_thinking)
        transcript.add_turn(completion, response)
        if not self.posed.is_dialogue:
            self.generating -= 1
        self._episodes.respond(completion.sample, response)

    def advance(self) -> None:
        if self._episodes.has_steps:
            for sample, step in self._episodes.steps():
                self._take_step(sample, step)

    @property
    def awaited(self) -> list[Future] | None:
        running = self._episodes.awaited
        return None if self._episodes.has_steps else running

    def abandon(self) -> None:
        self._episodes.abandon()
        for sample in range(self.task.samples):
            self.model.engine.forget(self.key, sample)

    def _generate(self, first_sample: int, samples: int) -> None:
        task = self.task
        transcript = self._transcripts[first_sample]
        room = self._room(transcript).tokens
        stops = None
        if task.stop:
            stops = partial(self.model.codec.completes_stop, task.stop, in_thinking=transcript.in_thinking)
        job = Job(
            self.key,
            transcript.prompt_ids + transcript.ids,
            samples,
            task.temperature,
            task.top_p,
            max_tokens=min(room, task.max_turn_tokens or room),
            seed=task.seeds(self.group.request.position, turn=len(transcript.turns))[1],
            stops=stops,
            first_sample=first_sample,
            may_go_on=task.max_turns > 1,
            pictures=self.group.pictures,
        )
        self.model.engine.add(job)

    def _room(self, transcript: Transcript, joining: int = 0) -> Room:
        """What is left to the episode after `joining` more tokens that are not sampled."""
        grown = len(transcript.ids) + joining
        # Once a context has been replaced, only sampled tokens count against `max_response_tokens`.
        counted = len(transcript.logprobs) if transcript.earlier_calls else grown
        return self.room(counted, len(transcript.prompt_ids) + grown)

    def _take_step(self, sample: int, step: StepResult) -> None:
        transcript = self._transcripts[sample]
        transcript.add_step(step)
        if transcript.cut_off:
            self._end(sample, transcript.cut_off)
        elif step.ends and transcript.turns[-1].truncated:
            room, limit = self._room(transcript)
            self._end(sample, "tokens" if room else limit)
        elif step.ends:
            self._end(sample, "environment" if step.truncated and self.task.max_turns > 1 else None)
        elif len(transcript.turns) == self.task.max_turns:
            self._cut_off(sample, step, "turns")
        elif step.context:
            self._go_on_in_new_context(sample, step)
        else:
            self._go_on(sample, step)

    def _go_on(self, sample: int, step: StepResult) -> None:
        transcript = self._transcripts[sample]
        joining, in_thinking = self.model.encoder.joining(transcript.history, step.observation, transcript.ids[-1])
        room, limit = self._room(transcript, len(joining))
        if room < 1:
            return self._cut_off(sample, step, limit)
        self.group.replaced_characters += count_lone_surrogates(step.observation)
        transcript.add_joining(joining, in_thinking)
        self._generate(first_sample=sample, samples=1)

    def _go_on_in_new_context(self, sample: int, step: StepResult) -> None:
        assert step.context
        if self.group.pictures:
            raise UserError("A step cannot replace the context of a problem that has pictures.")
        transcript = self._transcripts[sample]
        ids, in_thinking = self.model.encoder.context(step.context, self.posed.opening.tools)
        room, limit = self.room(len(transcript.logprobs), len(ids))
        if room < 1:
            return self._cut_off(sample, step, limit)
        self.group.replaced_characters += count_lone_surrogates(step.context)
        transcript.replace_context(step.context, ids, in_thinking)
        self.model.engine.forget(self.key, sample)  # What it has kept belongs to the old context.
        self._generate(first_sample=sample, samples=1)

    def _cut_off(self, sample: int, last_step: StepResult, cause: str) -> None:
        if not last_step.rewards_cut_off:
            return self._end(sample, cause)
        self._transcripts[sample].cut_off = cause
        self._episodes.respond(sample, Response("", truncated=True))

    def _end(self, sample: int, cut_off: str | None) -> None:
        self._episodes.end(sample)
        self.model.engine.forget(self.key, sample)
        if self.posed.is_dialogue:
            self.generating -= 1
        episode = self._transcripts[sample].episode(self.weights_version, cut_off, self.task.max_turns > 1)
        self.add_episode(sample, episode)
