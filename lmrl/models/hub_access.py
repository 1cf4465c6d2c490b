"""Gives actors the user's Hugging Face token and cache settings, and the variables that `${env:NAME}` names.

They are held in an actor's memory. A config or a runtime environment would be written to checkpoints and logs.
"""

import importlib
import os

import huggingface_hub
import huggingface_hub.constants
import ray

from lmrl.errors import secrets

_NAME = "lmrl_hub_access"
_PREFIXES = ("HF_", "HUGGING_FACE_HUB_", "HUGGINGFACE_HUB_")

inherited: dict[str, str] | None = None
"""What the processes of a cluster that lmrl started have from their environment."""
_kept: set[object] = set()
"""Only the handle that made the actor keeps it alive, not one that was looked up by its name."""


@ray.remote(num_cpus=0)
class _Keeper:
    def __init__(self) -> None:
        self._variables: dict[str, str] = {}

    def exchange(self, variables: dict[str, str] | None) -> dict[str, str]:
        self._variables = self._variables if variables is None else variables
        return self._variables


def variables() -> dict[str, str]:
    return {
        name: value for name, value in os.environ.items() if name.startswith(_PREFIXES) or name in secrets.referenced
    }


def offer() -> None:
    """Called in the user's own process, before actors start."""
    if in_worker():
        return
    offered = variables()
    if offered == inherited and not _kept:
        return
    token = huggingface_hub.get_token()
    if token:
        offered["HF_TOKEN"] = token  # After `hf auth login` it is in a file that other nodes do not have.
    if offered or _kept:
        keeper = _Keeper.options(name=_NAME, get_if_exists=True).remote()  # type: ignore[attr-defined]
        _kept.add(keeper)  # Handles of one actor are equal, so its first one stays.
        ray.get(keeper.exchange.remote(offered))


def adopt() -> None:
    if not in_worker():
        return
    try:
        offered = ray.get(ray.get_actor(_NAME).exchange.remote(None))
    except ValueError:  # Nothing was offered.
        return
    if not offered.items() <= os.environ.items():
        os.environ.update(offered)
        importlib.reload(huggingface_hub.constants)  # It read the variables when it was imported.


def in_worker() -> bool:
    """Whether Ray has started this process."""
    return ray.is_initialized() and ray.get_runtime_context().worker.mode == ray.WORKER_MODE
