"""What lmrl takes from Ray's private API to start a local cluster. It imports neither RLlib nor torch."""

import contextlib
import os
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

from ray._private import ray_constants, services, worker
from ray._private.accelerators import AMDGPUAcceleratorManager, NvidiaGPUAcceleratorManager
from ray._private.node import Node
from ray._raylet import Config  # type: ignore[attr-defined]


@contextlib.contextmanager
def quiet_local_nodes(reread_settings: bool) -> Iterator[None]:
    """For nodes that are started in this block."""
    ray_constants.ENABLE_RAY_CLUSTER = False  # Loopback only. Ray read the variable for this when it was imported.
    if reread_settings:
        Config.initialize("")  # It read the one for token authentication then, too.
    originals = Node.start_api_server, Node.start_monitor, services.ConsolePopen
    # With no dashboard, all that this server does is usage statistics. Even with those off, it queries the metadata
    # addresses of cloud providers, and Ray has no setting to leave it out.
    Node.start_api_server = lambda *arguments, **settings: None
    Node.start_monitor = lambda node: None  # The autoscaler, which has no nodes to add.
    # `timeout` signals a whole process group. Ray must outlive that signal, so that the run can save.
    services.ConsolePopen = partial(services.ConsolePopen, start_new_session=True)
    try:
        yield
    finally:
        Node.start_api_server, Node.start_monitor, services.ConsolePopen = originals


def joins_existing() -> bool:
    """Whether `ray.init` would connect to the user's cluster, and not start a local one."""
    return os.environ.get("RAY_ADDRESS", "local") not in ("", "local")


def sees_gpus() -> bool:
    """Whether this machine has any, usable or not."""
    makes = NvidiaGPUAcceleratorManager, AMDGPUAcceleratorManager
    return any(make.get_current_node_num_accelerators() for make in makes)


@contextlib.contextmanager
def preloaded_worker(module: str) -> Iterator[None]:
    """A node that is started in this block has one idle worker, in place of one per core, and its workers import this.

    That is not done on a machine with GPUs, where a worker must not load CUDA before it is told which are its own.
    """
    popen = services.ConsolePopen

    def with_one_worker(command: list[str], **settings: Any) -> Any:
        command = [re.sub(r"^(--num_prestart_python_workers)=\d+$", r"\1=1", word) for word in command]
        settings["env"] = settings["env"] | {"RAY_preload_python_modules": module}
        return popen(command, **settings)

    if not sees_gpus():
        services.ConsolePopen = with_one_worker
    try:
        yield
    finally:
        services.ConsolePopen = popen


def end_local_node_without_sigterm() -> None:
    """Otherwise `ray.shutdown` waits a second for each process that has that signal blocked."""
    if node := worker._global_node:
        node.kill_all_processes = lambda **settings: Node.kill_all_processes(
            node, **settings | {"allow_graceful": False}
        )
