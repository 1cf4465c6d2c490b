"""Checks a run without loading weights, and shows its placement, its memory and its first prompt."""

import argparse
import contextlib
import json
from collections.abc import Sequence

from lmrl.audit.run import audit
from lmrl.cli import console
from lmrl.cli.audit import describe as describe_audit
from lmrl.cluster import start
from lmrl.config.recipe import Recipe
from lmrl.config.tasks import TRAIN, tasks_of
from lmrl.errors import messages, printable
from lmrl.models.hardware import gpu_bytes
from lmrl.models.tokenizer import load_tokenizer
from lmrl.planning import placement
from lmrl.planning.summary import LEGEND, MemorySummary, compare_layouts
from lmrl.rewards.runner import RewardRunner
from lmrl.runs.run import plan_run
from lmrl.training.plan import Hardware, Plan, prepare


def dry_run(recipe: Recipe, arguments: argparse.Namespace) -> None:
    """Prepares the plan as `lmrl train` would, and prints it."""
    hardware = _find_hardware(arguments.gpus, arguments.gpu_gb)
    if arguments.out:
        plan = plan_run(recipe, arguments.out.absolute(), arguments.resume, arguments.overwrite, hardware)
    else:
        plan = prepare(recipe, hardware=hardware)
    memory = MemorySummary(plan.config, plan.run, hardware.gpu_bytes)
    if arguments.json:
        print(json.dumps(memory.as_json()), file=arguments.stdout)
        return
    paragraphs = [_heading(plan, memory), console.table(_actor_rows(memory, hardware.nodes))]
    gpus = int(sum(node.get("GPU", 0) for node in hardware.nodes))
    if gpus > 1:
        paragraphs += [console.table(compare_layouts(plan.config, gpus, hardware.gpu_bytes)), LEGEND]
    paragraphs.append(_first_prompt(plan))
    if plan.config.learns_from_rewards:
        paragraphs.append(_audit(plan))
    print(*paragraphs, sep="\n\n", file=arguments.stdout)
    memory.check_fits()


def _find_hardware(gpus: int | None, gpu_gb: float | None) -> Hardware:
    """Returns what --gpus and --gpu-gb describe, and for the rest what this machine or its cluster has."""
    nodes = [] if gpus else start.available_nodes()
    if gpu_gb and not any(node.get("GPU") for node in nodes):
        gpus = gpus or 1
    if gpus:
        nodes = [{"GPU": gpus, "CPU": 8 * gpus}]
    if gpu_gb:
        return Hardware(nodes, gpu_gb * 1e9)
    return Hardware(nodes, gpu_bytes() or 80e9)


def _heading(plan: Plan, memory: MemorySummary) -> str:
    config = plan.config
    sizes = plan.inputs.set_sizes
    sets = "".join(f"; {name}: {size}" for name, size in sizes.items() if name != TRAIN)
    lines = [
        f"{plan.recipe.algorithm} on {config.model_path} ({memory.parameters / 1e9:.2f}B parameters), with the "
        f"{plan.layout.engine} engine.",
        f"{plan.run.iterations} iterations of {config.prompts_per_batch} × {config.group_size} responses. "
        f"Problems: {sizes[TRAIN] or 'generated'}{sets}.",
    ]
    return "\n".join(lines + memory.sentences())


def _actor_rows(planned: MemorySummary, nodes: Sequence[start.Resources]) -> list[list[str]]:
    config = planned.config
    actors = placement.actors_of(planned.config)
    homes = {} if config.wait_for_resources else placement.assign(actors, nodes)
    found = planned.footprint
    needs = {"runner": found.engine | {"reward models": found.reward_models}, "learner": found.learner}
    rows = [["actor", "node", "resources", "GB per device, as the sum of its parts"]]
    for name, resources in actors:
        roles = [needs[role] for role in needs if role in name]
        if len(roles) > 1 and config.offload and config.layout.engine_shares_device and config.layout.engine == "vllm":
            estimate = f"sampling {_total_of(roles[0])}; learning {_total_of(roles[1])}"  # Each frees the GPU in turn.
        else:
            estimate = _total_of({part: size for role in roles for part, size in role.items()})
        rows.append([name, str(homes[name] + 1) if homes else "?", placement.describe(resources), estimate])
    return rows


def _total_of(parts: dict[str, float]) -> str:
    detail = " + ".join(f"{size / 1e9:.1f} {part}" for part, size in parts.items() if size)
    if parts:
        return f"{sum(parts.values()) / 1e9:.1f} = {detail}"
    return "–"


def _first_prompt(plan: Plan) -> str:
    ids = plan.inputs.first_prompt_ids
    if ids is None:
        return "No prompt is shown, since the agent writes its own. A dry run does not run the agent."
    if not ids:
        return "The environment has failed to pose its first problem. `lmrl audit` shows why."
    text = load_tokenizer(plan.planned.model).decode(ids, clean_up_tokenization_spaces=False)
    heading = f"The first prompt as the model gets it ({len(ids)} tokens), between the lines:"
    return "\n-----\n".join([heading, printable(text), ""]).rstrip()


def _audit(plan: Plan) -> str:
    if plan.inputs.reward_model_sizes:
        return "The audit is left out, since it would load a reward model. `lmrl audit` runs it."
    if plan.inputs.reward_may_be_costly:
        return "The audit is left out, since it would call your reward many times. `lmrl audit` runs it."
    reward_runner = RewardRunner(tasks_of(plan.config)[TRAIN], plan.config.env_timeout_s)
    with contextlib.closing(reward_runner), messages.silenced():
        return describe_audit(audit(reward_runner, max_calls=None))
