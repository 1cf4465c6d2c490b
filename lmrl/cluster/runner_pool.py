"""Hands out requests to the runners of RLlib's `EnvRunnerGroup`, and keeps them on the learner's weights.

New weights reach a sampler like this:

1. `LearnerPool.engine_buckets` reads them from the learner, a bucket at a time (`Weights.for_engine`).
2. `send_weights` hands the buckets to a local runner directly, and to remote ones through Ray's object store
   (`LMEnvRunner.begin_weights` and `push_weights`). With LoRA, only the adapters cross between processes, and the
   runner's `AdapterMerger` makes whole weights of them.
3. `Sampler.load_weights` gives them to its engine, and marks all later responses with the new version.
4. The engine loads them; see `VLLMEngine.load_weights`, and `weight_relay.py` for tensor-parallel workers.
"""

import contextlib
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import ray
from ray.exceptions import ActorDiedError, RayActorError, RayTaskError
from ray.rllib.env.env_runner_group import EnvRunnerGroup

from lmrl.cluster.learner_pool import LearnerPool, unwrapped
from lmrl.config.base import LMConfig
from lmrl.errors import RunError
from lmrl.errors.messages import logger
from lmrl.patches import ray_private
from lmrl.sampling.runner import LMEnvRunner, RunnerReport
from lmrl.types import Group, Request, Skipped

_MAX_FAILED_PINGS = 3
"""After this many, a runner is taken to be gone for good."""
_BUCKETS_UNDER_WAY = 2
POLL_SECONDS = 0.1


class _Runners:
    """Knows which weights the runners have."""

    def __init__(self, learners: LearnerPool) -> None:
        self._learners = learners
        self.version = self.restarts = 0
        self.asleep = False
        self._sent_at: dict[str, int] | None = dict.fromkeys(["version", "optimizer_steps"], 0)
        """The learners' counters when the last transfer ended. It is None during one."""

    def send_weights(self, version: int) -> None:
        raise NotImplementedError

    def catch_up(self) -> None:
        """Sends the weights again if an interrupt or an error has come between an optimizer step and their arrival."""
        now = self._learners.counters()
        if self._sent_at is None or any(now[name] != value for name, value in self._sent_at.items()):
            self._learners.call(lambda learner: learner.weights.refresh())
            self.send_weights(now["version"])

    @contextlib.contextmanager
    def _sending(self) -> Iterator[None]:
        self._sent_at = None
        yield
        self._sent_at = self._learners.counters()


class LocalRunner(_Runners):
    """The runner in the trial's own process, with the interface of `RemoteRunners`."""

    def __init__(self, runner: LMEnvRunner, learners: LearnerPool) -> None:
        super().__init__(learners)
        self._runner = runner
        sampler = getattr(runner, "sampler", None)
        if sampler:
            # The engine may drop its weights while it sleeps. If no new ones come, it fetches them here.
            sampler.engine.weights_source = learners.engine_buckets

    def sample(
        self, requests: Sequence[Request], samples: int, meanwhile: Callable[[], None] = lambda: None
    ) -> Iterator[Group | Skipped]:
        """`meanwhile` is called each time that some groups have finished."""
        self.asleep = False
        # All at once, so that what is batched together never depends on timing.
        while outcomes := self._runner.sample(requests=requests, version=self.version):
            requests = ()
            yield from outcomes
            meanwhile()

    def call(self, method: str, *arguments: object) -> list[Any]:
        return [getattr(self._runner, method)(*arguments)]

    def sleep(self) -> None:
        """Lets the engine give up its memory to the learner."""
        self.call("sleep")
        self.asleep = True

    def send_weights(self, version: int) -> None:
        """Loads the learner's present weights into the engine, as this version."""
        self.version = version
        self.asleep = False
        has_frozen = self._runner.has_frozen_weights() if self._runner.config.lora_rank else None
        with self._sending():
            self._runner.load_weights(self._learners.engine_buckets(has_frozen), version)


class RemoteRunners(_Runners):
    """The algorithm's handle on its runner actors. It gives out requests, sends weights and replaces dead runners."""

    def __init__(
        self, group: EnvRunnerGroup, learners: LearnerPool, config: LMConfig, on_restart: Callable[[int], None]
    ) -> None:
        self._manager = ray_private.actor_manager(group)
        self._actors: dict[int, Any] = dict(self._manager.actors())
        super().__init__(learners)
        self._config = config
        self._on_restart = on_restart
        self._down: dict[int, ray.ObjectRef] = {}
        """Runners that Ray is restarting, each with the call that tells when it is back."""
        self._failed_pings: Counter[int] = Counter()
        if len(self.call("check_started")) < len(self._actors):
            raise RunError("An env runner died while starting; it may have run out of memory.")

    def sample(
        self, requests: Sequence[Request], samples: int, meanwhile: Callable[[], None] = lambda: None
    ) -> Iterator[Group | Skipped]:
        """A runner gets as many groups as it can generate at once, and more as its responses end.

        `meanwhile` is called again and again while the runners work.
        """
        if self.asleep and self._config.layout.engine_shares_device:  # The engines have discarded their weights.
            self.send_weights(self.version)
        self.asleep = False
        waiting = deque(requests)
        given: dict[int, list[Request]] = {number: [] for number in self._actors}
        room: dict[int, int] = {}
        calls: dict[int, tuple[ray.ObjectRef, float]] = {}
        try:
            while waiting or any(given.values()):
                self._bring_back()
                fair_share = math.ceil(len(requests) / len(self._healthy))
                for number in [number for number in self._healthy if number not in calls]:
                    held = len(given[number])
                    if len(self._actors) == 1:
                        count = len(waiting)  # All at once, so that what is batched together never depends on timing.
                    elif held:
                        count = min(len(waiting), room[number] // samples, fair_share - held)
                    else:
                        count = min(len(waiting), max(1, self._config.max_concurrent_responses // samples), fair_share)
                    new = [waiting.popleft() for _ in range(count)]
                    given[number] += new
                    if given[number]:
                        until_room = samples if waiting and len(given[number]) < fair_share else None
                        call = self._actors[number].work.remote(new, self.version, until_room)
                        calls[number] = call, time.monotonic()
                meanwhile()
                for number, report in self._answers(calls):
                    for message in report.messages if report else ():
                        logger.warning(message)
                    for outcome in report.outcomes if report else ():
                        given[number].remove(outcome.request)
                        yield outcome
                    if report and report.held == len(given[number]):
                        room[number] = report.room
                    else:
                        self._mark_down(number)
                        waiting.extendleft(reversed(given[number]))
                        given[number] = []
        finally:
            for number in (number for number in self._healthy if given[number]):
                self._actors[number].abort.remote()

    def call(self, method: str, *arguments: object, numbers: Sequence[int] | None = None) -> list[Any]:
        """Calls a method on the runners that are up, and returns their results."""
        return self._results(self._call_async(method, *arguments, numbers=numbers))

    def sleep(self) -> None:
        """Lets the engines give up their memory to the learners."""
        self.call("sleep")
        self.asleep = True

    def send_weights(self, version: int, numbers: Sequence[int] | None = None) -> None:
        """Streams the learner's present weights to all runners that are up, or to those with these numbers."""
        self.version = version
        if numbers is None:
            self.asleep = False
        with self._sending():
            self._stream_weights(version, numbers)

    def _stream_weights(self, version: int, numbers: Sequence[int] | None) -> None:
        has_frozen = all(self.call("has_frozen_weights", numbers=numbers)) if self._config.lora_rank else None
        pushes = deque([self._call_async("begin_weights", version, numbers=numbers)])
        for packed in self._learners.packed_engine_buckets(has_frozen):
            pushes.append(self._call_async("push_weights", packed, numbers=numbers))
            # The next bucket is made and sent while the runners load these.
            while len(pushes) > _BUCKETS_UNDER_WAY:
                self._results(pushes.popleft())
        pushes.append(self._call_async("push_weights", None, numbers=numbers))  # This ends the stream.
        for push in pushes:
            self._results(push)

    def _call_async(self, method: str, *arguments: object, numbers: Sequence[int] | None) -> dict[int, ray.ObjectRef]:
        numbers = [number for number in self._healthy if numbers is None or number in numbers]
        return {number: getattr(self._actors[number], method).remote(*arguments) for number in numbers}

    def _results(self, calls: dict[int, ray.ObjectRef]) -> list[Any]:
        results = []
        for number, call in calls.items():
            try:
                results.append(ray.get(call))
            except RayTaskError as error:
                raise unwrapped(error) from None
            except RayActorError:
                self._mark_down(number)
        return results

    @property
    def _healthy(self) -> list[int]:
        return [number for number in self._actors if number not in self._down]

    def _answers(self, calls: dict[int, tuple[ray.ObjectRef, float]]) -> Iterator[tuple[int, RunnerReport | None]]:
        """None for a runner that died or is overdue."""
        ready, _ = ray.wait([call for call, _ in calls.values()], timeout=POLL_SECONDS)
        limit = self._config.sample_timeout_s
        for number, (call, since) in list(calls.items()):
            if call in ready:
                del calls[number]
                try:
                    report = ray.get(call)
                except RayTaskError as error:
                    raise unwrapped(error) from None
                except RayActorError:
                    report = None
                yield number, report
            elif limit and time.monotonic() - since > limit and not ready:
                del calls[number]
                ray.kill(self._actors[number], no_restart=False)
                yield number, None

    def _mark_down(self, number: int) -> None:
        self._manager.set_actor_state(number, healthy=False)
        self._down[number] = self._actors[number].check_started.remote()

    def _bring_back(self) -> None:
        """Takes in the runners that have restarted; waits only while there is no other."""
        give_up = time.monotonic() + self._config.env_runner_restore_timeout_s
        while True:
            for number, call in list(self._down.items()):
                if ray.wait([call], timeout=0)[0]:
                    self._take_in(number, call)
            if self._healthy:
                return
            if not self._down or time.monotonic() > give_up:
                raise RunError("No env runner is left: all have died, and none could be restarted.")
            time.sleep(0.2)

    def _take_in(self, number: int, call: ray.ObjectRef) -> None:
        del self._down[number]
        try:
            ray.get(call)
        except (RayActorError, RayTaskError) as error:
            # A call that was under way when the actor died fails like one to an actor that is gone for good.
            self._failed_pings[number] += isinstance(error, ActorDiedError | RayTaskError)
            if self._failed_pings[number] < _MAX_FAILED_PINGS:
                self._mark_down(number)
            else:
                ray.kill(self._actors.pop(number))
        else:
            self._failed_pings[number] = 0
            self._manager.set_actor_state(number, healthy=True)
            self.restarts += 1
            self.send_weights(self.version, [number])
            self._on_restart(number)
