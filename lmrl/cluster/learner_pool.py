"""Calls on all learners of RLlib's `LearnerGroup`, and moves their tensors a piece at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NoReturn, TypeVar

import ray
from ray.exceptions import RayActorError, RayTaskError

from lmrl import ray_private
from lmrl.errors import RunError, UserError, first_line
from lmrl.learning.learner import LMLearner
from lmrl.learning.state import MODEL
from lmrl.learning.weights import in_pieces
from lmrl.models.transport import pack, unpack
from lmrl.vocabulary import Group, Piece

T = TypeVar("T")
_GRACE_SECONDS = 3


def unwrapped(error: BaseException) -> BaseException:
    """lmrl's own errors without Ray's traceback around them."""
    cause = error
    while isinstance(cause, RayTaskError):
        cause = cause.cause
    return cause if isinstance(cause, UserError | RunError) else error


def _error_of(call: ray.ObjectRef) -> BaseException | None:
    try:
        ray.get(call)
    except (RayActorError, RayTaskError) as error:
        return error
    return None


def _give_up(first: BaseException, others: list[ray.ObjectRef], actors: list[Any]) -> NoReturn:
    """The others may be waiting for the one that failed, in a collective call that only their end interrupts."""
    ready, stuck = ray.wait(others, num_returns=len(others), timeout=_GRACE_SECONDS) if others else ([], [])
    errors = [first, *filter(None, map(_error_of, ready))]
    for actor in actors if stuck else ():
        ray.kill(actor)
    for error in errors:
        if isinstance(error, RayActorError):
            raise RunError(f"A learner died: {first_line(error)}") from error
    raise unwrapped(first)


class LearnerPool:
    def __init__(self, learner_group: Any) -> None:
        self._group = learner_group
        self._piece_mb = learner_group.config.weight_piece_mb

    def call(self, function: Callable[[LMLearner], T]) -> T:
        """Runs on every learner, and returns the first one's result."""
        if self._group.is_local:
            return next(iter(self._group.foreach_learner(function))).get()
        actors = [actor for _, actor in sorted(ray_private.actor_manager(self._group).actors().items())]
        waiting = calls = [actor.apply.remote(function) for actor in actors]
        while waiting:
            ready, waiting = ray.wait(waiting)
            if error := _error_of(ready[0]):
                _give_up(error, waiting, actors)
        return ray.get(calls[0])

    def model_sizes(self) -> dict[str, int]:
        return {name: size for name, size in self.call(lambda learner: learner.state.sizes()) if name.startswith(MODEL)}

    def update(self, groups: Sequence[Group]) -> dict[str, Any]:
        if self._group.is_local:
            return self.call(lambda learner: learner.update(groups))
        shared = ray.put(groups)
        return self.call(lambda learner: learner.update(ray.get(shared)))

    def engine_pieces(self) -> Iterator[Piece]:
        """For a runner in this process."""
        return map(self._here, self._engine_stream())

    def engine_parcels(self) -> Iterator[ray.ObjectRef]:
        """For remote runners, which fetch each piece from the learner's node. Only references pass through here."""
        return (ray.put(pack(piece)) if self._group.is_local else piece for piece in self._engine_stream())

    def state_pieces(self, prefix: str = "") -> Iterator[Piece]:
        sizes = [size for size in self.call(lambda learner: learner.state.sizes()) if size[0].startswith(prefix)]
        return map(self._here, self._stream(sizes, lambda learner, names: learner.state.piece(names)))

    def restore(self, pieces: Iterable[Piece], counters: dict[str, Any]) -> None:
        for piece in pieces:
            self._restore_piece(piece)
        self.call(lambda learner: learner.state.finish_restore(counters))

    def _restore_piece(self, piece: Piece) -> None:
        if self._group.is_local:
            self.call(lambda learner: learner.state.restore_piece(piece))
        else:
            parcel = ray.put(pack(piece))
            self.call(lambda learner: learner.state.restore_piece(unpack(ray.get(parcel))))

    def _engine_stream(self) -> Iterator[Any]:
        sizes = self.call(lambda learner: learner.weights.engine_sizes())
        return self._stream(sizes, lambda learner, names: learner.weights.for_engine(names))

    def _stream(self, sizes: list[tuple[str, int]], read: Callable[[LMLearner, list[str]], Piece]) -> Iterator[Any]:
        """Pieces from a local learner; references to parcels from remote ones."""
        local = self._group.is_local
        for names in in_pieces(sizes, self._piece_mb):

            def fetch(learner: LMLearner, names: list[str] = names) -> Any:
                if learner.rank > 0 and not learner.config.sharded:
                    return None
                piece = read(learner, names)  # Sharded learners all take part in gathering it.
                return piece if local else ray.put(pack(piece)) if learner.rank == 0 else None

            yield self.call(fetch)

    def _here(self, piece: Any) -> Piece:
        return piece if self._group.is_local else unpack(ray.get(piece))
