"""Starts a private Ray cluster on this machine, or joins the one that the user has."""

import contextlib
import logging
import os
import secrets
from collections.abc import Collection, Iterable, Iterator
from importlib.metadata import entry_points
from typing import Any

import psutil
import ray
from ray import tune

from lmrl import plugins
from lmrl.concurrency.workers import core_count
from lmrl.errors import UserError, first_line
from lmrl.models import hub_access
from lmrl.models.hardware import usable_gpus
from lmrl.patches.ray_nodes import end_local_node_without_sigterm, joins_existing, quiet_local_nodes

Resources = dict[str, float]

OWN_CLUSTER = "lmrl_own_cluster"
"""A resource that marks a cluster as started by lmrl: on it, actors may share cores."""


def init(verbose: bool = True, **ray_arguments: object) -> None:
    """Starts a private Ray cluster on this machine, or joins the one in `RAY_ADDRESS`. Call it before a `Tuner`.

    It does nothing more if this process is already connected.

    Args:
        verbose: Whether what actors print is passed on.
        **ray_arguments: Further arguments for `ray.init`.

    Example:
        lmrl.init()
        tune.Tuner(OPO, param_space=config).fit()
    """
    connect(verbose, **ray_arguments)
    for entry in entry_points(group="lmrl.algorithms"):
        tune.register_trainable(entry.name, entry.load())  # For `tune.Tuner("OPO")`.


def connect(verbose: bool = True, **ray_arguments: object) -> None:
    if ray.is_initialized():
        return
    arguments: dict[str, Any] = {
        "log_to_driver": verbose,
        "logging_level": logging.WARNING if verbose else logging.ERROR,
    }
    hub_access.inherited = None
    if joins_existing():
        try:
            ray.init(**arguments | ray_arguments)
        except (ConnectionError, ValueError) as error:
            raise UserError(
                f"Cannot join the Ray cluster at {os.environ['RAY_ADDRESS']}: {first_line(error)}"
            ) from None
        return
    arguments |= {"num_cpus": core_count(), "num_gpus": usable_gpus()}
    arguments |= {"include_dashboard": False, "resources": {OWN_CLUSTER: 1}}
    with private_cluster(), _searching_user_folders():
        ray.init(address="local", **arguments | ray_arguments)
    hub_access.inherited = hub_access.variables()


def nodes() -> list[Resources]:
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


def available_nodes() -> list[Resources]:
    """Returns the nodes that a run would get. It starts no cluster, and leaves this process connected as it was."""
    if ray.is_initialized():
        return nodes()
    if not joins_existing():
        return [this_machine()]
    connect(verbose=False)
    try:
        return nodes()
    finally:
        ray.shutdown()


def is_own_cluster(nodes: Iterable[Resources]) -> bool:
    """Says whether lmrl has started these nodes."""
    return any(OWN_CLUSTER in node for node in nodes)


def this_machine() -> Resources:
    """What a cluster that `init` starts will have."""
    return {"CPU": core_count(), "GPU": usable_gpus(), OWN_CLUSTER: 1}


def shut_down(spared: Collection[psutil.Process] = ()) -> None:
    """Ends Ray and the other processes that this one has started, apart from those that are `spared`."""
    started = []
    for child in set(psutil.Process().children()).difference(spared):
        with contextlib.suppress(psutil.NoSuchProcess):
            started += [child, *child.children(recursive=True)]
    end_local_node_without_sigterm()
    ray.shutdown()
    for process in started:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


@contextlib.contextmanager
def private_cluster() -> Iterator[None]:
    """Nodes started in this block listen on loopback only, and ask for a token that only their processes have."""
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # Ray's switch for loopback, on every system.
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if os.uname().sysname == "Darwin" else "lo")
    adds_token = "RAY_AUTH_MODE" not in os.environ
    if adds_token:
        os.environ["RAY_AUTH_MODE"] = "token"
        os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))
    with quiet_local_nodes(reread_settings=adds_token):
        yield


@contextlib.contextmanager
def _searching_user_folders() -> Iterator[None]:
    """Ray's processes inherit this variable."""
    before = os.environ.get("PYTHONPATH")
    if plugins.user_folders:
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [*plugins.user_folders, before]))
    try:
        yield
    finally:
        os.environ.pop("PYTHONPATH", None)
        if before is not None:
            os.environ["PYTHONPATH"] = before
