"""Starts a private Ray cluster on this machine, or joins the one that the user has."""

import contextlib
import logging
import os
import secrets
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import psutil
import ray
import torch
from ray._private import ray_constants, services
from ray._private.node import Node
from ray._raylet import Config  # type: ignore[attr-defined]

from lmrl import plugins
from lmrl.errors import UserError, first_line
from lmrl.models.hardware import core_count

Resources = dict[str, float]

OWN_CLUSTER = "lmrl_own_cluster"
"""A resource that marks a cluster as started by lmrl: on it, actors may share cores."""


def init(verbose: bool = True, **ray_arguments: Any) -> None:
    """Connects to Ray, unless that has been done. `verbose` passes on what actors print."""
    if ray.is_initialized():
        return
    arguments: dict[str, Any] = {
        "log_to_driver": verbose,
        "logging_level": logging.WARNING if verbose else logging.ERROR,
    }
    if joins_existing():
        try:
            ray.init(**arguments | ray_arguments)
        except (ConnectionError, ValueError) as error:
            raise UserError(
                f"Cannot join the Ray cluster at {os.environ['RAY_ADDRESS']}: {first_line(error)}"
            ) from None
        return
    arguments |= {"num_cpus": core_count(), "include_dashboard": False, "resources": {OWN_CLUSTER: 1}}
    search_path = os.pathsep.join(filter(None, [*plugins.user_folders, os.environ.get("PYTHONPATH")]))
    with private_cluster(), mock.patch.dict(os.environ, {"PYTHONPATH": search_path} if search_path else {}):
        ray.init(address="local", **arguments | ray_arguments)


def joins_existing() -> bool:
    return os.environ.get("RAY_ADDRESS", "local") not in ("", "local")


def nodes() -> list[Resources]:
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


def this_machine() -> Resources:
    """What a cluster that `init` starts will have."""
    return {"CPU": core_count(), "GPU": torch.cuda.device_count(), OWN_CLUSTER: 1}


def shut_down() -> None:
    """Returns only when the processes that were started for this one have ended."""
    started = psutil.Process().children(recursive=True)
    ray.shutdown()
    _, lingering = psutil.wait_procs(started, timeout=1)
    for process in lingering:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


@contextlib.contextmanager
def private_cluster() -> Iterator[None]:
    """Nodes started in this block listen on loopback only, and ask for a token that only their processes have."""
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # Ray's switch for loopback, on every system.
    ray_constants.ENABLE_RAY_CLUSTER = False
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if os.uname().sysname == "Darwin" else "lo")
    if "RAY_AUTH_MODE" not in os.environ:
        os.environ["RAY_AUTH_MODE"] = "token"
        os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))
        Config.initialize("")  # Ray read its settings when it was imported.
    # With no dashboard, all that this server does is usage statistics. Even with those off, it queries the metadata
    # addresses of cloud providers, and Ray has no setting to leave it out.
    no_api_server = mock.patch.object(Node, "start_api_server")
    # `timeout` signals a whole process group. Ray must outlive that signal, so that the run can save.
    own_group = mock.patch.object(services, "ConsolePopen", partial(services.ConsolePopen, start_new_session=True))
    with no_api_server, own_group:
        yield
