"""Checks a run without loading weights, and shows its placement, its memory and its first prompt."""

import contextlib
import json
from collections.abc import Callable
from dataclasses import replace
from typing import TextIO

from lmrl.cli import audit, console
from lmrl.cluster import start
from lmrl.config.base import LMConfig
from lmrl.config.recipe import Recipe
from lmrl.config.tasks import TRAIN, tasks_of
from lmrl.errors import printable
from lmrl.models.codec import Codec
from lmrl.models.dialogue import DialogueEncoder
from lmrl.models.hardware import gpu_bytes
from lmrl.planning import placement
from lmrl.planning.plan import LEGEND, MemoryPlan, compare_layouts
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.engines.base import engine_of
from lmrl.storage.stages import find_start
from lmrl.training.preflight import check_lora_modules, examine


def dry_run(recipe: Recipe, gpus: int | None, gpu_gb: float | None, as_json: bool, out: TextIO) -> None:
    """What `lmrl train --dry-run` does."""
    if gpu_gb and not gpus and not any(node.get("GPU") for node in _nodes(None)):
        gpus = 1
    recipe = _examined(recipe, console.remark)
    planned = MemoryPlan(recipe, _nodes(gpus), _gpu_bytes(gpu_gb))
    if as_json:
        print(json.dumps(planned.as_json()), file=out)
        return
    paragraphs = [
        _heading(recipe, planned),
        console.table(_actor_rows(planned, _nodes(gpus))),
        *layouts(recipe.config, gpus, gpu_gb),
        first_prompt(recipe.config),
    ]
    if recipe.config.run_context.findings.reward_model_sizes:
        paragraphs.append("The audit is left out, since it would load a reward model. `lmrl audit` runs it.")
    elif _reward_may_be_costly(recipe.config):
        paragraphs.append("The audit is left out, since it would call your reward many times. `lmrl audit` runs it.")
    elif recipe.config.learns_from_rewards:
        paragraphs.append(audit.describe(audit.audit_of(recipe.config)))
    print(*paragraphs, sep="\n\n", file=out)
    planned.check_fits()


def plan(
    recipe: Recipe, gpus: int | None, remark: Callable[[str], None], gpu_gb: float | None = None
) -> tuple[str, list[list[str]]]:
    """A description of the run, and a table with a row for each actor."""
    recipe = _examined(recipe, remark)
    planned = MemoryPlan(recipe, _nodes(gpus), _gpu_bytes(gpu_gb))
    return _heading(recipe, planned), _actor_rows(planned, _nodes(gpus))


def _reward_may_be_costly(config: LMConfig) -> bool:
    with contextlib.closing(RewardRunner(tasks_of(config)[TRAIN])) as reward_runner:
        return config.learns_from_rewards and reward_runner.may_be_costly


def _examined(recipe: Recipe, remark: Callable[[str], None]) -> Recipe:
    check_lora_modules(recipe.config)
    if recipe.run.start_from:
        find_start(recipe.run.start_from, recipe.config, remark)
    return replace(recipe, config=recipe.config.with_context(findings=examine(recipe.config, remark, try_a_step=True)))


def _heading(recipe: Recipe, planned: MemoryPlan) -> str:
    config, sizes = planned.config, planned.config.run_context.findings.set_sizes
    sets = "".join(f"; {name}: {size}" for name, size in sizes.items() if name != TRAIN)
    lines = [
        f"{recipe.algorithm} on {config.model_path} ({planned.parameters / 1e9:.2f}B parameters), with the "
        f"{engine_of(config)} engine.",
        f"{recipe.run.iterations} iterations of {config.prompts_per_batch} × {config.group_size} responses. "
        f"Problems: {sizes[TRAIN] or 'generated'}{sets}.",
    ]
    return "\n".join(lines + planned.sentences())


def _actor_rows(planned: MemoryPlan, nodes: list[start.Resources]) -> list[list[str]]:
    config, actors = planned.config, placement.actors_of(planned.config)
    homes = {} if config.wait_for_resources else placement.assign(actors, nodes)
    found = planned.footprint
    needs = {"runner": found.engine | {"reward models": found.reward_models}, "learner": found.learner}
    rows = [["actor", "node", "resources", "memory per device, in GB"]]
    for name, resources in actors:
        roles = [needs[role] for role in needs if role in name]
        if len(roles) > 1 and config.offload and config.engine_shares_device and engine_of(config) == "vllm":
            estimate = f"sampling {_total_of(roles[0])}; learning {_total_of(roles[1])}"  # Each frees the GPU in turn.
        else:
            estimate = _total_of({part: size for role in roles for part, size in role.items()})
        rows.append([name, str(homes[name] + 1) if homes else "?", placement.describe(resources), estimate])
    return rows


def _total_of(parts: dict[str, float]) -> str:
    detail = " + ".join(f"{size / 1e9:.1f} {part}" for part, size in parts.items() if size)
    return f"{sum(parts.values()) / 1e9:.1f} = {detail}" if parts else "–"


def layouts(config: LMConfig, gpus: int | None, gpu_gb: float | None) -> list[str]:
    """Paragraphs, where there are several GPUs to lay a run out on."""
    count = int(sum(node.get("GPU", 0) for node in _nodes(gpus)))
    if count < 2:
        return []
    return [console.table(compare_layouts(config, count, _gpu_bytes(gpu_gb))), LEGEND]


def first_prompt(config: LMConfig) -> str:
    reward_runner, codec = RewardRunner(tasks_of(config)[TRAIN], config.env_timeout_s), Codec(config.source)
    with reward_runner.env:
        _, (prompt, messages, tools) = reward_runner.first_opening()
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


def _gpu_bytes(gpu_gb: float | None) -> float:
    return gpu_gb * 1e9 if gpu_gb else gpu_bytes() or 80e9
