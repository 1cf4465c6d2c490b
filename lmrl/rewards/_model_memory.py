"""How much memory the reward models of a runner take, and on which kind of device."""

from collections.abc import Iterable

from lmrl.rewards.runner import RewardRunner

Sizes = list[tuple[str, int]]
"""For each model, its device setting and the numbers that it holds."""


def sizes_of(reward_runners: Iterable[RewardRunner], longest_text: int) -> Sizes:
    """A model that several environments share is counted once."""
    models = {model.key: model for each in reward_runners for model in each.reward_models}
    return [(model.device, model.numbers_held(longest_text)) for model in models.values()]


def bytes_by_device(sizes: Sizes, runner_device: str) -> dict[str, float]:
    """For "cpu", in float32, and for "cuda", in bfloat16."""
    held = {"cpu": 0.0, "cuda": 0.0}
    for device, numbers in sizes:
        kind = (runner_device if device == "auto" else device).partition(":")[0]
        held[kind] += numbers * (4 if kind == "cpu" else 2)
    return held
