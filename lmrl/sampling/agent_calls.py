"""The calls that an agent makes in one episode: their limits, their seeds, and their record.

Every call that is accepted is sampled to its end and trained, whether or not anybody still waits for it. Leaving one
out because it is slow would bias the gradient.
"""

import sys
import time
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from lmrl.files.decoding import count_lone_surrogates
from lmrl.models.dialogue import with_calls_as_text
from lmrl.models.template import message
from lmrl.sampling.chat_api.reply import Reply
from lmrl.sampling.chat_api.request import ApiError, UnsupportedRequest
from lmrl.sampling.chat_api.server import Exchange, Inbox, episode_has_ended
from lmrl.sampling.chat_api.translation import ChatPrompt
from lmrl.sampling.engines.base import Completion, Job
from lmrl.sampling.open_group import OpenGroup
from lmrl.types import Call, Episode, Messages, Turn, digest_values

_WHAT_RAN_OUT = {
    "turns": "it has made all the calls that env_runners.max_turns allows",
    "tokens": "it has sampled all the tokens that env_runners.max_response_tokens allows",
    "context": "its context has grown past env_runners.max_prompt_tokens + max_response_tokens, or past the model's",
}


@dataclass(eq=False)
class _AgentCall:
    prompt: ChatPrompt
    identity: tuple[str, int]
    """Equal for calls that ask for the same thing."""
    seed: int
    exchanges: list[Exchange] = field(default_factory=list)
    """The request that made the call, and any retries of it."""
    max_tokens: int = 0
    shortened_by: str | None = None
    """The limit of the episode that allows it fewer tokens than it has asked for."""
    completion: Completion | None = None
    outcome: Reply | ApiError | None = None

    def answer(self, outcome: Reply | ApiError) -> None:
        self.outcome = outcome
        for exchange in self.exchanges:
            _answer(exchange, outcome)


class AgentCalls:
    """Takes one episode's requests from its inbox, has them sampled, and answers them."""

    def __init__(self, group: OpenGroup, sample: int, inbox: Inbox) -> None:
        self.inbox = inbox
        self.cut_off: str | None = None
        """What has run out. No further call is then accepted."""
        self.has_other_sampling = False
        """Whether the agent has asked for a temperature or a nucleus other than the run's."""
        self.last_activity = time.monotonic()
        self._group = group
        self._sample = sample
        self._calls: list[_AgentCall] = []
        self._waiting: deque[_AgentCall] = deque()
        self._running: list[_AgentCall] = []
        self._tokens = 0
        self._has_ended = False

    @property
    def count(self) -> int:
        return len(self._calls)

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting or self._running)

    def advance(self) -> None:
        """Accepts the requests that have arrived, and gives the engine those for which there is room."""
        for exchange in self.inbox.take():
            try:
                self._accept(exchange)
            except ApiError as refusal:
                if isinstance(refusal, UnsupportedRequest):
                    self.inbox.unsupported = refusal
                _answer(exchange, refusal)
            except BaseException:
                _answer(exchange, episode_has_ended())
                raise
        while self._waiting and self._start(self._waiting[0]):
            self._waiting.popleft()

    def take(self, completion: Completion) -> None:
        """Takes a call's sampled tokens, and answers it."""
        call = self._calls[completion.call]
        call.completion = completion
        self._running.remove(call)
        self._tokens += len(completion.token_ids)
        self.last_activity = time.monotonic()
        reply = call.prompt.reply(completion.token_ids, call.seed)
        if reply.finish_reason == "length" and call.shortened_by:
            self._cut_off(call.shortened_by)
        call.answer(reply)

    def end(self) -> None:
        """Call this once the inbox is closed. Nobody gets a reply from now on."""
        self._has_ended = True
        for exchange in [*self.inbox.take(), *(each for call in self._calls for each in call.exchanges)]:
            _answer(exchange, episode_has_ended())

    def _accept(self, exchange: Exchange) -> None:
        group = self._group
        task = group.task
        request = exchange.request
        prompt = ChatPrompt(request, group.model, task.stop)
        identity = (prompt.digest, exchange.choice)
        alike = [call for call in self._calls if call.identity == identity]
        original = _original_of(exchange, alike)
        if original:
            original.exchanges.append(exchange)
            if original.outcome:
                original.answer(original.outcome)
            return
        if not self._calls:
            group.model.check_fits(group.group.prompt, prompt.ids)
        if len(self._calls) == task.max_turns:
            self._cut_off("turns")
        if self.cut_off:
            raise _cut_off_error(self.cut_off)
        self.has_other_sampling |= request.temperature not in (None, task.temperature)
        self.has_other_sampling |= request.top_p not in (None, task.top_p)
        group.group.replaced_characters += count_lone_surrogates(prompt.messages)
        # The seed follows from what is asked, so the order in which parallel calls arrive does not matter.
        _, of_group = task.seeds(group.group.request.position)
        seed = int(digest_values([of_group, self._sample, identity, len(alike)]), 16) >> 2
        self._calls.append(_AgentCall(prompt, identity, seed, [exchange]))
        self._waiting.append(self._calls[-1])

    def _start(self, call: _AgentCall) -> bool:
        """Returns False if the call must wait, since the running ones may use up the tokens that it needs."""
        group = self._group
        task = group.task
        prompt = call.prompt
        room, limit = group.room(self._tokens, len(prompt.ids))
        if room < 1:
            self._cut_off(limit)
            call.answer(_cut_off_error(limit))
            return True
        wanted = min(task.max_turn_tokens or sys.maxsize, prompt.request.token_limit or sys.maxsize)
        call.max_tokens = min(room, wanted)
        call.shortened_by = limit if room < wanted else None
        reserved = sum(each.max_tokens for each in self._running)
        if self._tokens + reserved + call.max_tokens > task.max_response_tokens:
            return False
        job = Job(
            group.key,
            prompt.ids,
            samples=1,
            temperature=task.temperature,
            top_p=task.top_p,
            max_tokens=call.max_tokens,
            seed=call.seed,
            stops=prompt.stops,
            first_sample=self._sample,
            call=self._calls.index(call),
        )
        group.model.engine.add(job)
        self._running.append(call)
        return True

    def _cut_off(self, cause: str) -> None:
        if not self.cut_off and not self._has_ended:
            self.cut_off = cause
            self.last_activity = time.monotonic()

    def episode(self) -> Episode:
        """The record of the calls that were sampled, in the order in which they arrived. It has no reward yet."""
        calls = []
        logprobs = []
        turns: list[Turn] = []
        before: Messages = []
        for call in self._calls:
            if call.completion is None:
                continue
            ids = call.completion.token_ids
            calls.append(Call(np.array(call.prompt.ids, np.int32), np.array(ids, np.int32)))
            logprobs += call.completion.logprobs
            response = call.prompt.response(ids)
            turn = Turn(str(response), response.truncated, response.starts_in_thinking)
            messages = [message(each["role"], with_calls_as_text(each)["content"]) for each in call.prompt.messages]
            if turns and _goes_on_from(before, messages):
                turns[-1].observation = messages[len(before) + 1 :]
            else:
                turn.context = messages
            turns.append(turn)
            before = messages
        return Episode(
            np.concatenate([call.response_ids for call in calls]),
            np.array(logprobs, np.float32),
            truncated=bool(self.cut_off),
            weights_version=self._group.weights_version,
            turns=turns,
            cut_off=self.cut_off,
            calls=calls,
        )


def _original_of(exchange: Exchange, alike: list[_AgentCall]) -> _AgentCall | None:
    """The call that this request repeats because its reply never came. Otherwise it asks for another sample."""
    for call in alike:
        if call.exchanges[-1].is_abandoned:
            return call
    if exchange.is_retry and alike:  # The reply was sent just as the client gave up.
        return alike[-1]
    return None


def _answer(exchange: Exchange, outcome: Reply | ApiError) -> None:
    if exchange.answer.done():
        return
    if isinstance(outcome, ApiError):
        exchange.answer.set_exception(outcome)
    else:
        exchange.answer.set_result(outcome)


def _cut_off_error(cause: str) -> ApiError:
    return ApiError(f"The episode is cut off, because {_WHAT_RAN_OUT[cause]}.", "episode_cut_off")


def _goes_on_from(before: Messages, messages: Messages) -> bool:
    """Whether these messages are the earlier ones, then a turn of the assistant's, and then any others."""
    roles_after = [each["role"] for each in messages[len(before) :]]
    return messages[: len(before)] == before and roles_after[:1] == ["assistant"]
