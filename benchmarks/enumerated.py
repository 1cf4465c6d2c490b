"""When length weighting helps, on a policy whose groups can all be enumerated: python -m benchmarks.enumerated.

The policy tosses a coin between a short and a long route, says coin tosses until the route's last token, and with
that token is right or wrong. Every token has logits of its own, so ‖∇ log π‖² grows with the length, as OPO assumes,
unless the long route is only padded.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import stats

SHORT = 8
GROUP_SIZES, SPREADS = (2, 4, 8, 16, 32), (2, 4, 16)


@dataclass
class Routes:
    """Its arrays are over four kinds of response: short and wrong, short and right, long and wrong, long and right."""

    spread: int
    right: tuple[float, float]
    """How often the short and the long route are."""
    padded: bool = False
    """The long route's further tokens are certain, and so add nothing to the gradient."""

    def __post_init__(self) -> None:
        is_long, self.rewards = np.array([0, 0, 1, 1]), np.array([0.0, 1, 0, 1])
        chance = np.array(self.right)[is_long]
        self.probabilities = np.where(self.rewards, chance, 1 - chance) / 2
        self.lengths = SHORT * np.where(is_long, self.spread, 1.0)
        surprise = self.rewards - chance
        self.gradients = 2**0.5 * np.stack([is_long - 0.5, surprise * (1 - is_long), surprise * is_long], 1)
        self.noise = (np.full(4, SHORT) - 2 if self.padded else self.lengths - 2) / 2
        """The squared gradient of the tosses in between, which points anywhere."""

    def error(self, size: int, by_length: bool, held_out: bool, groups: int = 1) -> float:
        """Variance plus squared bias of the estimate, scaled so that its mean is as long as the true gradient."""
        counts = np.array([[*c, size - sum(c)] for c in itertools.product(range(size + 1), repeat=3) if sum(c) <= size])
        chances = stats.multinomial.pmf(counts, size, self.probabilities)
        weights = self.lengths if by_length else np.ones(4)
        total = (counts @ weights)[:, None] - held_out * weights
        paid = (counts @ (weights * self.rewards))[:, None] - held_out * weights * self.rewards
        advantages = self.rewards - paid / np.where(counts, total, 1)
        estimates = (counts * advantages) @ self.gradients / size
        mean, true = chances @ estimates, (self.probabilities * self.rewards) @ self.gradients
        second = chances @ ((estimates**2).sum(1) + (counts * advantages**2) @ self.noise / size**2)
        scale = np.linalg.norm(true) / np.linalg.norm(mean)
        return float(scale**2 * (second - mean @ mean) / groups + ((scale * mean - true) ** 2).sum())

    def opo_to_leave_one_out(self, size: int, groups: int = 1) -> float:
        return self.error(size, True, False, groups) / self.error(size, False, True, groups)


def main() -> None:
    print(f"| case | long ÷ short | {' | '.join(f'K = {size}' for size in GROUP_SIZES)} |")
    cases = {"one group": (False, 1), "256 groups": (False, 256), "one group, padded": (True, 1)}
    for (name, (padded, groups)), spread in itertools.product(cases.items(), SPREADS):
        policy = Routes(spread, (0.8, 0.2), padded)
        ratios = [f"{policy.opo_to_leave_one_out(size, groups):.2f}" for size in GROUP_SIZES]
        print(f"| {name} | {spread} | {' | '.join(ratios)} |")


if __name__ == "__main__":
    main()
