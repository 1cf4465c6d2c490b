"""A Gymnasium space for any text."""

import sys

from gymnasium import spaces


class UnicodeText(spaces.Text):
    """Every string, the empty one too. Gymnasium's own `Text` holds only non-empty ASCII letters and digits."""

    def __init__(self, seed: int | None = None) -> None:
        super().__init__(max_length=sys.maxsize, min_length=0, seed=seed)

    def contains(self, x: object) -> bool:
        return isinstance(x, str)

    def sample(self, mask: tuple | None = None, probability: tuple | None = None) -> str:
        if mask is None and probability is None:
            mask = (int(self.np_random.integers(32)), None)
        return super().sample(mask, probability)

    @property
    def is_np_flattenable(self) -> bool:
        return False

    def __repr__(self) -> str:
        return "UnicodeText()"
