"""Measures how much of what a run has learned would be rounded away by an export in a lower precision."""

import contextlib
import os
from pathlib import Path

import safetensors
import torch
import transformers

from lmrl.types import ModelSource

_TENSORS_CHECKED = 8
_ENOUGH = 0.8


def rounding_warning(model: torch.nn.Module, origin: ModelSource, precision: str) -> str | None:
    """`model` is the trained one, in float32. There is no warning if the initial weights are not on this machine."""
    dtype, kept, whole = getattr(torch, precision), 0.0, 0.0
    for trained, initial in _some_matrices(dict(model.named_parameters()), origin):
        change = trained - initial
        kept += float(((trained.to(dtype).float() - initial.to(dtype).float()) * change).sum())
        whole += float(change.square().sum())
    if kept >= _ENOUGH * whole:
        return None
    return (
        f"Warning: rounding to {precision} keeps only {kept / whole:.0%} of the change that training made to the "
        f"weights. Unless the run itself computed in {precision}, this export will have lost some of what was learned. "
        "Export in float32, or evaluate the export."
    )


def _some_matrices(trained: dict[str, torch.nn.Parameter], origin: ModelSource) -> list[tuple[torch.Tensor, ...]]:
    """A few weights of the trained model, each with its initial value."""
    with contextlib.suppress(OSError, ValueError, safetensors.SafetensorError):
        folder = Path(origin.path)
        if not os.path.exists(folder):
            config = transformers.utils.cached_file(
                origin.path, "config.json", revision=origin.revision, local_files_only=True
            )
            folder = Path(config).parent
        for path in sorted(folder.glob("model*.safetensors"))[:1]:
            with safetensors.safe_open(path, "pt") as file:
                stored = {name: file.get_slice(name).get_shape() for name in list(file.keys())}
                matrices = {name: list(each.shape) for name, each in trained.items() if each.dim() == 2}
                names = [name for name, shape in matrices.items() if stored.get(name) == shape and "embed" not in name]
                chosen = names[:: max(1, len(names) // _TENSORS_CHECKED)]
                return [(trained[name].detach(), file.get_tensor(name).float()) for name in chosen]
    return []
