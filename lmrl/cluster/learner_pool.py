"""Calls on all learners of RLlib's `LearnerGroup`, and moves their tensors a bucket at a time."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NoReturn, TypeVar

import ray
from ray import cloudpickle
from ray.actor import ActorHandle
from ray.exceptions import RayActorError, RayTaskError
from ray.rllib.core.learner.learner_group import LearnerGroup

from lmrl.config import plain_data
from lmrl.errors import RunError, UserError, causes, first_line
from lmrl.learning.learner import LMLearner
from lmrl.learning.optimizers import check_state_layout, state_layout
from lmrl.learning.state import MODEL
from lmrl.learning.weights import in_buckets
from lmrl.models.rounding import Rounding
from lmrl.models.transport import pack, unpack
from lmrl.patches import ray_private
from lmrl.types import Group, WeightBucket

T = TypeVar("T")
_GRACE_SECONDS = 3


def unwrapped(error: BaseException) -> BaseException:
    """lmrl's own errors without Ray's traceback around them."""
    cause = causes(error)[-1] if isinstance(error, RayTaskError) else error
    if isinstance(cause, UserError | RunError):
        return cause
    return error


def _error_of(call: ray.ObjectRef) -> BaseException | None:
    try:
        ray.get(call)
    except (RayActorError, RayTaskError) as error:
        return error
    return None


def _give_up(first: BaseException, others: list[ray.ObjectRef], actors: list[ActorHandle]) -> NoReturn:
    """The others may be waiting for the one that failed, in a collective call that only their end interrupts."""
    ready, stuck = ray.wait(others, num_returns=len(others), timeout=_GRACE_SECONDS) if others else ([], [])
    errors = [first, *filter(None, map(_error_of, ready))]
    for actor in actors if stuck else ():
        ray.kill(actor)
    for error in errors:
        if isinstance(error, RayActorError):
            raise RunError(f"A learner died: {first_line(error)}") from error
    raise unwrapped(first)


def _own_state(learner: LMLearner) -> dict[str, Any] | bytes:
    """Returns a copy of the learner's state. Unless it is plain data, it is pickled here, where any GPU is."""
    state = learner.get_state()
    if plain_data.is_plain(state):
        return copy.deepcopy(state)
    return cloudpickle.dumps(state)


def _set_own_state(learner: LMLearner, states: list[dict[str, Any] | bytes]) -> None:
    state = states[learner.rank if len(states) == learner.learners else 0]
    if isinstance(state, bytes):
        learner.set_state(ray_private.Unpickler(state).load())
    else:
        learner.set_state(copy.deepcopy(state))


class LearnerPool:
    """The algorithm's handle on its learners, whether one in this process or several actors."""

    def __init__(self, learner_group: LearnerGroup) -> None:
        self._group = learner_group
        self._bucket_mb = learner_group.config.weight_piece_mb
        self._ahead: list[Any] = []
        """`accumulate` calls that may still be running: Ray's, or futures of a local learner's thread."""
        self._thread = ThreadPoolExecutor(1, "lmrl-learner")

    def call(self, function: Callable[[LMLearner], T]) -> T:
        """Runs on every learner, and returns the first one's result."""
        return self.call_all(function)[0]

    def call_all(self, function: Callable[[LMLearner], T]) -> list[T]:
        """Runs on every learner, and returns their results."""
        ahead = self._ahead
        self._ahead = []
        if self._group.is_local:
            futures.wait(ahead)
            for future in ahead:
                future.result()
            return [self._on_local(function)]
        calls = [actor.apply.remote(function) for actor in self._actors]
        self._wait_for(ahead + calls, timeout=None)
        return ray.get(calls)

    def accumulate(self, groups: Sequence[Group], is_first: bool) -> None:
        """Returns at once, so that the caller can keep the runners busy."""
        if self._group.is_local:
            self._ahead.append(
                self._thread.submit(self._on_local, lambda learner: learner.accumulate(groups, is_first))
            )
        else:
            shared = ray.put(groups)
            self._ahead += [
                actor.apply.remote(lambda learner: learner.accumulate(ray.get(shared), is_first))
                for actor in self._actors
            ]

    def backlog(self) -> int:
        """The `accumulate` calls that have not ended. Raises what one of them did."""
        ahead = self._ahead
        self._ahead = []
        if self._group.is_local:
            for future in ahead:
                if future.done():
                    future.result()
                else:
                    self._ahead.append(future)
        else:
            self._ahead = self._wait_for(ahead, timeout=0)
        return math.ceil(len(self._ahead) / max(1, self._group.config.num_learners))

    @property
    def _actors(self) -> list[ActorHandle]:
        return [actor for _, actor in sorted(ray_private.actor_manager(self._group).actors().items())]

    def _on_local(self, function: Callable[[LMLearner], T]) -> T:
        return next(iter(self._group.foreach_learner(function))).get()

    def _wait_for(self, waiting: list[ray.ObjectRef], timeout: float | None) -> list[ray.ObjectRef]:
        """Raises as soon as any call has failed. Returns those that are still running after `timeout`."""
        while waiting:
            ready, waiting = ray.wait(waiting, timeout=timeout)
            if not ready:
                break
            error = _error_of(ready[0])
            if error:
                _give_up(error, waiting, self._actors)
        return waiting

    def counters(self) -> dict[str, int]:
        return self.call(lambda learner: learner.state.counters())

    def rounding(self) -> Rounding:
        return self.call(lambda learner: learner.weights.rounding)

    def get_state(self) -> dict[str, Any]:
        """Returns the learners' part of a checkpoint, apart from the tensors of `state_buckets`."""
        return {
            "learner": self.counters(),
            "rounding": self.rounding()._asdict(),
            "optimizer": state_layout(self._group.config),
            "learners": self.call_all(_own_state),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Takes what `get_state` returned, and the tensors under "buckets"."""
        check_state_layout(state, self._group.config)
        self.restore(state["buckets"], state["learner"], Rounding(**state["rounding"]))
        own_states = state["learners"]
        if own_states:
            self.call(lambda learner: _set_own_state(learner, own_states))

    def model_sizes(self) -> dict[str, int]:
        """The bytes of each of the model's tensors in a checkpoint."""
        return {name: size for name, size in self.call(lambda learner: learner.state.sizes()) if name.startswith(MODEL)}

    def update(self, groups: Sequence[Group]) -> dict[str, Any]:
        """Has the learners take their step on this batch, and returns the metrics."""
        if self._group.is_local:
            return self.call(lambda learner: learner.update(groups))
        shared = ray.put(groups)
        return self.call(lambda learner: learner.update(ray.get(shared)))

    def engine_buckets(self, has_frozen: bool | None = None) -> Iterator[WeightBucket]:
        """The weights that an engine needs, for a runner in this process.

        A runner that merges LoRA itself says whether it `has_frozen` weights already. With None, they come merged.
        """
        return map(self._fetched, self._engine_stream(None if self._group.is_local else has_frozen))

    def packed_engine_buckets(self, has_frozen: bool | None = None) -> Iterator[ray.ObjectRef]:
        """The same for remote runners, which fetch each bucket from the learner's node by its reference."""
        buckets = self._engine_stream(has_frozen)
        return (ray.put(pack(bucket)) if self._group.is_local else bucket for bucket in buckets)

    def state_buckets(self, prefix: str = "") -> Iterator[WeightBucket]:
        """The tensors of the `TrainingState` whose names begin with `prefix`."""
        sizes = [size for size in self.call(lambda learner: learner.state.sizes()) if size[0].startswith(prefix)]
        return map(self._fetched, self._stream(sizes, lambda learner, names: learner.state.bucket(names)))

    def restore(self, buckets: Iterable[WeightBucket], counters: dict[str, Any], rounding: Rounding) -> None:
        for bucket in buckets:
            self._restore_bucket(bucket)
        self.call(lambda learner: learner.state.finish_restore(counters, rounding))

    def replace_weights(self, tensors: WeightBucket) -> None:
        """Overwrites some of the model's tensors, and leaves the optimizer and the counters as they are."""
        for names in in_buckets(((name, tensor.nbytes) for name, tensor in tensors.items()), self._bucket_mb):
            self._restore_bucket({name: tensors[name] for name in names})
        replaced = [name.removeprefix(MODEL) for name in tensors]
        self.call(lambda learner: learner.weights.renew_offsets(replaced))

    def _restore_bucket(self, bucket: WeightBucket) -> None:
        if self._group.is_local:
            self.call(lambda learner: learner.state.restore_bucket(bucket))
        else:
            packed = ray.put(pack(bucket))
            self.call(lambda learner: learner.state.restore_bucket(unpack(ray.get(packed))))

    def _engine_stream(self, has_frozen: bool | None) -> Iterator[Any]:
        if has_frozen is not None:
            sizes = self.call(lambda learner: learner.weights.unmerged_sizes(with_frozen=not has_frozen))
            return self._stream(sizes, lambda learner, names: learner.weights.unmerged_bucket(names))
        sizes = self.call(lambda learner: learner.weights.engine_sizes())
        return self._stream(sizes, lambda learner, names: learner.weights.for_engine(names))

    def _stream(
        self, sizes: list[tuple[str, int]], read: Callable[[LMLearner, list[str]], WeightBucket]
    ) -> Iterator[Any]:
        """Yields buckets from a local learner, and references to packed buckets from remote ones."""
        local = self._group.is_local
        for names in in_buckets(sizes, self._bucket_mb):

            def fetch(learner: LMLearner, names: list[str] = names) -> Any:
                if learner.rank > 0 and not learner.config.sharded:
                    return None
                bucket = read(learner, names)  # Sharded learners all take part in gathering it.
                if local:
                    return bucket
                if learner.rank == 0:
                    return ray.put(pack(bucket))
                return None

            yield self.call(fetch)

    def _fetched(self, bucket: WeightBucket | ray.ObjectRef) -> WeightBucket:
        if self._group.is_local:
            return bucket
        return unpack(ray.get(bucket))
