"""Proves lmrl on one GPU in eight minutes, with neither vLLM nor the hub: `python -m benchmarks.gpu`."""

from pathlib import Path
from typing import NamedTuple


class Part(NamedTuple):
    """One check or measurement, which runs in a process of its own."""

    function: str
    """It is called with a `Setup`. It prints its results, and returns what has failed."""
    seconds: int
    """Its share of the eight minutes. It also gets the time that earlier parts have left over."""


PARTS = {
    "gradients": Part("benchmarks.gpu.gradients:run", 50),
    "learning": Part("benchmarks.gpu.learning:run", 120),
    "trl": Part("benchmarks.gpu.beside_trl:run", 70),
    "size-lora": Part("benchmarks.gpu.size:run_with_lora", 90),
    "size-whole": Part("benchmarks.gpu.size:run_whole", 150),
}


class Setup(NamedTuple):
    """What a part is told."""

    folder: Path
    """A scratch folder that all parts share."""
    is_tiny: bool
    """Whether the sizes are those for a CPU."""
