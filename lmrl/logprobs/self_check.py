"""The trial run at start-up, in which each fast path must give the plain path's numbers."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from lmrl.logprobs.chunked_head import Distribution
from lmrl.logprobs.packing import Item

_FAILURES = (TypeError, ValueError, RuntimeError, AttributeError, KeyError, IndexError, AssertionError)


@contextlib.contextmanager
def visiting(model: Any, layers: list[torch.nn.Module], device: torch.device) -> Iterator[None]:
    """Brings one layer at a time to the device: a model that is to be sharded does not fit there whole."""
    home, inside = model.device, {module for layer in layers for module in layer.modules()}

    def move(modules: Any, target: torch.device) -> None:
        for module in modules:
            for tensor in [*module.parameters(recurse=False), *module.buffers(recurse=False)]:
                tensor.data = tensor.data.to(target)

    outside = [module for module in model.modules() if module not in inside]
    with contextlib.ExitStack() as stack:
        stack.callback(move, list(model.modules()), home)
        move(outside, device)
        for layer in layers:
            stack.enter_context(layer.register_forward_pre_hook(lambda layer, _: move(layer.modules(), device)))
            stack.enter_context(layer.register_forward_hook(lambda layer, *_: move(layer.modules(), home)))
        yield


def comparison(scorer: Any, device: torch.device) -> Callable[[], bool]:
    """A function that tells whether the scorer still gives the numbers that it gives now."""
    ids = np.random.default_rng(0).integers(scorer.model.get_input_embeddings().num_embeddings, size=(5, 5))
    items = [Item(0, 0, ids[0], ids[1]), Item(1, 0, ids[0], ids[2, :3]), Item(2, 1, ids[3, :3], ids[4])]

    @torch.no_grad()
    def run(halved: bool) -> torch.Tensor:
        with torch.autocast(device.type, torch.bfloat16, enabled=halved):
            return scorer(items, Distribution()).logprobs

    try:
        halved, expected = False, run(False)
    except _FAILURES:  # Some kernels take no float32.
        halved, expected = True, run(True)

    def reproduces() -> bool:
        tolerance = 2e-2 if halved else 1e-4
        try:
            return torch.allclose(run(halved), expected, rtol=tolerance, atol=tolerance)
        except _FAILURES:
            return False

    return reproduces
