"""Streams weights to vLLM's tensor-parallel workers, which are other processes and cannot be sent an iterator."""

import contextlib
import secrets
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from multiprocessing.connection import Client, Listener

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
            while message := connection.recv_bytes():
                yield from safetensors.torch.load(message).items()


@contextlib.contextmanager
def relayed(buckets: Iterable[WeightBucket], workers: int) -> Iterator[Weights]:
    """Named tensors that each of `workers` processes can iterate over once, with one bucket in memory at a time."""
    if workers == 1:
        yield (item for bucket in buckets for item in bucket.items())
        return
    key = secrets.token_bytes(32)
    with Listener(family="AF_UNIX", backlog=workers, authkey=key) as listener:

        def serve() -> None:
            with contextlib.ExitStack() as stack:
                connections = [stack.enter_context(listener.accept()) for _ in range(workers)]
                for bucket in buckets:
                    message = safetensors.torch.save(
                        {name: tensor.clone(memory_format=torch.contiguous_format) for name, tensor in bucket.items()}
                    )
                    for connection in connections:
                        connection.send_bytes(message)
                for connection in connections:
                    connection.send_bytes(b"")

        served: Future[None] = Future()

        def run() -> None:
            try:
                served.set_result(serve())  # type: ignore[func-returns-value]
            except BaseException as error:
                served.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        try:
            yield _Subscription(str(listener.address), key)
        except Exception:
            if served.done() and served.exception():
                served.result()  # The workers only saw the stream break off; this is why.
            raise
        served.result()
