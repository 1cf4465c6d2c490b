"""Turns a config's `auto` resources into numbers, and refuses what the cluster cannot give."""

import contextlib
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import ray
from ray.tune import PlacementGroupFactory

from lmrl.cluster import start
from lmrl.cluster.reservation import reserve_own_gpu
from lmrl.cluster.start import OWN_CLUSTER, Resources
from lmrl.concurrency.workers import core_count
from lmrl.config.base import LMConfig
from lmrl.config.context import Placement
from lmrl.errors import UserError
from lmrl.models.hardware import gpu_bytes
from lmrl.patches import ray_private
from lmrl.planning import fit, memory


class Actor(NamedTuple):
    """One process of a run, and the Ray resources that it needs."""

    name: str
    resources: Resources


def resolved(config: LMConfig, nodes: Sequence[Resources], under_tune: bool) -> LMConfig:
    """A copy of the config in which every `auto` resource is a number, and `overlap` is true or false."""
    config = config.copy(copy_frozen=False)
    is_own_cluster = any(OWN_CLUSTER in node for node in nodes)
    automatic = _automatic_gpus(config, nodes) | _automatic_cpus(config, nodes, is_own_cluster, under_tune)
    for name, value in automatic.items():
        if getattr(config, name) == "auto":
            setattr(config, name, value)
    runner_gpus, learner_gpus = float(config.num_gpus_per_env_runner), float(config.num_gpus_per_learner)
    if config.colocated and config.num_learners and runner_gpus + learner_gpus > 1:
        raise UserError(
            "With learners.colocated, a runner and a learner share one GPU, but together they ask for more than one. "
            "Leave num_gpus_per_env_runner and num_gpus_per_learner at auto."
        )
    if config.overlap is True and config.engine_shares_device and learner_gpus:
        raise UserError(
            "training.overlap needs separate GPUs for runners and learners, but here they share one. Give them "
            "separate GPUs, or set training.overlap=false."
        )
    if config.cpu_threads == "auto":
        context = config.run_context
        config.run_context = replace(context, placement=Placement(threads_per_process=context.user.omp_threads))
        reserved = round(sum(actor.resources.get("CPU", 0) for actor in actors_of(config)))
        if not under_tune:
            config.cpu_threads = core_count()
        elif is_own_cluster and context.run.cores:
            config.cpu_threads = context.run.cores
        else:
            config.cpu_threads = max(1, reserved)
        if config.overlap is True and not (learner_gpus or runner_gpus):
            config.cpu_threads = max(1, config.cpu_threads // 2)  # Runners and learners compute at the same time.
    if config.overlap == "auto":
        config.overlap = _has_separate_devices(config)
    return config


def _automatic_gpus(config: LMConfig, nodes: Sequence[Resources]) -> dict[str, float]:
    in_cluster = sum(node.get("GPU", 0) for node in nodes)
    # With no actors at all, one process both samples and learns.
    processes = max(1, config.num_env_runners) + max(1, config.num_learners)
    if config.is_one_process:
        processes = 1
    runner: float
    learner: float
    if not in_cluster:
        runner = learner = 0
    elif config.colocated and config.num_learners:
        runner = learner = 0.5
    elif in_cluster == 1 and processes > 1 and max(config.num_learners, config.tensor_parallel_size) == 1:
        runner = learner = math.floor(100 / processes) / 100  # They take turns on the only GPU.
    else:
        runner, learner = config.tensor_parallel_size, 1
    return {"num_gpus_per_env_runner": runner, "num_gpus_per_learner": learner}


def _automatic_cpus(
    config: LMConfig, nodes: Sequence[Resources], is_own_cluster: bool, under_tune: bool
) -> dict[str, float]:
    # Runners and learners take turns, so on a laptop they can share cores. Tune still needs a count to schedule by.
    share: float = 1
    if is_own_cluster and under_tune:
        cores = sum(node.get("CPU", 0) for node in nodes)
        share = min(1, math.floor(100 * cores / (1 + config.num_env_runners + config.num_learners)) / 100)
    elif is_own_cluster:
        share = 0
    return dict.fromkeys(["num_cpus_for_main_process", "num_cpus_per_env_runner", "num_cpus_per_learner"], share)


def _has_separate_devices(config: LMConfig) -> bool:
    if config.colocated or config.is_one_process:
        return False
    if config.num_gpus_per_learner or config.num_gpus_per_env_runner:
        return not (config.engine_shares_device and config.num_gpus_per_learner)
    roles = (config.num_env_runners, config.num_cpus_per_env_runner), (config.num_learners, config.num_cpus_per_learner)
    # CPU actors that use more threads than they reserve are taking turns on the same cores.
    return all(max(1, int(config.cpu_threads) // max(1, count)) <= float(cpus) for count, cpus in roles)


def actors_of(config: LMConfig) -> list[Actor]:
    """The processes of a resolved config, in the order of RLlib's placement bundles."""
    runner: dict[str, Any] = {"CPU": config.num_cpus_per_env_runner, "GPU": config.num_gpus_per_env_runner}
    learner: dict[str, Any] = {"CPU": config.num_cpus_per_learner, "GPU": config.num_gpus_per_learner}
    runner.update(config.custom_resources_per_env_runner)
    learner.update(config.custom_resources_per_learner)
    roles = {"runner": (config.num_env_runners, runner), "learner": (config.num_learners, learner)}
    local = {role: wanted for role, (count, wanted) in roles.items() if not count}
    main: dict[str, Any] = {"CPU": config.num_cpus_for_main_process}
    for wanted in local.values():
        main.update({name: max(amount, main.get(name, 0)) for name, amount in wanted.items()})
    actors = [Actor(" + ".join(["trial", *local]), main)]
    if config.colocated:
        pair = {name: runner.get(name, 0) + learner.get(name, 0) for name in runner | learner}
        roles = {"runner + learner": (config.num_learners, pair)}
    actors += [Actor(f"{role} {n + 1}", wanted) for role, (count, wanted) in roles.items() for n in range(count)]
    return [Actor(name, {key: amount for key, amount in wanted.items() if amount}) for name, wanted in actors]


def assign(actors: Sequence[Actor], nodes: Sequence[Resources]) -> dict[str, int]:
    """A node for each actor, the most demanding first; raises if there is none."""
    missing = []
    for name in dict.fromkeys(name for actor in actors for name in actor.resources):
        needed = sum(actor.resources.get(name, 0) for actor in actors)
        present = sum(node.get(name, 0) for node in nodes)
        if needed > present + 1e-6:
            missing.append(f"{needed:g} {name}, and the cluster has {present:g}")
    if missing:
        advice = "Ask for less, or set resources.wait_for_resources if the cluster will grow."
        if missing[0].split()[1] == "CPU," and not any(OWN_CLUSTER in node for node in nodes):
            advice += " On a cluster started by `lmrl.init()`, actors share cores."
        raise UserError(f"The run needs {'; '.join(missing)}. {advice}")
    free = [dict(node) for node in nodes]
    chosen = {}
    for name, wanted in sorted(actors, key=lambda a: (-len(a.resources), -a.resources.get("GPU", 0))):
        fitting = [n for n, node in enumerate(free) if all(node.get(k, 0) > v - 1e-6 for k, v in wanted.items())]
        if not fitting:
            raise UserError(f"No single node has room for {name}, which needs {describe(wanted)}.")
        chosen[name] = fitting[0]
        for key, amount in wanted.items():
            free[fitting[0]][key] -= amount
    return chosen


def placed(
    config: LMConfig, under_tune: bool, nodes: Sequence[Resources] | None = None, planned_gpu_bytes: float | None = None
) -> LMConfig:
    """The config with its resources resolved for these nodes, or the connected cluster's, and checked against them.

    With `planned_gpu_bytes`, it is a plan for GPUs of that size, which is made even if the run does not fit on them.
    """
    nodes = nodes or start.nodes()
    config = resolved(config, nodes, under_tune)
    if not config.wait_for_resources:
        main, *others = actors_of(config)
        # Outside Tune, the trial is this process, which reserves no CPU.
        here = main if under_tune else Actor(main.name, {k: v for k, v in main.resources.items() if k != "CPU"})
        assign([here, *others], nodes)
    if config.num_gpus_per_learner:
        checks = config.check_memory and not planned_gpu_bytes
        if checks and any(OWN_CLUSTER in node for node in nodes) and (problem := fit.why_the_host_is_too_small(config)):
            raise UserError(f"{problem} To start anyway, set resources.check_memory=false.")
        return _fitted(config, planned_gpu_bytes or gpu_bytes(), checks)
    if config.activation_checkpointing == "auto":
        config.activation_checkpointing = False  # A CPU's passes are small.
    return config


def _fitted(config: LMConfig, size: float | None, checks: bool) -> LMConfig:
    """Settles what depends on the memory of a GPU. Its `size` is None where this machine has none to ask."""
    if size:
        # A run that reserves only a part of one GPU must leave the rest to others, such as the trials of a search.
        share = min(1, sum(actor.resources.get("GPU", 0) for actor in actors_of(config)))
        config = fit.settled(config, share * size)
    if size and checks:
        fit.check_fits(config, size)
    if config.engine_shares_device:
        held = fit.footprint(config).beside_engine if size else memory.resident_learner_bytes(config)
        config = config.with_context(placement=replace(config.run_context.placement, learner_bytes_beside_engine=held))
    return config


def check_after_fallback(config: LMConfig, failed_paths: Collection[str]) -> None:
    """Raises if the run no longer fits without the fast paths that a self-check has turned off."""
    if failed_paths and config.num_gpus_per_learner and config.check_memory and (size := gpu_bytes()):
        without = replace(config.run_context.placement, failed_paths=frozenset(failed_paths))
        fit.check_fits(config.with_context(placement=without), size)


def placement_group(config: LMConfig) -> PlacementGroupFactory:
    """What Tune reserves for a trial."""
    config = placed(config, under_tune=True)
    bundles = [actor.resources or {"CPU": 0.001} for actor in actors_of(config)]
    return PlacementGroupFactory(bundles, strategy=config.placement_strategy)


@contextlib.contextmanager
def reserving(config: LMConfig, until_stopped: contextlib.ExitStack) -> Iterator[None]:
    """Outside Tune: actors that start in this block get their devices, which are held until the stack is closed."""
    with contextlib.ExitStack() as held:
        if gpu_holder := hold_own_gpu(config):
            held.callback(ray.kill, gpu_holder)
        if pairs := reserve_pairs(config):
            held.callback(ray.util.remove_placement_group, pairs)
        with ray_private.actors_in(pairs) if pairs else contextlib.nullcontext():
            yield
        until_stopped.push(held.pop_all())


def reserve_pairs(config: LMConfig) -> Any:
    """Outside Tune: a bundle for each colocated pair. Left alone, Ray would put two runners on one GPU."""
    pairs = [actor.resources for actor in actors_of(config)[1:]]
    if not (config.colocated and pairs and config.num_gpus_per_learner):
        return None
    return ray.util.placement_group(pairs, strategy=config.placement_strategy)


def hold_own_gpu(config: LMConfig) -> Any:
    """Outside Tune: an actor that holds this process's GPU, if remote actors could be given it."""
    main, *others = (actor.resources.get("GPU", 0) for actor in actors_of(config))
    return reserve_own_gpu(min(1, main), config.local_gpu_idx) if main and any(others) else None


def describe(resources: Resources) -> str:
    return ", ".join(f"{amount:g} {name}" for name, amount in resources.items()) or "no resources"
