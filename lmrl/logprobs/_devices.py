"""The kind of device for which block sizes and kernels are chosen. A trace on the CPU can ask for a GPU's choices."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import torch

_pretended: ContextVar[str | None] = ContextVar("pretended_device", default=None)


def device_kind(device: torch.device) -> str:
    return _pretended.get() or device.type


@contextlib.contextmanager
def choosing_as_on(kind: str) -> Iterator[None]:
    token = _pretended.set(kind)
    try:
        yield
    finally:
        _pretended.reset(token)
