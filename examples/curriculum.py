"""Trains with a curriculum: a problem is drawn more often if it is sometimes solved and sometimes not."""

import numpy as np

import lmrl
from lmrl.learners import OPOConfig


class ByPassRate(lmrl.ProblemSampler):
    """Its attributes go into every checkpoint, so a resumed run goes on with the same curriculum."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.pass_rates = np.full(size, 0.5)

    def choose(self, count: int, rng: np.random.Generator) -> np.ndarray:
        weights = self.pass_rates * (1 - self.pass_rates) + 0.01  # So that no problem is given up for good.
        return rng.choice(self.size, count, replace=count > self.size, p=weights / weights.sum())

    def observe(self, index: int, rewards: np.ndarray) -> None:
        self.pass_rates[index] = (self.pass_rates[index] + rewards.mean()) / 2


if __name__ == "__main__":
    config = (
        OPOConfig()
        .environment("lmrl/Arithmetic-v0")
        .language_model("HuggingFaceTB/SmolLM2-135M-Instruct")
        .env_runners(group_size=4, max_response_tokens=24)
        .training(lr=5e-6, prompts_per_batch=4, problem_sampler=ByPassRate)
    )
    algorithm = config.build_algo()
    for _ in range(4):
        result = algorithm.train()
        print(f"reward {result['reward_mean']:.2f}, zero advantages {result['zero_advantage_share']:.0%}")
    algorithm.stop()
