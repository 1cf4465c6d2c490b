"""Trains with reward functions that were written for TRL's GRPOTrainer. They need no change."""

from lmrl.learners import OPOConfig

CAPITALS = {"France": "Paris", "Japan": "Tokyo", "Peru": "Lima", "Kenya": "Nairobi", "Norway": "Oslo", "Cuba": "Havana"}


def names_the_capital(completions: list[str], capital: list[str], **kwargs: object) -> list[float]:
    """Each column of the data, such as `capital`, arrives as a list with an entry for each completion."""
    return [float(city in completion) for completion, city in zip(completions, capital, strict=True)]


def is_short(completion_ids: list[list[int]], **kwargs: object) -> list[float]:
    return [-len(ids) / 16 for ids in completion_ids]


if __name__ == "__main__":
    data = [{"prompt": f"What is the capital of {country}?", "capital": city} for country, city in CAPITALS.items()]
    env_config = {"data": data, "reward": [names_the_capital, is_short], "reward_weights": [1.0, 0.5]}
    config = (
        OPOConfig()
        .environment("lmrl/Dataset-v0", env_config=env_config)
        .language_model("HuggingFaceTB/SmolLM2-135M-Instruct")
        .env_runners(group_size=4, max_response_tokens=16)
        .training(lr=1e-5, prompts_per_batch=4)
    )
    algorithm = config.build_algo()
    for _ in range(4):
        result = algorithm.train()
        print(f"reward {result['reward_mean']:.2f}, names the capital {result['env/reward/names_the_capital']:.0%}")
    algorithm.stop()
