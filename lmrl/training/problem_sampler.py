"""Chooses which training problems come next."""

import copy
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from lmrl import plugins
from lmrl.config.base import LMConfig
from lmrl.config.tasks import TRAIN
from lmrl.env_api.text_env import epoch_order
from lmrl.errors import UserError, excerpt
from lmrl.types import ChosenPosition, Group, Request, Skipped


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
    """The number of problems. With `lmrl/Mix-v0`, all parts form one set, and unequal weights are refused."""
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


def sampler_class(config: LMConfig, size: int | None) -> type[ProblemSampler] | None:
    """The class that the config names. Raises if it cannot be used for so many problems."""
    given = config.problem_sampler
    if given is None:
        return None
    found = plugins.import_object(given) if isinstance(given, str) and ":" in given else given
    if not (isinstance(found, type) and issubclass(found, ProblemSampler)):
        raise UserError(f"training.problem_sampler must be a subclass of lmrl.ProblemSampler, not {excerpt(given)}.")
    if size is None:
        raise UserError(
            "training.problem_sampler chooses from a finite set, but the environment generates its problems. Use one "
            "that defines `problems`, or set training.problem_sampler=null."
        )
    return found


class ProblemOrder:
    """Makes the requests for training problems. Without a sampler, the environment picks each by its position."""

    def __init__(self, config: LMConfig, notify: Callable[[str], None]) -> None:
        self._seed, self._notify = config.seed, notify
        self.sampler: ProblemSampler | None = None
        size = config.run_context.findings.set_sizes.get(TRAIN)
        if (kind := sampler_class(config, size)) and size:
            self.sampler = sampler = kind.__new__(kind)
            sampler.size, sampler.config = size, config  # So that its constructor can read both.
            kind.__init__(sampler, *([size] if inspect.signature(kind).parameters else []))

    def requests(self, position: int, count: int) -> list[Request]:
        if not self.sampler:
            return [Request(TRAIN, position + number) for number in range(count)]
        chosen = self.sampler.choose(count, np.random.default_rng([self._seed, position]))
        indices = np.asarray(chosen)
        is_valid = indices.shape == (count,) and indices.dtype.kind in "iu"
        if not is_valid or indices.min() < 0 or indices.max() >= self.sampler.size:
            raise UserError(
                f"{type(self.sampler).__name__}.choose must return {count} whole numbers from 0 to "
                f"{self.sampler.size - 1}, not {excerpt(chosen)}."
            )
        positions = [ChosenPosition(position + number) for number in range(count)]
        for place, index in zip(positions, indices.tolist(), strict=True):
            place.index = index
        return [Request(TRAIN, place) for place in positions]

    def observe(self, outcomes: Iterable[Group | Skipped]) -> None:
        for outcome in sorted(outcomes, key=lambda outcome: outcome.request.position):
            position = outcome.request.position
            if self.sampler and isinstance(outcome, Group) and isinstance(position, ChosenPosition):
                self.sampler.observe(position.index, np.array([episode.reward for episode in outcome.episodes]))

    def get_state(self) -> dict[str, Any] | None:
        return {"size": self.sampler.size, "state": copy.deepcopy(self.sampler.get_state())} if self.sampler else None

    def set_state(self, saved: dict[str, Any] | None) -> None:
        if self.sampler and saved and saved["size"] == self.sampler.size:
            self.sampler.set_state(copy.deepcopy(saved["state"]))
        elif self.sampler:
            self._notify("The checkpoint has no problem sampler's state for these problems, so that is not restored.")
