"""The episodes of one group, as the sampler sees them: responses go in, and steps come out when they are ready.

Both classes have one interface. `respond` hands in a response, `awaited` lists the calls that are still running,
`steps` yields the results once `has_steps` is true, `end` is called when an episode is over, and `abandon` when the
group is dropped.
"""

from collections.abc import Iterator
from concurrent.futures import Future

from lmrl.rewards.contract import Posed, StepResult
from lmrl.rewards.dialogues import Instance
from lmrl.rewards.runner import RewardRunner
from lmrl.types import Response


class SingleStepEpisodes:
    """Episodes of one response. Scoring begins as a response ends, and all results are read once the group is whole."""

    def __init__(self, reward_runner: RewardRunner, posed: Posed) -> None:
        self._reward_runner = reward_runner
        self._posed = posed
        self._responses: dict[int, Response] = {}
        self._started: dict[tuple[int, ...], Future] = {}
        """Each call, by the samples that it scores."""

    def respond(self, sample: int, response: Response) -> None:
        self._responses[sample] = response
        if not self._posed.scores_groups:
            self._start((sample,))
        elif self._has_all_responses:
            self._start(tuple(sorted(self._responses)))

    def _start(self, samples: tuple[int, ...]) -> None:
        responses = [self._responses[sample] for sample in samples]
        self._started[samples] = self._reward_runner.start_scoring(self._posed, responses)

    @property
    def _has_all_responses(self) -> bool:
        return len(self._responses) == self._reward_runner.task.samples

    @property
    def awaited(self) -> list[Future]:
        return [future for future in self._started.values() if not future.done()]

    @property
    def has_steps(self) -> bool:
        return self._has_all_responses and not self.awaited

    def steps(self) -> Iterator[tuple[int, StepResult]]:
        for samples, started in sorted(self._started.items()):
            responses = [self._responses[sample] for sample in samples]
            yield from zip(samples, self._reward_runner.finish_scoring(self._posed, responses, started), strict=True)

    def end(self, sample: int) -> None:
        pass

    def abandon(self) -> None:
        pass


class MultiTurnEpisodes:
    """Episodes that may go on. Each has an environment to itself, whose steps run in the background."""

    def __init__(self, reward_runner: RewardRunner, posed: Posed) -> None:
        self._dialogues = reward_runner.dialogues
        self._posed = posed
        self._instances: dict[int, Instance] = {}
        self._started: dict[int, tuple[Response, Future]] = {}

    def respond(self, sample: int, response: Response) -> None:
        if sample not in self._instances:
            self._instances[sample] = self._dialogues.begin(self._posed)
        self._started[sample] = (response, self._dialogues.start_step(self._instances[sample], response))

    @property
    def awaited(self) -> list[Future]:
        return [future for _, future in self._started.values() if not future.done()]

    @property
    def has_steps(self) -> bool:
        return len(self.awaited) < len(self._started)

    def steps(self) -> Iterator[tuple[int, StepResult]]:
        for sample in [sample for sample, (_, future) in self._started.items() if future.done()]:
            response, started = self._started.pop(sample)
            yield sample, self._dialogues.finish_step(self._posed, response, started)

    def end(self, sample: int) -> None:
        self._dialogues.end(self._posed, self._instances.pop(sample))

    def abandon(self) -> None:
        while self._instances:
            _, instance = self._instances.popitem()
            self._dialogues.drop(self._posed, instance)
