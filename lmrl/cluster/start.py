"""Starts a private Ray cluster on this machine, or joins the one that the user has."""

import contextlib
import logging
import os
import secrets
from collections.abc import Iterable, Iterator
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
from lmrl.patches import ray_nodes
from lmrl.patches.ray_nodes import joins_existing

Resources = dict[str, float]

_SET_FOR_A_RUN = ("RAY_", "TUNE_", "GLOO_", "NCCL_", "WANDB_", "MLFLOW_")
"""The prefixes of the variables that lmrl, Ray and the loggers set in the driver."""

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
        ray_nodes.forbid_implicit_start()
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


@contextlib.contextmanager
def leaving_no_trace() -> Iterator[None]:
    """Ends any cluster that the block has started, and puts back the variables that were set for it."""
    with contextlib.ExitStack() as stack:
        if not ray.is_initialized():
            stack.callback(ray_nodes.reread_variables)
        stack.enter_context(restoring_variables())
        if not ray.is_initialized():
            stack.callback(_shut_down)
        yield


@contextlib.contextmanager
def restoring_variables() -> Iterator[None]:
    """Puts back the environment variables that Ray, Tune or a logger sets in the block."""
    before = _variables_of_a_run()
    try:
        yield
    finally:
        for name in _variables_of_a_run().keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


def _variables_of_a_run() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name.startswith(_SET_FOR_A_RUN)}


def _shut_down() -> None:
    """Ends Ray's processes and whatever those have started. This process's other children are the user's."""
    started = []
    for pid in ray_nodes.local_node_pids():
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(pid)
            started += [process, *process.children(recursive=True)]
    ray_nodes.end_local_node_without_sigterm()
    ray.shutdown()
    for process in started:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


@contextlib.contextmanager
def private_cluster() -> Iterator[None]:
    """Nodes started in this block listen on loopback only, and ask for a token that only their processes have."""
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # Ray's switch for loopback, on every system.
    for name in ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"):
        os.environ.setdefault(name, "lo0" if os.uname().sysname == "Darwin" else "lo")
    if "RAY_AUTH_MODE" not in os.environ:
        os.environ["RAY_AUTH_MODE"] = "token"
        os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))
    ray_nodes.reread_variables()
    ray_nodes.forbid_implicit_start()
    with ray_nodes.quiet_local_nodes():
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
