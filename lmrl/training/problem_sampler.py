"""Chooses which training problems come next."""

import copy
import inspect
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lmrl import plugins
from lmrl.config.base import LMConfig
from lmrl.config.tasks import TRAIN
from lmrl.env_api.router import take_turns
from lmrl.env_api.text_env import epoch_order
from lmrl.errors import UserError, excerpt
from lmrl.errors.messages import logger
from lmrl.types import Choice, Group, Request, Skipped


class ProblemSampler:
    """Chooses problems from a finite set, for a curriculum. By default, it goes through shuffled epochs.

    It lives in the algorithm's process. Its attributes go into every checkpoint, so that a run resumes exactly.

    Example:
        class Unsolved(lmrl.ProblemSampler):
            def __init__(self, size):
                super().__init__(size)
                self.weights = np.ones(size)

            def choose(self, count, rng):
                return rng.choice(self.size, count, p=self.weights / self.weights.sum())

            def observe(self, index, rewards):
                self.weights[index] = 1.1 - rewards.mean()

        config.training(problem_sampler=Unsolved)
    """

    size: int
    """The number of problems. With `lmrl/Mix-v0`, each part has a sampler of its own."""
    config: Any = None
    """The algorithm's config."""
    _drawn = 0

    def __init__(self, size: int | None = None) -> None:
        self.size = size or self.size

    def choose(self, count: int, rng: np.random.Generator) -> Sequence[int] | np.ndarray:
        """Returns the indices of `count` problems. It is called again in an iteration if groups must be replaced.

        Args:
            count: How many are needed.
            rng: The only source of randomness that it may use.
        """
        places = [divmod(self._drawn + number, self.size) for number in range(count)]
        self._drawn += count
        seed = self.config.seed if self.config else 0
        return [int(epoch_order(self.size, seed, epoch)[offset]) for epoch, offset in places]

    def observe(self, index: int, rewards: np.ndarray) -> None:
        """Is told the rewards of each sampled group, in the order chosen. That includes groups that are replaced."""

    def get_state(self) -> dict[str, Any]:
        """What goes into a checkpoint: by default, all attributes."""
        return {name: value for name, value in vars(self).items() if name not in ("config", "size")}

    def set_state(self, state: dict[str, Any]) -> None:
        """Takes what `get_state` returned."""
        vars(self).update(state)


class ProblemSet(NamedTuple):
    """A finite set of training problems."""

    part: tuple[str, ...]
    """In a mix, the names that lead to the part which has it."""
    share: float
    """Its share of each batch."""
    size: int


def find_sampler_class(config: LMConfig, sets: Sequence[ProblemSet]) -> type[ProblemSampler] | None:
    """Returns the class that the config names. Raises if it is no sampler, or has no set to choose from."""
    given = config.problem_sampler
    if given is None:
        return None
    found = given
    if isinstance(given, str) and ":" in given:
        found = plugins.import_object(given)
    if not (isinstance(found, type) and issubclass(found, ProblemSampler)):
        raise UserError(f"training.problem_sampler must be a subclass of lmrl.ProblemSampler, not {excerpt(given)}.")
    if not sets:
        raise UserError(
            "training.problem_sampler chooses from a finite set, but the environment generates its problems. Use one "
            "that defines `problems`, or set training.problem_sampler=null."
        )
    return found


class ProblemOrder:
    """Makes the requests for training problems. Without a sampler, the environment picks each by its position."""

    def __init__(self, config: LMConfig, sets: Sequence[ProblemSet]) -> None:
        self._config = config
        self.position = 0
        """The training problems drawn so far. With the seed, this decides all later problems and samples."""
        self._sampler_class = find_sampler_class(config, sets)
        self._make_samplers(sets)

    def _make_samplers(self, sets: Sequence[ProblemSet]) -> None:
        self._sets = list(sets)
        self.samplers: dict[tuple[str, ...], ProblemSampler] = {}
        """One for each set, by its part."""
        kind = self._sampler_class
        if kind is None:
            return
        for each in sets:
            sampler = kind.__new__(kind)
            # These are set first, so that a constructor can read them.
            sampler.size = each.size
            sampler.config = self._config
            if inspect.signature(kind).parameters:
                kind.__init__(sampler, each.size)
            else:
                kind.__init__(sampler)
            self.samplers[each.part] = sampler

    def make_requests(self, first_position: int, count: int) -> list[Request]:
        """Returns the requests for so many positions. The sets take turns by their shares, as a mix's parts do."""
        positions = range(first_position, first_position + count)
        if not self.samplers:
            return [Request(TRAIN, position) for position in positions]
        rng = np.random.default_rng([self._config.seed, first_position])
        shares = [each.share for each in self._sets]
        parts = [self._sets[take_turns(shares, position)[0]].part for position in positions]
        chosen = {part: iter(_choose(self.samplers[part], times, rng)) for part, times in Counter(parts).items()}
        return [
            Request(TRAIN, position, Choice(next(chosen[part]), part))
            for position, part in zip(positions, parts, strict=True)
        ]

    def observe(self, outcomes: Iterable[Group | Skipped]) -> None:
        """Tells the samplers the rewards of the groups that they have chosen."""
        for outcome in sorted(outcomes, key=lambda outcome: outcome.request.position):
            choice = outcome.request.choice
            if choice and isinstance(outcome, Group):
                rewards = np.array([episode.reward for episode in outcome.episodes])
                self.samplers[choice.part].observe(choice.number, rewards)

    def get_state(self) -> dict[str, Any]:
        saved = [
            {"part": list(part), "size": sampler.size, "state": copy.deepcopy(sampler.get_state())}
            for part, sampler in self.samplers.items()
        ]
        return {"position": self.position, "problem_sampler": saved}

    def set_state(self, state: dict[str, Any]) -> None:
        self.position = state["position"]
        saved = {(tuple(each["part"]), each["size"]): each["state"] for each in state["problem_sampler"] or ()}
        total = sum(each.size for each in self._sets)
        if len(self.samplers) > 1 and ((), total) in saved:  # The run began with one sampler for all parts.
            self._make_samplers([ProblemSet((), 1.0, total)])
        for part, sampler in self.samplers.items():
            if (part, sampler.size) in saved:
                sampler.set_state(copy.deepcopy(saved[part, sampler.size]))
            else:
                logger.warning(
                    "The checkpoint has no problem sampler's state for these problems, so it is not restored."
                )


def _choose(sampler: ProblemSampler, count: int, rng: np.random.Generator) -> list[int]:
    chosen = sampler.choose(count, rng)
    indices = np.asarray(chosen)
    is_valid = indices.shape == (count,) and indices.dtype.kind in "iu"
    if not is_valid or indices.min() < 0 or indices.max() >= sampler.size:
        raise UserError(
            f"{type(sampler).__name__}.choose must return {count} whole numbers from 0 to {sampler.size - 1}, not "
            f"{excerpt(chosen)}."
        )
    return indices.tolist()
