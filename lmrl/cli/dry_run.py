"""Checks a run without loading weights, and shows its placement, its memory and its first prompt."""

from collections.abc import Callable
from typing import Any

import psutil

from lmrl.cli._disk import disk_needs
from lmrl.cli.console import table
from lmrl.cli.layouts import LEGEND, compare_layouts
from lmrl.cluster import _fit, memory, placement, start
from lmrl.config.base import LMConfig
from lmrl.config.recipe import Recipe
from lmrl.config.tasks import TRAIN, tasks_of
from lmrl.errors import UserError, printable
from lmrl.models._driver import gpu_bytes
from lmrl.models.codec import Codec
from lmrl.models.dialogue import DialogueEncoder
from lmrl.models.hardware import compute_dtype, default_device, engine_memory_share
from lmrl.models.source import structure_of
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.engines.base import choose_engine
from lmrl.training.preflight import preflight


def plan(
    recipe: Recipe, gpus: int | None, remark: Callable[[str], None], gpu_gb: float | None = None
) -> tuple[str, list[list[str]]]:
    """A description of the run, and a table with a row for each actor."""
    sizes = preflight(recipe.config, remark, try_a_step=True)
    nodes = _nodes(gpus)
    config = _planned(recipe.config, gpus, gpu_gb)
    found = _fit.footprint(config)
    actors = placement.actors_of(config)
    homes = {} if config.wait_for_resources else placement.assign(actors, nodes)
    model = structure_of(config.source)
    total = model.num_parameters()
    on_gpu = any(node.get("GPU") for node in nodes)
    width = 2 if on_gpu and config.precision == "auto" else compute_dtype(config.precision, default_device()).itemsize
    needs = {"runner": memory.runner_bytes(config, model, width), "learner": found.learner}
    rows = [["actor", "node", "resources", "memory per device, in GB"]]
    for name, resources in actors:
        roles = [needs[role] for role in needs if role in name]
        if len(roles) > 1 and config.offload and config.engine_shares_device and choose_engine(config.engine) == "vllm":
            estimate = f"sampling {_total_of(roles[0])}; learning {_total_of(roles[1])}"  # Each frees the GPU in turn.
        else:
            estimate = _total_of({part: size for role in roles for part, size in role.items()})
        rows.append([name, str(homes[name] + 1) if homes else "?", placement.describe(resources), estimate])
    sets = "".join(f"; {name}: {size}" for name, size in sizes.items() if name != TRAIN)
    disk = disk_needs(recipe)
    heading = (
        f"{recipe.algorithm} on {config.model_path} ({total / 1e9:.2f}B parameters), with the "
        f"{choose_engine(config.engine)} engine.\n{recipe.run.iterations} iterations of {config.prompts_per_batch} × "
        f"{config.group_size} responses. Problems: {sizes[TRAIN] or 'generated'}{sets}.\n"
        f"While it starts, each learner needs {4 * total / 1e9:.1f} GB of host memory.\n"
        f"A checkpoint takes {disk.checkpoint / 1e9:.1f} GB, and the run's folder up to {disk.peak / 1e9:.1f} GB."
    )
    if config.offload:
        on_host = memory._offloaded_bytes(config, width)
        heading += f"\nWith offload, each learner keeps up to {on_host / 1e9:.1f} GB in host memory."
    heading += "\n" + _phases(recipe.config, config, found)
    if config.num_gpus_per_env_runner and choose_engine(config.engine) == "vllm" and found.fits(_gpu_bytes(gpu_gb)):
        heading += "\n" + _engine_share(config, needs["runner"], gpu_gb)
    return heading, rows


def _planned(config: LMConfig, gpus: int | None, gpu_gb: float | None) -> LMConfig:
    """As `placement.placed`, for GPUs that this machine need not have, and also if the run does not fit on them."""
    nodes = _nodes(gpus)
    config = placement.resolved(config, nodes, under_tune=True)
    if not config.num_gpus_per_learner:
        return placement.placed(config, under_tune=True, nodes=nodes)
    placement._check_resources(config, nodes, under_tune=True)
    return placement._fitted(config, _gpu_bytes(gpu_gb), checks=False)


def _phases(given: LMConfig, config: LMConfig, found: _fit.Footprint) -> str:
    device = "the fullest GPU" if config.num_gpus_per_learner else "the CPU, for one learner and one engine"
    peaks = ", ".join(f"{phase} {size / 1e9:.1f} GB" for phase, size in found.phases.items())
    lines = [f"Peak on {device}: {peaks}."]
    if found.untraced:
        lines.append(f"The learner's figures come from a formula. {found.untraced}")
    for name in ("activation_checkpointing", "micro_batch_tokens"):
        if getattr(given, name) == "auto" != getattr(config, name):
            lines.append(f"training.{name}: auto comes to {str(getattr(config, name)).lower()}.")
    return "\n".join(lines)


def _summary(recipe: Recipe, gpus: int | None, gpu_gb: float | None) -> dict[str, Any]:
    """What `--json` prints."""
    config, disk = _planned(recipe.config, gpus, gpu_gb), disk_needs(recipe)
    found, on_gpu = _fit.footprint(config), bool(config.num_gpus_per_learner)
    size = _gpu_bytes(gpu_gb) if on_gpu else psutil.virtual_memory().total
    offloaded = memory._offloaded_bytes(config, memory.gpu_width(config)) if config.offload else 0
    return {
        "device": "gpu" if on_gpu else "cpu",
        "device_gb": size / 1e9,
        "peak_gb": max(found.phases.values()) / 1e9,
        "fits": found.fits(size),
        "settings_that_fit": _fit.settings_that_fit(config, size) if on_gpu and not found.fits(size) else [],
        "phases_gb": {phase: peak / 1e9 for phase, peak in found.phases.items()},
        "learner_gb": {part: each / 1e9 for part, each in found.learner.items()},
        "traced": not found.untraced,
        "host_gb_per_learner": max(offloaded, 4 * structure_of(config.source).num_parameters()) / 1e9,
        "checkpoint_gb": disk.checkpoint / 1e9,
        "disk_gb": disk.peak / 1e9,
        "activation_checkpointing": config.activation_checkpointing,
        "micro_batch_tokens": config.tokens_per_pass,
    }


def _check_fits(recipe: Recipe, gpus: int | None, gpu_gb: float | None) -> None:
    config, size = _planned(recipe.config, gpus, gpu_gb), _gpu_bytes(gpu_gb)
    if config.num_gpus_per_learner and config.check_memory and not _fit.footprint(config).fits(size):
        raise UserError(_fit.why_it_does_not_fit(config, size))


def _total_of(parts: dict[str, float]) -> str:
    detail = " + ".join(f"{size / 1e9:.1f} {part}" for part, size in parts.items() if size)
    return f"{sum(parts.values()) / 1e9:.1f} = {detail}" if parts else "–"


def layouts(config: LMConfig, gpus: int | None, gpu_gb: float | None) -> list[str]:
    """Paragraphs, where there are several GPUs to lay a run out on."""
    count = int(sum(node.get("GPU", 0) for node in _nodes(gpus)))
    if count < 2:
        return []
    return [table(compare_layouts(config, count, _gpu_bytes(gpu_gb))), LEGEND]


def first_prompt(config: LMConfig) -> str:
    reward_runner, codec = RewardRunner(tasks_of(config)[TRAIN], config.env_timeout_s), Codec(config.source)
    with reward_runner.env:
        prompt, messages, tools = reward_runner.opening(0)
    ids, _ = DialogueEncoder(codec).opening(messages or prompt, tools)
    text = codec.tokenizer.decode(ids, clean_up_tokenization_spaces=False)
    heading = f"The first prompt as the model gets it ({len(ids)} tokens), between the lines:"
    return "\n-----\n".join([heading, printable(text), ""]).rstrip()


def _nodes(gpus: int | None) -> list[start.Resources]:
    if gpus:
        return [{"GPU": gpus, "CPU": 8 * gpus}]
    if start.joins_existing():
        start.connect(verbose=False)
        return start.nodes()
    return [start.this_machine()]


def _has_gpus() -> bool:
    return any(node.get("GPU") for node in _nodes(None))


def _gpu_bytes(gpu_gb: float | None) -> float:
    return gpu_gb * 1e9 if gpu_gb else gpu_bytes() or 80e9


def _engine_share(config: LMConfig, needs: dict[str, Any], gpu_gb: float | None) -> str:
    (weights, cache), total = needs.values(), _gpu_bytes(gpu_gb)
    share = config.engine_options.get("gpu_memory_utilization") or engine_memory_share(
        total, config.learner_bytes_beside_engine, weights, cache, config.engines_on_device
    )
    beside = f", beside the learner's {config.learner_bytes_beside_engine / 1e9:.1f} GB, and none while it sleeps"
    return f"vLLM takes {share:.0%} of a GPU of {total / 1e9:.0f} GB{beside * config.engine_shares_device}."
