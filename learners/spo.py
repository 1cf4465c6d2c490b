"""SPO: one response for each prompt, with the problem's own past as its baseline (arXiv 2509.13232)."""

from typing import Any

import numpy as np
from torch import Tensor

from lmrl import Batch, LMAlgorithm, LMConfig, LMLearner, ProblemSampler, UserError
from lmrl.config.settings import CLASS, FRACTION, NULL, POSITIVE, TEXT, setting, whole

_PRIOR = (0.5, 0.5)
"""A problem's discounted successes and failures before its first visit."""


class SPOLearner(LMLearner):
    """Subtracts the pass rate of a problem's earlier visits, and standardises the result over the batch."""

    counts: dict[str, tuple[float, float]] = {}

    def batch_advantages(self, batch: Batch) -> Tensor:
        if batch.rewards.min() < 0 or batch.rewards.max() > 1:
            raise UserError("SPO estimates a pass rate, so it needs rewards from 0 to 1.")
        before = batch.rewards.new_tensor([self.counts.get(problem, _PRIOR) for problem in batch.problem_ids])
        advantages = batch.rewards - before[:, :1] / before.sum(1, keepdim=True)
        self.counts = dict(self.counts)
        discount = self.config.value_discount
        for problem, reward in zip(batch.problem_ids, batch.rewards.mean(1).tolist(), strict=True):
            successes, failures = self.counts.get(problem, _PRIOR)
            self.counts[problem] = discount * successes + reward, discount * failures + 1 - reward
        return (advantages - advantages.mean()).round(decimals=12) / (advantages.std().nan_to_num() + 1e-6)

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return super().get_state() | {"counts": self.counts}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.counts = state["counts"]


class SPOSampler(ProblemSampler):
    """Prefers the problems whose outcome is least certain, by the same estimate of their pass rate."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.counts = np.tile(_PRIOR, (size, 1))

    def choose(self, count: int, rng: np.random.Generator) -> np.ndarray:
        weights = np.sqrt(self.counts.prod(1)) / self.counts.sum(1) + self.config.sampling_floor
        return rng.choice(self.size, count, replace=count > self.size, p=weights / weights.sum())

    def observe(self, index: int, rewards: np.ndarray) -> None:
        passed = rewards.mean().clip(0, 1)
        self.counts[index] = self.config.value_discount * self.counts[index] + [passed, 1 - passed]


class SPOConfig(LMConfig):
    """The config of SPO, which adds `training.value_discount` and `training.sampling_floor`."""

    default_learner = SPOLearner
    min_group_size = 1

    group_size: int = setting("env_runners", 1, whole(1))
    problem_sampler: str | type | None = setting("training", SPOSampler, TEXT | CLASS | NULL)
    value_discount: float = setting("training", 0.92, FRACTION)
    """At each visit, a problem's earlier outcomes are multiplied by this."""
    sampling_floor: float = setting("training", 0.05, POSITIVE)
    """A problem with the pass rate v is drawn in proportion to √(v(1 − v)) plus this."""


class SPO(LMAlgorithm):
    """The algorithm to give to Tune for SPO."""

    config_class = SPOConfig
