"""What lmrl takes from Ray's private API to start a local cluster."""

import contextlib
import os
from collections.abc import Iterator
from functools import partial

import ray
from ray._private import auto_init_hook, ray_constants, services, worker
from ray._private.node import Node
from ray._raylet import AuthenticationTokenLoader, Config  # type: ignore[attr-defined]


@contextlib.contextmanager
def quiet_local_nodes() -> Iterator[None]:
    """For nodes that are started in this block."""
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


def reread_variables() -> None:
    """Ray reads its variables, such as those for loopback and the token, only once, unless it is told to again."""
    ray_constants.ENABLE_RAY_CLUSTER = ray_constants.env_bool(
        ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR, not ray_constants.IS_WINDOWS_OR_OSX
    )
    auto_init_hook.enable_auto_connect = os.environ.get("RAY_ENABLE_AUTO_CONNECT") != "0"
    Config.initialize("")
    AuthenticationTokenLoader.instance().reset_cache()


def forbid_implicit_start() -> None:
    """At exit, RLlib's destructors call actors after Ray has ended, which would start a cluster with Ray's defaults."""
    auto_init_hook.enable_auto_connect = False


def local_node_pids() -> list[int]:
    """Returns the processes that `ray.init` has started from this one."""
    node = worker._global_node
    if not node:
        return []
    return [info.process.pid for infos in node.all_processes.values() for info in infos]


def is_on_loopback() -> bool:
    """Says whether this process is part of a cluster that has one node, which listens on loopback only."""
    return ray.is_initialized() and [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]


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
