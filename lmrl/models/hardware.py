"""What the machine can do, and how a process on it should use threads and memory."""

import ctypes
import functools
import mmap
import os
import platform

import psutil
import torch

from lmrl.errors import UserError

_USABLE_SHARE, _CONTEXT_BYTES = 0.85, 1.5e9
"""The second is for a process's CUDA context and working memory."""
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _MADV_DONTNEED, _MADV_HUGEPAGE, _MADV_NOHUGEPAGE = -1, -4, 4, 14, 15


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


def linear(inputs: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None = None) -> torch.Tensor:
    """With no gradient. For float32, PyTorch calls Intel's MKL, which on AMD's processors is slower than oneDNN."""
    if inputs.is_cpu and inputs.dtype == torch.float32 and inputs.numel() and _prefers_onednn():
        return torch.ops.mkldnn._linear_pointwise(inputs, weight, bias, "none", [], "")
    return torch.nn.functional.linear(inputs, weight, bias)


@functools.cache
def _prefers_onednn() -> bool:
    is_amd = "AMD" in str(torch.cpu.get_capabilities().get("cpu_name"))
    return is_amd and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def engine_memory_share(total: float, others: float, weights: float, cache: float, engines: int = 1) -> float:
    """What vLLM may take of a GPU: all that `others` leave. `cache` is that of one longest response."""
    room = (_USABLE_SHARE * total - others - _CONTEXT_BYTES * bool(others)) / engines
    if room < (needed := weights + cache + _CONTEXT_BYTES):
        raise UserError(
            f"vLLM needs {needed / 1e9:.1f} GB, and of the GPU's {total / 1e9:.0f} GB only {max(0, room) / 1e9:.1f} "
            "are left for it. Use LoRA, a smaller model, fewer tokens, or more GPUs."
        )
    return room / total


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def prepare_process(threads: int | str = "auto", peers: int = 1) -> None:
    """`peers` actors compute at the same time and share `threads`. Ray would give each actor one."""
    if isinstance(threads, int):
        torch.set_num_threads(max(1, min(core_count(), threads // max(1, peers))))
    # RLlib's seeding turns on deterministic algorithms, which would also fill every new tensor with NaN.
    torch.utils.deterministic.fill_uninitialized_memory = False  # type: ignore[attr-defined]
    # Preferred on an H100, cuDNN's attention makes a new plan for every length, and lengths never repeat here.
    torch.backends.cuda.enable_cudnn_sdp(False)
    # oneDNN and PyTorch each keep kernels for 1,024 shapes. Few shapes come again, so memory would grow with each step.
    for capacity in ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY"):
        os.environ.setdefault(capacity, "128")
    if platform.libc_ver()[0] == "glibc" and not torch.cuda.is_available():
        _keep_freed_memory()


def release_pages(tensor: torch.Tensor, refills_sparsely: bool = False) -> None:
    """For a CPU tensor whose storage holds nothing that is still needed."""
    storage = tensor.untyped_storage()
    start = -(-storage.data_ptr() // mmap.PAGESIZE) * mmap.PAGESIZE
    size = (storage.data_ptr() + storage.nbytes() - start) // mmap.PAGESIZE * mmap.PAGESIZE
    if size > 0 and tensor.is_cpu and platform.system() == "Linux":
        # With huge pages, scattered writes would bring all of it back.
        for advice in [_MADV_NOHUGEPAGE] * refills_sparsely + [_MADV_DONTNEED]:
            ctypes.CDLL(None).madvise(ctypes.c_void_p(start), ctypes.c_size_t(size), advice)


def release_free_memory() -> None:
    """What `prepare_process` has the allocator keep."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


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
