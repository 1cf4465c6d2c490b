"""How weights travel between processes.

Ray's object store shares NumPy arrays without copying, but knows no bfloat16, so tensors are packed as bytes. With
LoRA, another process is sent the frozen weights once, and after each update only the adapters.
"""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import torch

from lmrl.models.rounding import add_product
from lmrl.types import WeightBucket

PackedBucket = dict[str, tuple[np.ndarray, torch.dtype, torch.Size]]
UNMERGED = "unmerged/"
"""Says that this transfer is to be completed with the frozen weights. It holds the seed of their rounding."""
NO_SEED = -1
FROZEN, LEFT, RIGHT, SCALE = "frozen/", "left/", "right/", "scale/"
"""Prefixes for a weight's name. The engine gets frozen + scale · left @ right. Other tensors pass as they are."""


def pack(bucket: WeightBucket) -> PackedBucket:
    return {
        name: (tensor.detach().cpu().reshape(-1).view(torch.uint8).numpy(), tensor.dtype, tensor.shape)
        for name, tensor in bucket.items()
    }


def unpack(packed: PackedBucket) -> WeightBucket:
    """Read-only views of the shared memory."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return {name: torch.from_numpy(data).view(dtype).view(shape) for name, (data, dtype, shape) in packed.items()}


class AdapterMerger:
    """The receiving end. It keeps the frozen weights in host memory, and merges on `device`, as the learner does."""

    def __init__(self, device: str) -> None:
        self._device = device
        self._frozen: WeightBucket = {}
        self.has_frozen_weights = False

    def merged(self, buckets: Iterable[WeightBucket]) -> Iterator[WeightBucket]:
        """The whole weights that a transfer stands for."""
        adapters: WeightBucket = {}
        for bucket in buckets:
            for name, tensor in bucket.items():
                if name.startswith(FROZEN):
                    self._frozen[name.removeprefix(FROZEN)] = tensor.to("cpu", copy=True)
                elif "/" in name:
                    adapters[name] = tensor.to(self._device, copy=True)
            whole = {name: tensor for name, tensor in bucket.items() if "/" not in name}
            if whole:
                yield whole
        if UNMERGED not in adapters:
            return
        self.has_frozen_weights = bool(self._frozen)
        sent_seed = int(adapters[UNMERGED].item())
        seed = None if sent_seed == NO_SEED else sent_seed
        for name, weight in self._frozen.items():
            if LEFT + name in adapters:
                left, right, scale = (adapters[prefix + name] for prefix in (LEFT, RIGHT, SCALE))
                weight = add_product(weight.to(self._device), left, right, scale.item(), name, seed)
            yield {name: weight}
