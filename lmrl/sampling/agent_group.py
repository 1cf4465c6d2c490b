"""A group whose episodes are runs of the user's agent: how a run starts, ends, fails and gets its reward."""

import time
from collections import deque
from concurrent.futures import Future

from lmrl.env_api.agents import Endpoint
from lmrl.env_api.info import AGENT_ERRORS
from lmrl.errors import RunError, ToolFailure, UserError, excerpt, first_line, secrets
from lmrl.errors.messages import logger
from lmrl.errors.user_frames import frames_of
from lmrl.rewards.contract import Posed
from lmrl.rewards.failures import guarding, timeout_at
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.agent_calls import AgentCalls
from lmrl.sampling.chat_api.server import ChatServer
from lmrl.sampling.engines.base import Completion
from lmrl.sampling.model import SampledModel
from lmrl.sampling.open_group import OpenGroup
from lmrl.types import Episode, Request, Response

_SECONDS_AFTER_CUT_OFF = 10
"""An agent whose calls are refused gets this long to return."""
_OTHER_SAMPLING = (
    "The agent asks for a temperature or top_p of its own. lmrl samples with the run's instead, since that is the "
    "distribution that it trains and evaluates."
)


class AgentHost:
    """What all agents of one sampler share."""

    def __init__(self, capacity: int) -> None:
        self.server = ChatServer(model_name="lmrl")
        self._capacity = capacity
        self._topics: set[str] = set()

    @property
    def has_room(self) -> bool:
        """Whether one more agent may run. Each takes a thread and some connections."""
        return len(self.server.inboxes) < self._capacity

    def say_once(self, topic: str, message: str) -> None:
        if topic not in self._topics:
            self._topics.add(topic)
            logger.warning(message)


class AgentGroup(OpenGroup):
    """Runs the agent once for each sample."""

    def __init__(
        self,
        key: int,
        request: Request,
        posed: Posed,
        reward_runner: RewardRunner,
        model: SampledModel,
        version: int,
        host: AgentHost,
    ) -> None:
        super().__init__(key, request, posed, reward_runner, model, version)
        self.host = host
        self.reward_runner = reward_runner
        self._unstarted = deque(range(self.task.samples))
        self._runs: dict[int, _Run] = {}

    def take(self, completion: Completion) -> None:
        self._runs[completion.sample].calls.take(completion)

    def advance(self) -> None:
        while self._unstarted and self.host.has_room:
            sample = self._unstarted.popleft()
            self._runs[sample] = _Run(self, sample)
        for sample, run in list(self._runs.items()):
            episode = run.advance()
            if episode:
                del self._runs[sample]
                run.close()
                self.generating -= 1
                self.add_episode(sample, episode)
        episodes = self.group.episodes
        if episodes:
            self.group.prompt_ids = episodes[0].calls[0].prompt_ids
            # Where rewards are negative, a 0 would pay the model for breaking the agent.
            lowest = min(episode.reward for episode in episodes)
            for episode in episodes:
                if episode.info.get(AGENT_ERRORS):
                    episode.reward = lowest

    @property
    def awaited(self) -> list[Future] | None:
        rewards = [run.reward for run in self._runs.values() if run.reward]
        if self._unstarted or len(rewards) < len(self._runs):
            return None
        return rewards

    def abandon(self) -> None:
        while self._runs:
            _, run = self._runs.popitem()
            run.drop()


class _Run:
    """One episode. First the agent runs, and then its text is rewarded while any calls that it left are finished."""

    def __init__(self, group: AgentGroup, sample: int) -> None:
        self._group = group
        self._posed = group.posed
        self._dialogues = group.reward_runner.dialogues
        self._timeout_s = group.reward_runner.timeout_s
        self._instance = self._dialogues.begin(self._posed)
        self._server = group.host.server
        inbox = self._server.open_inbox()
        self.calls = AgentCalls(group, sample, inbox)
        endpoint = Endpoint(self._server.base_url, str(inbox.key), self._server.model_name)
        self._agent = self._dialogues.start_agent(self._instance, endpoint)
        self._response = Response("")
        self.reward: Future | None = None

    def advance(self) -> Episode | None:
        """Returns the episode once it is complete."""
        has_returned = self._agent.done()  # First, so that no call of the agent's is missed.
        self.calls.advance()
        if not self.reward and (has_returned or self._is_overdue()):
            self._stop()
            self._response = self._final_response(has_returned)
            self.reward = self._dialogues.start_step(self._instance, self._response)
        if not self.reward or not self.reward.done() or self.calls.is_busy:
            return None
        step = self._dialogues.finish_step(self._posed, self._response, self.reward)
        self._report_surprises()
        episode = self.calls.episode()
        episode.response = str(self._response)
        episode.reward = episode.turns[-1].reward = step.reward
        episode.info = step.info
        return episode

    def close(self) -> None:
        self._dialogues.end(self._posed, self._instance)

    def drop(self) -> None:
        self._stop()
        self._dialogues.drop(self._posed, self._instance)

    def _report_surprises(self) -> None:
        say_once = self._group.host.say_once
        if self.calls.has_other_sampling:
            say_once("sampling", _OTHER_SAMPLING)
        if self.calls.inbox.unsupported:
            say_once("refusal", f"A call of the agent was refused: {self.calls.inbox.unsupported}")
        if self.calls.cut_off == "turns" and self._group.task.max_turns == 1:
            say_once("turns", "The agent is cut off at its second call. Raise env_runners.max_turns, which is 1.")

    def _stop(self) -> None:
        self._server.close_inbox(self.calls.inbox)
        self.calls.end()
        self._dialogues.stop_agent(self._instance, self._agent)

    def _is_overdue(self) -> bool:
        """The time that an agent waits for the model does not count."""
        limit = self._timeout_s
        if self.calls.cut_off:
            limit = min(limit or _SECONDS_AFTER_CUT_OFF, _SECONDS_AFTER_CUT_OFF)
        return limit is not None and not self.calls.is_busy and time.monotonic() - self.calls.last_activity > limit

    def _final_response(self, has_returned: bool) -> Response:
        """Raises if the agent has failed for a cause that cannot lie in what the model wrote."""
        text = failure = None
        if not has_returned and not self.calls.count:
            raise timeout_at(self._posed.place, self._timeout_s)
        with guarding(self._posed.place, None):
            if has_returned:
                text, failure = self._result()
            elif not self.calls.cut_off:
                failure = f"It neither returned nor called the model for {self._timeout_s:g} s (env_timeout_s)."
        if not isinstance(text, str | None):
            raise UserError(f"`run` must return the text that goes to `reward`, not {excerpt(text)}.")
        response = Response(text or "", truncated=bool(self.calls.cut_off))
        response.iterations_done = self._group.weights_version
        response.planned_iterations = self._group.task.planned_iterations
        if failure:
            response.agent_error = secrets.masked_text(failure)
            first = f"An agent has failed its problem. Such episodes are counted in {AGENT_ERRORS}. {failure}"
            self._group.host.say_once("failure", first)
        return response

    def _result(self) -> tuple[object, str | None]:
        """What `run` has returned, or else the error that the model has caused."""
        unsupported = self.calls.inbox.unsupported
        try:
            text = self._agent.result()
        except (ToolFailure, UserError, RunError):
            raise
        except Exception as error:
            if unsupported or not self.calls.count:
                raise
            if self.calls.cut_off:
                return None, None
            return None, frames_of(error) or f"{type(error).__name__}: {first_line(error)}"
        if not self.calls.count:
            cause = unsupported or "Give its client `endpoint.base_url` and `endpoint.api_key`."
            raise RuntimeError(f"`run` has returned with no call to the model. {cause}")
        return text, None
