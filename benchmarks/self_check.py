"""How often the self-check fails right code in bfloat16: python -m benchmarks.self_check MODEL [SEEDS]."""

import sys
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from lmrl.learning.preparation import EXAMPLES
from lmrl.learning.weights import Weights
from lmrl.logprobs.scorer import Scorer
from lmrl.logprobs.self_check import GradientCheck
from lmrl.models.source import load_model


class WideProducts(TorchDispatchMode):
    """Multiplies in float32 and rounds the result, as bfloat16 hardware does. Other CPUs are slow without it."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (torch.ops.aten.mm.default, torch.ops.aten.bmm.default):
            return func(*(each.float() for each in args)).to(args[0].dtype)
        return func(*args, **kwargs or {})


def main(model: str, seeds: int = 40) -> None:
    scorer = Scorer(load_model(model, torch.float32))
    print(scorer.choose_paths() or "All paths pass in float32.")
    weights, paths = Weights(scorer, torch.device("cpu"), torch.bfloat16, 1, False), scorer.paths

    def passes(seed: int) -> bool:
        scorer.set_paths(**dict.fromkeys(paths, False))
        check = GradientCheck(scorer, weights.accumulators, weights.backward, seed)
        scorer.set_paths(**paths)
        return check.passes()

    needed = []
    for seed in range(seeds):
        with WideProducts():
            needed.append(next((n + 1 for n in range(EXAMPLES) if passes(seed * EXAMPLES + n)), None))
        print(f"Seed {seed}: passed on example {needed[-1]}.", flush=True)
    print(f"{seeds - needed.count(None)} of {seeds} seeds pass, {needed.count(1)} of them on their first example.")


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
