"""Tensors through Ray's object store, which shares NumPy arrays without copying but knows no bfloat16."""

import warnings

import numpy as np
import torch

from lmrl.types import WeightBucket

PackedBucket = dict[str, tuple[np.ndarray, torch.dtype, torch.Size]]


def pack(bucket: WeightBucket) -> PackedBucket:
    return {
        name: (tensor.detach().cpu().reshape(-1).view(torch.uint8).numpy(), tensor.dtype, tensor.shape)
        for name, tensor in bucket.items()
    }


def unpack(packed: PackedBucket) -> WeightBucket:
    """Read-only views of the shared memory."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return {name: torch.from_numpy(data).view(dtype).view(shape) for name, (data, dtype, shape) in packed.items()}
