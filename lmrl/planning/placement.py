"""Turns a config's `auto` resources into numbers, and refuses what the cluster cannot give."""

import contextlib
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import ray
from ray.tune import PlacementGroupFactory

from lmrl.cluster import start
from lmrl.cluster.reservation import reserve_own_gpu
from lmrl.cluster.start import Resources
from lmrl.concurrency.workers import core_count
from lmrl.config.base import LMConfig
from lmrl.config.layout import Layout
from lmrl.errors import UserError
from lmrl.models.hardware import gpu_bytes
from lmrl.patches import ray_private
from lmrl.planning import fit, memory
from lmrl.sampling.engines.base import choose_engine


class Actor(NamedTuple):
    """One process of a run, and the Ray resources that it needs."""

    name: str
    resources: Resources


def place(
    config: LMConfig, under_tune: bool, nodes: Sequence[Resources], planned_gpu_bytes: float | None = None
) -> LMConfig:
    """Returns a copy with its whole layout for these nodes. It takes the two steps below, as `prepare` does."""
    return fit_to_memory(allocate(config, under_tune, nodes), nodes, planned_gpu_bytes)


def allocate(config: LMConfig, under_tune: bool, nodes: Sequence[Resources]) -> LMConfig:
    """Returns a copy whose layout gives each process its CPUs and GPUs. Raises if the nodes have too few."""
    runner_gpus, learner_gpus = _automatic_gpus(config, nodes)
    layout = Layout.of(config, runner_gpus, learner_gpus, _automatic_cpus(config, nodes, under_tune))
    if config.colocated and config.num_learners and layout.gpus_per_runner + layout.gpus_per_learner > 1:
        raise UserError(
            "With learners.colocated, a runner and a learner share one GPU, but together they ask for more than one. "
            "Leave num_gpus_per_env_runner and num_gpus_per_learner at auto."
        )
    if layout.overlap and layout.engine_shares_device and layout.gpus_per_learner:
        raise UserError(
            "training.overlap needs separate GPUs for runners and learners, but here they share one. Give them "
            "separate GPUs, or set training.overlap=false."
        )
    config = config.with_layout(layout, engine=choose_engine(config.engine, has_gpu=layout.gpus_per_runner > 0))
    main, *others = actors_of(config)
    if under_tune:
        cores = round(sum(actor.resources.get("CPU", 0) for actor in [main, *others]))
    else:
        cores = core_count()
        main.resources.pop("CPU", None)  # The trial is this process, which reserves no CPU.
    if not config.wait_for_resources:
        assign([main, *others], nodes)
    return share_cores(config, cores)


def share_cores(config: LMConfig, cores: int) -> LMConfig:
    """Returns a copy whose actors compute on so many cores, unless the user has chosen their threads."""
    layout = config.layout
    if config.cpu_threads == "auto":
        if config.overlap is True and not (layout.gpus_per_learner or layout.gpus_per_runner):
            cores //= 2  # Runners and learners compute at the same time.
        config = config.with_layout(cpu_threads=max(1, cores), threads_per_process=config.user_process.omp_threads)
    if config.overlap == "auto":
        config = config.with_layout(overlap=_has_separate_devices(config))
    return config


def fit_to_memory(config: LMConfig, nodes: Sequence[Resources], planned_gpu_bytes: float | None) -> LMConfig:
    """Returns a copy whose passes suit a GPU's memory. Raises if the run does not fit.

    With `planned_gpu_bytes`, it is a plan for GPUs of that size, which is made even if the run does not fit on them.
    """
    if not config.layout.gpus_per_learner:
        return config
    checks = config.check_memory and not planned_gpu_bytes
    if checks and start.is_own_cluster(nodes):
        problem = fit.why_the_host_is_too_small(config)
        if problem:
            raise UserError(f"{problem} To start anyway, set resources.check_memory=false.")
    size = planned_gpu_bytes or gpu_bytes()  # It is None where this machine has no GPU to ask.
    if size:
        # A run that reserves only a part of one GPU must leave the rest to others, such as the trials of a search.
        share = min(1, sum(actor.resources.get("GPU", 0) for actor in actors_of(config)))
        config = fit.choose_passes(config, share * size)
    if size and checks:
        fit.check_fits(config, size)
    if not config.layout.engine_shares_device:
        return config
    if size:
        return config.with_layout(learner_bytes_beside_engine=fit.footprint(config).beside_engine)
    return config.with_layout(learner_bytes_beside_engine=memory.resident_learner_bytes(config))


def _automatic_gpus(config: LMConfig, nodes: Sequence[Resources]) -> tuple[float, float]:
    """Returns the GPUs that `auto` gives a runner and a learner."""
    in_cluster = sum(node.get("GPU", 0) for node in nodes)
    if not in_cluster:
        return 0, 0
    if config.colocated and config.num_learners:
        return 0.5, 0.5
    if in_cluster == 1 and not config.is_one_process and max(config.num_learners, config.tensor_parallel_size) == 1:
        processes = max(1, config.num_env_runners) + max(1, config.num_learners)
        share = math.floor(100 / processes) / 100  # They take turns on the only GPU.
        return share, share
    return config.tensor_parallel_size, 1


def _automatic_cpus(config: LMConfig, nodes: Sequence[Resources], under_tune: bool) -> float:
    """Returns the CPUs that `auto` gives each process."""
    if not start.is_own_cluster(nodes):
        return 1
    # Runners and learners take turns, so on a laptop they can share cores. Tune still needs a count to schedule by.
    if not under_tune:
        return 0
    cores = sum(node.get("CPU", 0) for node in nodes)
    return min(1, math.floor(100 * cores / (1 + config.num_env_runners + config.num_learners)) / 100)


def _has_separate_devices(config: LMConfig) -> bool:
    layout = config.layout
    if config.colocated or config.is_one_process:
        return False
    if layout.gpus_per_learner or layout.gpus_per_runner:
        return not (layout.engine_shares_device and layout.gpus_per_learner)
    # CPU actors that use more threads than they reserve are taking turns on the same cores.
    roles = [(config.num_env_runners, layout.cpus_per_runner), (config.num_learners, layout.cpus_per_learner)]
    return all(max(1, (layout.cpu_threads or 1) // max(1, count)) <= cpus for count, cpus in roles)


def actors_of(config: LMConfig) -> list[Actor]:
    """Lists the processes of a planned config, in the order of RLlib's placement bundles."""
    layout = config.layout
    runner = {"CPU": layout.cpus_per_runner, "GPU": layout.gpus_per_runner, **config.custom_resources_per_env_runner}
    learner = {"CPU": layout.cpus_per_learner, "GPU": layout.gpus_per_learner, **config.custom_resources_per_learner}
    roles = {"runner": (config.num_env_runners, runner), "learner": (config.num_learners, learner)}
    local = {role: wanted for role, (count, wanted) in roles.items() if not count}
    main = {"CPU": layout.cpus_for_main}
    for wanted in local.values():
        main.update({name: max(amount, main.get(name, 0)) for name, amount in wanted.items()})
    actors = [Actor(" + ".join(["trial", *local]), main)]
    if config.colocated:
        pair = {name: runner.get(name, 0) + learner.get(name, 0) for name in runner | learner}
        roles = {"runner + learner": (config.num_learners, pair)}
    actors += [Actor(f"{role} {n + 1}", wanted) for role, (count, wanted) in roles.items() for n in range(count)]
    return [Actor(name, {key: amount for key, amount in wanted.items() if amount}) for name, wanted in actors]


def assign(actors: Sequence[Actor], nodes: Sequence[Resources]) -> dict[str, int]:
    """Finds a node for each actor, the most demanding first. Raises if there is none."""
    missing = {}
    for name in dict.fromkeys(name for actor in actors for name in actor.resources):
        needed = sum(actor.resources.get(name, 0) for actor in actors)
        present = sum(node.get(name, 0) for node in nodes)
        if needed > present + 1e-6:
            missing[name] = f"{needed:g} {name}, and the cluster has {present:g}"
    if missing:
        advice = "Ask for less, or set resources.wait_for_resources if the cluster will grow."
        if "CPU" in missing and not start.is_own_cluster(nodes):
            advice += " On a cluster started by `lmrl.init()`, actors share cores."
        raise UserError(f"The run needs {'; '.join(missing.values())}. {advice}")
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


def check_after_fallback(config: LMConfig, failed_paths: Collection[str]) -> None:
    """Raises if the run no longer fits without the fast paths that a self-check has turned off."""
    if not (failed_paths and config.layout.gpus_per_learner and config.check_memory):
        return
    size = gpu_bytes()
    if size:
        fit.check_fits(config.with_layout(failed_paths=frozenset(failed_paths)), size)


def placement_group(config: LMConfig) -> PlacementGroupFactory:
    """Returns what Tune reserves for the trial of a planned config."""
    bundles = [actor.resources or {"CPU": 0.001} for actor in actors_of(config)]
    return PlacementGroupFactory(bundles, strategy=config.placement_strategy)


@contextlib.contextmanager
def reserving(config: LMConfig, until_stopped: contextlib.ExitStack) -> Iterator[None]:
    """Outside Tune: actors that start in this block get their devices, which are held until the stack is closed."""
    with contextlib.ExitStack() as held:
        gpu_holder = hold_own_gpu(config)
        if gpu_holder:
            held.callback(ray.kill, gpu_holder)
        pairs = reserve_pairs(config)
        if pairs:
            held.callback(ray.util.remove_placement_group, pairs)
        with ray_private.actors_in(pairs) if pairs else contextlib.nullcontext():
            yield
        until_stopped.push(held.pop_all())


def reserve_pairs(config: LMConfig) -> Any:
    """Outside Tune: a bundle for each colocated pair. Left alone, Ray would put two runners on one GPU."""
    pairs = [actor.resources for actor in actors_of(config)[1:]]
    if not (config.colocated and pairs and config.layout.gpus_per_learner):
        return None
    return ray.util.placement_group(pairs, strategy=config.placement_strategy)


def hold_own_gpu(config: LMConfig) -> Any:
    """Outside Tune: an actor that holds this process's GPU, if remote actors could be given it."""
    main, *others = (actor.resources.get("GPU", 0) for actor in actors_of(config))
    if main and any(others):
        return reserve_own_gpu(min(1, main), config.local_gpu_idx)
    return None


def describe(resources: Resources) -> str:
    return ", ".join(f"{amount:g} {name}" for name, amount in resources.items()) or "no resources"
