"""Checks a run without loading weights, and estimates where its memory goes."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from lmrl.cluster import placement, start
from lmrl.config.recipe import Recipe
from lmrl.config.tasks import TRAIN
from lmrl.learning import lora
from lmrl.learning.scorer import Scorer
from lmrl.models.hardware import compute_dtype, default_device
from lmrl.models.source import cache_bytes_per_token, empty_model, model_config
from lmrl.sampling.engine import choose_engine
from lmrl.training.preflight import preflight

if TYPE_CHECKING:
    from lmrl.config.base import LMConfig


def plan(recipe: Recipe, gpus: int | None, remark: Callable[[str], None]) -> tuple[str, list[list[str]]]:
    """A description of the run, and a table with a row for each actor."""
    sizes = preflight(recipe.config, remark, try_a_step=True)
    if gpus:
        nodes: list[start.Resources] = [{"GPU": gpus, "CPU": 8 * gpus}]
    elif start.joins_existing():
        start.connect(verbose=False)
        nodes = start.nodes()
    else:
        nodes = [start.this_machine()]
    config = placement.placed(recipe.config, under_tune=True, nodes=nodes)
    actors = placement.actors_of(config)
    homes = {} if config.wait_for_resources else placement.assign(actors, nodes)
    model = empty_model(model_config(config.model_path))
    total = model.num_parameters()
    on_gpu = any(node.get("GPU") for node in nodes)
    width = 2 if on_gpu and config.precision == "auto" else compute_dtype(config.precision, default_device()).itemsize
    memory = {"runner": _runner_bytes(config, model, width), "learner": _learner_bytes(config, model, width)}
    rows = [["actor", "node", "resources", "estimated memory per device, in GB"]]
    for name, resources in actors:
        parts = {part: size for role in memory if role in name for part, size in memory[role].items() if size}
        detail = " + ".join(f"{size / 1e9:.1f} {part}" for part, size in parts.items())
        estimate = f"{sum(parts.values()) / 1e9:.1f} = {detail}" if parts else "–"
        rows.append([name, str(homes[name] + 1) if homes else "?", placement.describe(resources), estimate])
    sets = "".join(f"; {name}: {size}" for name, size in sizes.items() if name != TRAIN)
    heading = (
        f"{recipe.algorithm} on {config.model_path} ({total / 1e9:.2f}B parameters), with the "
        f"{choose_engine(config.engine)} engine.\n{recipe.run.iterations} iterations of {config.prompts_per_batch} × "
        f"{config.group_size} responses. Problems: {sizes[TRAIN] or 'generated'}{sets}.\n"
        f"While it starts, each learner needs {4 * total / 1e9:.1f} GB of host memory."
    )
    return heading, rows


def _longest(config: "LMConfig", model: Any) -> int:
    wanted = config.max_prompt_tokens + config.max_response_tokens
    return min(wanted, getattr(model.config.get_text_config(), "max_position_embeddings", None) or wanted)


def _runner_bytes(config: "LMConfig", model: Any, width: int) -> dict[str, float]:
    cache = cache_bytes_per_token(model.config, width) * _longest(config, model)
    shards = config.tensor_parallel_size
    return {
        "engine weights": model.num_parameters() * width / shards,
        "KV cache for each longest response": cache / shards,
    }


def _learner_bytes(config: "LMConfig", model: Any, width: int) -> dict[str, float]:
    text, total = model.config.get_text_config(), model.num_parameters()
    layers = len(Scorer(model).layers()) or 1
    embedding = model.get_input_embeddings().weight.numel()
    outside_layers = embedding * (1 if text.tie_word_embeddings else 2)
    if config.lora_rank:
        lora.add_adapters(model, config.as_sections()["language_model"] | {"seed": 0})
    trained = model.num_parameters(only_trainable=True)
    if config.sharded:
        weights = 4 * total / config.num_learners
        # The embeddings and two layers are gathered at a time, and their gradients are reduced in float32.
        working = (outside_layers + 2 * (total - outside_layers) / layers) * (2 * width + 4)
        reference = 4 * total / config.num_learners + outside_layers * width
    else:
        weights, working, reference = width * total, 4 * trained * (width < 4), width * total
    tokens = max(config.micro_batch_tokens, _longest(config, model))
    # What a Llama-style layer keeps for its backward pass: two float32 norms, attention, and the gated MLP.
    inner = getattr(text, "intermediate_size", None) or 4 * text.hidden_size
    layer = tokens * (text.hidden_size * (8 + 10 * width) + 4 * inner * width)
    kept = tokens * text.hidden_size * width * layers + layer if config.activation_checkpointing else layer * layers
    return {
        "weights": weights + working,
        "gradients and Adam": 12 * trained / (config.num_learners if config.sharded else 1),
        "reference model": reference * config.needs_reference,
        "activations": kept + layer,
    }
