"""The episodes of one group, as the sampler sees them: responses go in, and steps come out when they are ready.

Both classes have one interface. `respond` hands in a response, `awaited` lists the calls that are still running,
`steps` yields the results once `has_steps` is true, `end` is called when an episode is over, and `abandon` when the
group is dropped.
"""

from collections.abc import Iterator
from concurrent.futures import Future

from lmrl.concurrency import background
from lmrl.rewards.contract import StepResult
from lmrl.rewards.runner import Instance, RewardRunner
from lmrl.types import Response


class SingleStepEpisodes:
    """Episodes of one response. A reward may start as its response ends, and all are read once the group is whole."""

    def __init__(self, reward_runner: RewardRunner, position: int, prompt: str) -> None:
        self._reward_runner, self._position, self._prompt = reward_runner, position, prompt
        self._responses: dict[int, tuple[Response, Future | None]] = {}
        self._of_group: Future | None = None

    def respond(self, sample: int, response: Response) -> None:
        self._responses[sample] = response, self._reward_runner.start_reward(self._position, response)
        if self._is_whole:
            self._of_group = self._reward_runner.start_group(self._position, self._in_order)

    @property
    def _in_order(self) -> list[Response]:
        return [response for _, (response, _) in sorted(self._responses.items())]

    @property
    def _is_whole(self) -> bool:
        return len(self._responses) == self._reward_runner.task.samples

    @property
    def awaited(self) -> list[Future]:
        started = [self._of_group, *(started for _, started in self._responses.values())]
        return [future for future in started if future and not future.done()]

    @property
    def has_steps(self) -> bool:
        return self._is_whole and not self.awaited

    def steps(self) -> Iterator[tuple[int, StepResult]]:
        if not self.has_steps:
            return
        rewards = None
        if self._of_group:
            rewards = self._reward_runner.result_of(self._position, self._prompt, self._of_group, self._in_order)
        for sample, (response, started) in sorted(self._responses.items()):
            started = background.finished(rewards[sample]) if rewards else started
            yield sample, self._reward_runner.single_step(self._position, self._prompt, response, started)

    def end(self, sample: int) -> None:
        pass

    def abandon(self) -> None:
        pass


class MultiTurnEpisodes:
    """Episodes that may go on. Each has an environment to itself, whose steps run in the background."""

    def __init__(self, reward_runner: RewardRunner, position: int, prompt: str) -> None:
        self._reward_runner, self._position, self._prompt = reward_runner, position, prompt
        self._instances: dict[int, Instance] = {}
        self._started: dict[int, Future] = {}
        self._latest: dict[int, Response] = {}

    def respond(self, sample: int, response: Response) -> None:
        if sample not in self._instances:
            self._instances[sample] = self._reward_runner.take_instance(self._position, self._prompt)
        self._latest[sample] = response
        self._started[sample] = self._reward_runner.start_step(self._instances[sample], response)

    @property
    def awaited(self) -> list[Future]:
        return [future for future in self._started.values() if not future.done()]

    @property
    def has_steps(self) -> bool:
        return len(self.awaited) < len(self._started)

    def steps(self) -> Iterator[tuple[int, StepResult]]:
        for sample in [sample for sample, future in self._started.items() if future.done()]:
            started, response = self._started.pop(sample), self._latest.pop(sample)
            yield sample, self._reward_runner.finish_step(self._position, self._prompt, started, response)

    def end(self, sample: int) -> None:
        self._reward_runner.give_back(self._instances.pop(sample))

    def abandon(self) -> None:
        while self._instances:
            self._reward_runner.discard(self._instances.popitem()[1])
