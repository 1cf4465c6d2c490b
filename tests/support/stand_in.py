"""A second device that computes on the CPU, with real numbers, and is as strict as CUDA about mixing devices.

A storage carries a tag, from which tensors answer `device`. It cannot stand in for FSDP, NCCL or vLLM.
"""

import contextlib

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

HOST, DEVICE = torch.device("cpu"), torch.device("cuda", 0)
FACTORIES = ["empty", "zeros", "ones", "full", "arange", "tensor", "as_tensor", "randn", "rand", "linspace"]
LIKES = ["empty_like", "zeros_like", "ones_like", "full_like"]
BASE = torch._C.TensorBase


def place_of(tensor):
    """None for a temporary of autograd's own, which on a GPU would be made where it is needed."""
    if BASE.is_meta.__get__(tensor):
        return torch.device("meta")
    return getattr(tensor.untyped_storage(), "place", HOST)


def tagged(tensor, place):
    if not tensor.is_meta:
        tensor.untyped_storage().place = place
    return tensor


def named(device):
    return device if device is None else {"cuda": DEVICE}.get(torch.device(device).type, torch.device(device))


class Strict(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        name, places = func.overloadpacket.__name__, {place_of(each) for each in tensors}
        if name == "copy_" and place_of(args[0]) is None:
            tagged(args[0], place_of(args[1]))
        if name in ("copy_", "set_", "lift_fresh"):
            return func(*args, **kwargs or {})
        indices = [id(each) for each in args[1]] if name in ("index", "index_put_") and args[0].is_cuda else []
        on_host = [each for each in tensors if each.dim() and place_of(each) == HOST and id(each) not in indices]
        if DEVICE in places and on_host:
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}.")
        result = func(*args, **kwargs or {})
        for each in tree_leaves(result):
            if isinstance(each, torch.Tensor):
                tagged(each, DEVICE if DEVICE in places else HOST if HOST in places else None)
        return result


def to(tensor, *arguments, copy=False, **keywords):
    if arguments and isinstance(arguments[0], torch.Tensor):
        arguments = arguments[0].device, arguments[0].dtype
    device, dtype, *_ = torch._C._nn._parse_to(*arguments, **keywords)
    place = named(device) or tensor.device
    if place.type == "meta":
        return BASE.to(tensor, "meta", dtype)
    if place == tensor.device:
        return BASE.to(tensor, dtype=dtype, copy=copy)
    return tagged(torch.empty(tensor.shape, dtype=dtype or tensor.dtype, device=HOST), place).copy_(tensor)


def factory(make, follows_first=False):
    def made(*arguments, device=None, **keywords):
        if arguments and isinstance(arguments[0], torch.Tensor) and not follows_first and arguments[0].dim():
            return to(arguments[0], device=device, dtype=keywords.get("dtype"))
        place = named(device) or (arguments[0].device if follows_first else None)
        options = {"device": HOST if place == DEVICE else place} if place else {}
        return tagged(make(*arguments, **options, **keywords), place or HOST)

    return made


def numpy(tensor, **keywords):
    if tensor.is_cuda:
        raise TypeError("can't convert cuda:0 device type tensor to numpy.")
    return BASE.numpy(tensor, **keywords)


@contextlib.contextmanager
def second_device():
    """In this block, "cuda" is the stand-in. Yields the tensors that have been pinned."""
    pinned = []
    members = {
        "device": property(lambda tensor: place_of(tensor) or HOST),
        "is_cuda": property(lambda tensor: place_of(tensor) == DEVICE),
        "is_cpu": property(lambda tensor: place_of(tensor) == HOST),
        "to": to,
        "cpu": lambda tensor: to(tensor, HOST),
        "numpy": numpy,
        "pin_memory": lambda tensor: pinned.append(tensor) or tensor,
    }
    with pytest.MonkeyPatch.context() as patch, Strict():
        for name, member in members.items():
            patch.setattr(torch.Tensor, name, member)
        for name in FACTORIES + LIKES:
            patch.setattr(torch, name, factory(getattr(torch, name), name in LIKES))
        patch.setattr("ray.rllib.core.learner.torch.torch_learner.get_device", lambda *_: DEVICE)
        patch.setattr("torch.backends.cuda.is_built", lambda: False)  # The stand-in has none of CUDA's own kernels.
        patch.setattr("torch.cuda.is_bf16_supported", lambda **_: True)
        patch.setattr("torch.autocast", lambda *_, **__: contextlib.nullcontext())
        patch.setattr("torch.amp.autocast", lambda *_, **__: contextlib.nullcontext())
        patch.setattr("torch.utils.checkpoint.get_device_states", lambda *_: ([], []))
        yield pinned
