"""What lmrl takes from Ray's private API to start a local cluster."""

import contextlib
import os
from collections.abc import Iterator
from functools import partial

from ray._private import ray_constants, services, worker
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


def end_local_node_without_sigterm() -> None:
    """Otherwise `ray.shutdown` waits a second for each process that has that signal blocked."""
    node = worker._global_node
    if node:
        node.kill_all_processes = lambda **settings: Node.kill_all_processes(
            node, **settings | {"allow_graceful": False}
        )
