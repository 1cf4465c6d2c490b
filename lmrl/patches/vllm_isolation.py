"""Undoes what starting vLLM changes in this process, which a learner may share."""

import contextlib
import functools
import os
import random
import sys
from collections.abc import Iterator

import numpy as np
import torch
import transformers
from transformers import PreTrainedModel


@contextlib.contextmanager
def process_state_kept(on_cpu: bool = True) -> Iterator[None]:
    """Starting vLLM reseeds the global generators, sets LD_PRELOAD and replaces `torch.set_num_threads`.

    It also registers config classes of its own with transformers, which transformers' models then refuse.
    """
    registered = transformers.CONFIG_MAPPING._extra_content
    before = dict(registered)
    generators = random.getstate(), np.random.get_state(), torch.get_rng_state()
    set_threads = torch.set_num_threads
    threads = torch.get_num_threads()
    variables = {name: os.environ.get(name) for name in ("LD_PRELOAD", "GLOO_SOCKET_IFNAME", "OMP_NUM_THREADS")}
    if on_cpu:  # For workers on GPUs, vLLM divides the cores itself unless this is set.
        os.environ["OMP_NUM_THREADS"] = str(threads)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    try:
        yield
    finally:
        registered.clear()
        registered.update(before)
        random.setstate(generators[0])
        np.random.set_state(generators[1])
        torch.set_rng_state(generators[2])
        torch.set_num_threads = set_threads
        torch.set_num_threads(threads)
        for name, value in variables.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value


@contextlib.contextmanager
def threads_of_first_engine() -> Iterator[None]:
    """On a CPU, an engine that is built with fewer threads than the process's first computes wrong numbers.

    So vLLM always runs with the first engine's number of threads, whatever the process has been set to since.
    """
    present = torch.get_num_threads()
    first = _first_thread_count()
    if present == first:
        yield
        return
    torch.set_num_threads(first)
    try:
        yield
    finally:
        torch.set_num_threads(present)


@functools.cache
def _first_thread_count() -> int:
    return torch.get_num_threads()


@contextlib.contextmanager
def model_classes_kept(structure: PreTrainedModel) -> Iterator[dict[type, type]]:
    """For an architecture that it runs through transformers, vLLM changes transformers' own class in place.

    After the block each such class is as it was, and the dict maps it to a subclass with vLLM's changes.
    """
    classes = {type(module) for module in structure.modules() if isinstance(module, transformers.PreTrainedModel)}
    before = {cls: (cls.__bases__, dict(vars(cls))) for cls in classes}
    subclasses: dict[type, type] = {}
    try:
        yield subclasses
    finally:
        for cls, (bases, members) in before.items():
            added = [base for base in cls.__bases__ if base not in bases]
            if added:
                changed = {name: value for name, value in vars(cls).items() if members.get(name, cls) is not value}
                cls.__bases__ = bases
                for name in changed:
                    if name in members:
                        setattr(cls, name, members[name])
                    else:
                        delattr(cls, name)
                subclasses[cls] = type(cls.__name__, (cls, *added), changed | {"__module__": cls.__module__})


def reclass(subclasses: dict[type, type], model: torch.nn.Module) -> None:
    """Gives the modules of vLLM's model the subclasses that `model_classes_kept` made."""
    for module in model.modules():
        if type(module) in subclasses:
            module.__class__ = subclasses[type(module)]
