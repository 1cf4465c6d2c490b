"""Calls to glibc's allocator and to the kernel, for training on a CPU. They change no number that is computed.

The patch `keep_freed_memory` replaces glibc's policy of returning freed memory at once. `release_engine_memory` stands
in for vLLM's sleep mode, which a CPU lacks. On other systems, these functions do nothing.
"""

import contextlib
import ctypes
import functools
import math
import mmap
import os
import platform
import warnings

import psutil
import torch

from lmrl.errors import first_line

_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4
_MADV_DONTNEED = 4
_MADV_HUGEPAGE = 14
_MADV_NOHUGEPAGE = 15


def release_pages(tensor: torch.Tensor, refills_sparsely: bool = False) -> None:
    """For a CPU tensor whose storage holds nothing that is still needed."""
    storage = tensor.untyped_storage()
    start = math.ceil(storage.data_ptr() / mmap.PAGESIZE) * mmap.PAGESIZE
    size = (storage.data_ptr() + storage.nbytes() - start) // mmap.PAGESIZE * mmap.PAGESIZE
    if size > 0 and tensor.is_cpu and platform.system() == "Linux":
        pages = ctypes.c_void_p(start), ctypes.c_size_t(size)
        if refills_sparsely:  # With huge pages, scattered writes would bring all of it back.
            ctypes.CDLL(None).madvise(*pages, _MADV_NOHUGEPAGE)
        ctypes.CDLL(None).madvise(*pages, _MADV_DONTNEED)


def release_free_memory() -> None:
    """What `prepare_process` has the allocator keep."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


@functools.cache
def keep_freed_memory() -> None:
    """By default glibc hands freed activations back to the kernel, and each step faults them in again page by page."""
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_MMAP_MAX, 0)
    libc.mallopt(_M_TRIM_THRESHOLD, -1)
    # Marks the heap's future extent for huge pages. This is address space; nothing is used until it is written.
    size = psutil.virtual_memory().total // 2 // mmap.PAGESIZE * mmap.PAGESIZE
    libc.valloc.restype = ctypes.c_void_p
    start = ctypes.c_void_p(libc.valloc(ctypes.c_size_t(size)))
    if start:
        libc.madvise(start, ctypes.c_size_t(size), _MADV_HUGEPAGE)
        libc.free(start)


def pin_tensor(tensor: torch.Tensor) -> torch.Tensor:
    """A copy in page-locked memory, or the tensor itself where the system refuses that."""
    _pin_exact_sizes()
    try:
        return tensor.pin_memory()
    except RuntimeError as error:
        warnings.warn(f"Host memory cannot be pinned, so offload is slower: {first_line(error)}", stacklevel=1)
        return tensor


def pinned_bytes(size: int) -> int:
    """The host memory that `pinned` takes for a tensor of this many bytes."""
    if _pin_exact_sizes():
        return size
    return 1 << (size - 1).bit_length()


def _pin_exact_sizes() -> bool:
    """Keeps PyTorch from rounding each size up to a power of two, and returns whether this release has that setting."""
    of_user = os.environ.get("PYTORCH_ALLOC_CONF") or os.environ.get("PYTORCH_CUDA_ALLOC_CONF")
    settings = ",".join(filter(None, ["pinned_max_round_threshold_mb:1", of_user]))
    try:
        torch._C._accelerator_setAllocatorSettings(settings)
    except (RuntimeError, ValueError, AttributeError):
        if of_user:  # The failed call may have reset them.
            with contextlib.suppress(RuntimeError, ValueError, AttributeError):
                torch._C._accelerator_setAllocatorSettings(of_user)
        return False
    return True
