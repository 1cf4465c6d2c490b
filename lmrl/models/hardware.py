"""What the machine can do, and how a process on it should use threads and memory."""

import ctypes
import functools
import mmap
import os
import platform

import psutil
import torch

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _MADV_HUGEPAGE = -1, -4, 14


def default_device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def compute_dtype(precision: str, device: torch.device) -> torch.dtype:
    if precision != "auto":
        return getattr(torch, precision)
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = any(torch.cpu.get_capabilities().get(feature) for feature in ("avx512_bf16", "amx_bf16"))
    return torch.bfloat16 if native else torch.float32


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def prepare_process(threads: int | str = "auto", peers: int = 1) -> None:
    """`peers` actors compute at the same time and share `threads`. Ray would give each actor one."""
    if isinstance(threads, int):
        torch.set_num_threads(max(1, min(core_count(), threads // max(1, peers))))
    # RLlib's seeding turns on deterministic algorithms, which would also fill every new tensor with NaN.
    torch.utils.deterministic.fill_uninitialized_memory = False  # type: ignore[attr-defined]
    if platform.libc_ver()[0] == "glibc" and not torch.cuda.is_available():
        _keep_freed_memory()


@functools.cache
def _keep_freed_memory() -> None:
    """By default glibc hands freed activations back to the kernel, and each step faults them in again page by page."""
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_MMAP_MAX, 0)
    libc.mallopt(_M_TRIM_THRESHOLD, -1)
    # Marks the heap's future extent for huge pages. This is address space; nothing is used until it is written.
    size = psutil.virtual_memory().total // 2 // mmap.PAGESIZE * mmap.PAGESIZE
    libc.valloc.restype = ctypes.c_void_p
    if start := ctypes.c_void_p(libc.valloc(ctypes.c_size_t(size))):
        libc.madvise(start, ctypes.c_size_t(size), _MADV_HUGEPAGE)
        libc.free(start)
