"""The models that an environment keeps in memory for its rewards, which an engine must leave room for."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Protocol

from lmrl.types import ModelSource

ModelSizes = Sequence[tuple[str, int]]
"""For each reward model, its device setting and the numbers that it holds."""


class HeldModel(Protocol):
    """A model that an environment keeps in memory to compute its rewards."""

    source: ModelSource
    key: Hashable
    """Equal for those that share their weights."""
    device: str
    """A torch device, or "auto" for that of the runner."""

    def numbers_held(self, longest_text: int) -> int:
        """Its parameters and activations, where no text has more tokens than this."""

    def load(self, default_device: str | None = None) -> None:
        """Loads the weights, unless that has been done."""


def sizes_of(models: Iterable[HeldModel], longest_text: int) -> ModelSizes:
    """Measures the models. One that several environments share is counted once."""
    distinct = {model.key: model for model in models}
    return [(model.device, model.numbers_held(longest_text)) for model in distinct.values()]


def bytes_by_device(sizes: ModelSizes, runner_device: str) -> dict[str, float]:
    """Adds up the models' bytes on the "cpu", in float32, and on "cuda", in bfloat16."""
    held = {"cpu": 0.0, "cuda": 0.0}
    for device, numbers in sizes:
        kind = (runner_device if device == "auto" else device).partition(":")[0]
        held[kind] += numbers * (4 if kind == "cpu" else 2)
    return held
