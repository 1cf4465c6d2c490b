"""PyTorch's tools for running a model without its numbers. Most of them are not yet in its public API."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.distributed._tools.mem_tracker import MemTracker
from torch.distributed.tensor import DTensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry


class Faked:
    """Gives a model on the meta device fake CPU tensors, which have shapes and no numbers."""

    def __init__(self, model: torch.nn.Module) -> None:
        self._mode = FakeTensorMode(allow_non_fake_inputs=True)
        fakes: dict[torch.Tensor, Any] = {}  # Tied weights stay tied.
        for module in model.modules():
            for name, tensor in [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]:
                with self._mode:
                    fake = torch.empty(tensor.shape, dtype=tensor.dtype)
                    if isinstance(tensor, torch.nn.Parameter):
                        fake = torch.nn.Parameter(fake, tensor.requires_grad)
                setattr(module, name, fakes.setdefault(tensor, fake))

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """In this block, new tensors are fake too."""
        with self._mode, _StandIns():
            yield


@contextlib.contextmanager
def first_of(processes: int) -> Iterator[None]:
    """In this block, this process is the first of a group whose other members do not exist."""
    if processes == 1:
        yield
        return
    from torch.testing._internal.distributed.fake_pg import FakeStore

    dist.init_process_group("fake", rank=0, world_size=processes, store=FakeStore())
    try:
        yield
    finally:
        dist.destroy_process_group()


class _StandIns(TorchFunctionMode):
    """The size of what `unique` returns depends on the numbers. It is largest if they all differ."""

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.Tensor.unique and kwargs and kwargs.get("return_inverse"):
            return args[0].clone(), args[0].clone()
        return func(*args, **kwargs or {})


class MemoryTracker(MemTracker):
    """Counts the bytes of all tensors that it is shown, or that are made while it is active."""

    def __enter__(self) -> "MemoryTracker":
        super().__enter__()
        self._mod_tracker.__exit__()  # Its figures for each module allow no second forward pass, and are not needed.
        return self

    def bytes(self, kind: str = "current") -> int:
        """`kind` is "current" or "peak"."""
        return sum(of_device["Total"] for of_device in self.get_tracker_snapshot(kind).values())


class WorkCounter(TorchDispatchMode):
    """Counts the FLOPs of matrix products, and the bytes that other operations move. Attention is left out."""

    flops = 0
    moved_bytes = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if DTensor in types:
            return NotImplemented  # It comes again, with this learner's part.
        result = func(*args, **kwargs or {})
        if func.namespace != "aten" or func.is_view or any(word in func.name() for word in _NO_TRAFFIC):
            return result
        formula = flop_registry.get(func.overloadpacket)
        if formula:
            self.flops += formula(*args, **kwargs or {}, out_val=result)
        else:
            tensors = (each for each in tree_leaves((args, result)) if isinstance(each, torch.Tensor))
            self.moved_bytes += sum(each.numel() * each.element_size() for each in tensors)
        return result


_NO_TRAFFIC = ("attention", "empty", "view", "detach")
