"""Whether a run fits on its GPUs, which settings would make it fit, and what `auto` means for those settings."""

import math
from typing import Any, NamedTuple

from lmrl.config.base import LMConfig
from lmrl.errors import UserError
from lmrl.logprobs.scorer import Scorer
from lmrl.models.hardware import CONTEXT_BYTES, USABLE_SHARE, USABLE_SHARE_IN_ONE_PROCESS, host_bytes
from lmrl.models.source import structure_of
from lmrl.planning import memory
from lmrl.planning.savings import savings
from lmrl.planning.trace import TraceFailed, trace

_FILLED_BY_AUTO = 0.9
"""The rest is left for the holes between tensors."""
_MOST_TOKENS = 16384
"""A larger pass is hardly faster."""


class Footprint(NamedTuple):
    """The memory of a placed config, in bytes. An engine's is the least that it needs, with one longest response."""

    learner: dict[str, float]
    engine: dict[str, float]
    reward_models: float
    """What a runner holds on its device besides the engine, in every phase."""
    beside_engine: float
    """What the learner holds between updates."""
    phases: dict[str, float]
    """The peak on the fullest device, in each phase."""
    untraced: str | None
    """Why the learner's figures come from a formula, if they do."""
    usable_share: float = USABLE_SHARE
    """The most of a device that may be filled while vLLM samples."""

    def fits(self, device_bytes: float) -> bool:
        return max(self.phases["sampling"] / self.usable_share, *self.phases.values()) <= device_bytes


def footprint(config: LMConfig) -> Footprint:
    """On GPUs if the learners have them, and else on this machine's CPU."""
    on_gpu = bool(config.layout.gpus_per_learner)
    model = structure_of(config.source)
    dtype = memory.learner_dtype(config)
    try:
        learner = trace(config, "cuda" if on_gpu else "cpu", dtype).parts
        untraced = None
    except TraceFailed as failure:
        learner = memory.learner_bytes(config, model, dtype.itemsize)
        untraced = str(failure)
    context = CONTEXT_BYTES if on_gpu else 0
    shared = config.layout.engine_shares_device or not on_gpu
    engine = memory.runner_bytes(config, model, dtype.itemsize)
    if on_gpu and not config.layout.gpus_per_runner:
        engines = 0
    else:
        engines = config.layout.engines_on_device
    weights, cache = (size * engines for size in engine.values())
    bucket = config.weight_piece_mb * 2**20
    if config.offload and shared and on_gpu:
        resting = bucket
    else:
        resting = memory.resident(learner)
    # A tensor is gathered whole before it is sent, and may be cast or merged on the way.
    in_transit = 2 * min(weights, max(bucket, *(each.numel() * dtype.itemsize for each in model.parameters())))
    asleep = weights if config.layout.engine == "transformers" else 0
    of_engine = {"sampling": weights + cache, "weight transfer": weights, "learning": asleep}
    reward_models = memory.reward_model_bytes(config)["cuda" if on_gpu else "cpu"]
    of_engine = {phase: size + reward_models * engines for phase, size in of_engine.items()}
    of_learner = {"sampling": resting, "weight transfer": resting + in_transit, "learning": sum(learner.values())}
    if shared:
        phases = {phase: of_engine[phase] + of_learner[phase] + 2 * context for phase in of_engine}
    else:
        phases = {phase: max(of_engine[phase], of_learner[phase]) + context for phase in of_engine}
        phases["sampling"] = of_engine["sampling"] + context
    if shared and on_gpu and config.is_one_process:
        phases["sampling"] -= context  # Only then: while it learns, the sleeping engine keeps its own working memory.
        return Footprint(learner, engine, reward_models, resting, phases, untraced, USABLE_SHARE_IN_ONE_PROCESS)
    return Footprint(learner, engine, reward_models, resting, phases, untraced)


def choose_passes(config: LMConfig, gpu_bytes: float) -> LMConfig:
    """Returns a copy with numbers for `auto`: first the fewest recomputed layers that fit, then the largest pass."""
    room = _FILLED_BY_AUTO * gpu_bytes
    if config.activation_checkpointing == "auto":
        config = config.with_layout(recomputed_layers=_fewest_layers(config, room))
    if config.micro_batch_tokens == "auto":
        config = config.with_layout(tokens_per_pass=_most_tokens(config, room))
    return config


def _most_tokens(config: LMConfig, room: float) -> int:
    """Begins at the longest sequence, which gets a pass in any case, and doubles that for as long as it fits."""
    if _learning_peak(config) > room:
        return config.layout.tokens_per_pass  # The run may still fit, since few prompts are as long as their limit.
    tokens = max(config.layout.tokens_per_pass, memory.longest_in_training(config, structure_of(config.source)))
    while tokens < _MOST_TOKENS:
        doubled = min(2 * tokens, _MOST_TOKENS)
        if _learning_peak(config, tokens_per_pass=doubled) > room:
            break
        tokens = doubled
    return tokens


def _fewest_layers(config: LMConfig, room: float) -> int:
    layers = len(Scorer(structure_of(config.source)).layers())
    with_none = _learning_peak(config, recomputed_layers=0)
    if with_none <= room:
        return 0
    with_all = _learning_peak(config, recomputed_layers=layers)
    if with_all >= room:
        return layers
    # Every layer but the last saves about as much, so this first guess is seldom too low.
    count = math.ceil((layers - 1) * (with_none - room) / (with_none - with_all))
    while _learning_peak(config, recomputed_layers=count) > room:
        count += 1
    return count


def check_fits(config: LMConfig, gpu_bytes: float) -> None:
    """Raises if a traced learner cannot take the longest response. Prompts are often far shorter than their limit."""
    found = footprint(config.with_changes(max_prompt_tokens=1))
    if not found.untraced and found.phases["learning"] > gpu_bytes:
        advice = why_it_does_not_fit(config, gpu_bytes)
        raise UserError(f"{advice} To start anyway, set resources.check_memory=false.")


def learners_host_bytes(config: LMConfig) -> float:
    """The most host memory that a placed config's learners hold together, apart from what a CPU computes with."""
    needed = memory.loading_bytes(config)
    if config.offload:
        needed = max(needed, memory.offloaded_bytes(config))
    return needed * max(1, config.num_learners)


def why_the_host_is_too_small(config: LMConfig) -> str | None:
    """For a placed config whose learners are all on this machine."""
    needed = learners_host_bytes(config)
    if needed <= host_bytes():
        return None
    return (
        f"The learners need {needed / 1e9:.1f} GB of host memory, and a run can use {host_bytes() / 1e9:.1f} GB on "
        "this machine."
    )


def why_it_does_not_fit(config: LMConfig, gpu_bytes: float) -> str:
    """For a config that does not fit: its fullest phase, and the settings with which it would."""
    found = footprint(config)
    phase, peak = max(found.phases.items(), key=lambda item: item[1])
    problem = f"The run does not fit on a GPU of {gpu_bytes / 1e9:.0f} GB: {phase} needs {peak / 1e9:.1f} GB"
    problem += "." if peak > gpu_bytes else f", and vLLM is given at most {found.usable_share:.0%}."
    settings = settings_that_fit(config, gpu_bytes)
    if settings:
        return f"{problem} It would fit with {' '.join(settings)}."
    return f"{problem} Use a smaller model, lower env_runners.max_response_tokens, or shard over more GPUs."


def settings_that_fit(config: LMConfig, gpu_bytes: float) -> list[str]:
    """Adds one saving after another until the run fits, as overrides for the command line. Empty if it never does."""
    overrides = []
    for saving in (saving for saving in savings(config) if saving.changes or saving.layout_changes):
        config = config.with_changes(**saving.changes).with_layout(**saving.layout_changes)
        overrides.append(saving.override)
        if footprint(config).fits(gpu_bytes):
            return overrides
    return []


def _learning_peak(config: LMConfig, **changes: Any) -> float:
    return footprint(config.with_layout(**changes)).phases["learning"]
