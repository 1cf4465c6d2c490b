"""Streams weights to vLLM's tensor-parallel workers, which are other processes and cannot be sent an iterator.

Each bucket is written once, to a temporary file that all workers map into memory. A socket carries only its name.
"""

import contextlib
import os
import secrets
import tempfile
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass
from multiprocessing.connection import Client, Listener
from pathlib import Path

import safetensors.torch
import torch

from lmrl.types import WeightBucket

Weights = Iterable[tuple[str, torch.Tensor]]


@dataclass
class _Subscription:
    address: str
    key: bytes

    def __iter__(self) -> Iterator[tuple[str, torch.Tensor]]:
        with Client(self.address, authkey=self.key) as connection:
            while file := connection.recv_bytes():
                bucket = safetensors.torch.load_file(os.fsdecode(file))
                connection.send_bytes(b"opened")  # The next bucket is written while this one is loaded.
                yield from bucket.items()


def _serve(listener: Listener, buckets: Iterable[WeightBucket], workers: int) -> None:
    with contextlib.ExitStack() as stack:
        connections = [stack.enter_context(listener.accept()) for _ in range(workers)]
        file = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="lmrl-weights-")), "bucket.safetensors")
        for bucket in buckets:
            safetensors.torch.save_file({name: tensor.contiguous() for name, tensor in bucket.items()}, file)
            for connection in connections:
                connection.send_bytes(os.fsencode(file))
            for connection in connections:
                connection.recv_bytes()
            file.unlink()  # The workers keep their view of it, and it is gone before the system writes it to disk.
        for connection in connections:
            connection.send_bytes(b"")


@contextlib.contextmanager
def relayed(buckets: Iterable[WeightBucket], workers: int) -> Iterator[Weights]:
    """Named tensors that each of `workers` processes can iterate over once, with two buckets in memory at most."""
    if workers == 1:
        yield (item for bucket in buckets for item in bucket.items())
        return
    key = secrets.token_bytes(32)
    with Listener(family="AF_UNIX", backlog=workers, authkey=key) as listener:
        served: Future[None] = Future()

        def run() -> None:
            try:
                _serve(listener, buckets, workers)
                served.set_result(None)
            except BaseException as error:
                served.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        try:
            yield _Subscription(str(listener.address), key)
        except Exception:
            cause = served.exception() if wait([served], timeout=1).done else None
            if cause and not isinstance(cause, EOFError | ConnectionError):
                served.result()  # The workers only saw the stream break off; this is why.
            raise
        served.result()
