"""Calls on all learners of RLlib's `LearnerGroup`, and moves their tensors a piece at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import ray
from ray.exceptions import RayActorError, RayTaskError

from lmrl.errors import RunError, UserError, first_line
from lmrl.learning.learner import LMLearner
from lmrl.learning.weights import in_pieces
from lmrl.sampling.engine import Piece
from lmrl.sampling.groups import Group
from lmrl.sampling.transport import pack, unpack

T = TypeVar("T")


def unwrapped(error: BaseException) -> BaseException:
    """lmrl's own errors without Ray's traceback around them."""
    cause = error
    while isinstance(cause, RayTaskError):
        cause = cause.cause
    return cause if isinstance(cause, UserError | RunError) else error


class LearnerPool:
    def __init__(self, learner_group: Any) -> None:
        self._group = learner_group
        self._piece_mb = learner_group.config.weight_piece_mb

    def call(self, function: Callable[[LMLearner], T]) -> T:
        """Runs on every learner, and returns the first one's result."""
        results = list(self._group.foreach_learner(function, healthy_only=False))
        errors = [result.get() for result in results if not result.ok]
        for error in errors:
            if isinstance(error, RayActorError):
                raise RunError(f"A learner died: {first_line(error)}") from error
        if errors:
            raise unwrapped(errors[0])
        return min(results, key=lambda result: result.actor_id or 0).get()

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
