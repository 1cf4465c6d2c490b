"""Trains with a baseline of your own: each response is compared with the median reward of its group."""

from torch import Tensor

import lmrl
from lmrl.learners import OPOConfig


class MedianLearner(lmrl.LMLearner):
    """Sampling, micro-batches, checkpoints and everything else are inherited."""

    def advantages(self, rewards: Tensor, lengths: Tensor) -> Tensor:
        """Both arguments and the result have the shape [prompts, group]."""
        return rewards - rewards.quantile(0.5, dim=1, keepdim=True)


if __name__ == "__main__":
    config = (
        OPOConfig()
        .environment("lmrl/Arithmetic-v0")
        .language_model("HuggingFaceTB/SmolLM2-135M-Instruct")
        .env_runners(group_size=4, max_response_tokens=24)
        .training(lr=5e-6, prompts_per_batch=4)
        .learners(learner_class=MedianLearner)
    )
    algorithm = config.build_algo()
    for _ in range(4):
        result = algorithm.train()
        print(f"reward {result['reward_mean']:.2f}, zero advantages {result['zero_advantage_share']:.0%}")
    algorithm.stop()
