"""Compares two learning rates with Ray Tune, by the accuracy on held-out sums."""

from pathlib import Path

from ray import tune

import lmrl
from lmrl.learners import OPO, OPOConfig

if __name__ == "__main__":
    lmrl.init()  # Without this, the Tuner would start Ray with Ray's own defaults.
    config = (
        OPOConfig()
        .environment("lmrl/Arithmetic-v0")
        .language_model("HuggingFaceTB/SmolLM2-135M-Instruct")
        .env_runners(group_size=4, max_response_tokens=24)
        .training(lr=tune.grid_search([1e-6, 1e-5]), prompts_per_batch=4)
        .evaluation(evaluation_interval=3, sets={"held_out": {"env_config": {"split": "test"}, "problems": 16}})
    )
    run_config = tune.RunConfig(
        storage_path=str(Path("runs").absolute()),
        stop={"training_iteration": 3},
        checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
        verbose=0,
    )
    for result in tune.Tuner(OPO, param_space=config, run_config=run_config).fit():
        metrics = result.metrics
        print(
            f"lr {metrics['lr']:g}: accuracy {metrics['eval/held_out/pass@1']:.0%}, reward {metrics['reward_mean']:.2f}"
        )
