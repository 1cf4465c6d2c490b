"""The settings that save memory. The plan tries them, and an out-of-memory error suggests them."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from lmrl.config.base import LMConfig
from lmrl.learning.optimizers import ADAMW
from lmrl.models.source import structure_of
from lmrl.planning.memory import longest_in_training

_PHASES = {"sample": "sampling", "evaluate": "evaluation", "learn": "learning", "sync": "the weight transfer"}


class Saving(NamedTuple):
    """One way to need less memory."""

    phases: Collection[str]
    """Where it helps, by the journal's names."""
    override: str
    """As on the command line. With no value, it is a setting to lower."""
    changes: Mapping[str, Any] = {}
    """The config's attributes, if a plan can try it."""
    layout_changes: Mapping[str, Any] = {}


def savings(config: LMConfig) -> list[Saving]:
    """Those that are not yet in force. The ones that leave the result as it is come first."""
    learning = ["learn", "sample"] if config.layout.overlap else ["learn"]
    sampling = ["sample", "evaluate"]
    longest = longest_in_training(config, structure_of(config.source))
    found = [
        Saving(sampling, "env_runners.max_concurrent_responses"),
        Saving(["sync"], "learners.weight_piece_mb"),
        Saving([*sampling, "sync"], "engine_options.gpu_memory_utilization"),
    ]
    if config.layout.recomputed_layers is not None:
        found.append(Saving(learning, "training.activation_checkpointing=true", {}, {"recomputed_layers": None}))
    if config.layout.tokens_per_pass > longest:
        found.append(Saving(learning, f"training.micro_batch_tokens={longest}", {}, {"tokens_per_pass": longest}))
    if config.num_learners > 1 and not config.sharded:
        found.append(Saving(learning, "learners.sharded=true", {"sharded": True}))
    if not config.offload:
        found.append(
            Saving(
                _PHASES if config.layout.engine_shares_device else learning, "learners.offload=true", {"offload": True}
            )
        )
    if config.kl_interval and not config.loss_uses_kl:
        found.append(Saving(learning, "reporting.kl_interval=null", {"kl_interval": None}))
    if config.optimizer_kind == ADAMW and not config.offload:
        found.append(Saving(learning, "training.optimizer=adamw_8bit"))
    if not config.lora_rank:
        found.append(Saving(learning, "language_model.lora_rank=16 training.lr=1e-4", {"lora_rank": 16}))
    if config.layout.tokens_per_pass <= longest:
        found.append(Saving(learning, "training.micro_batch_tokens"))
    return [*found, Saving(learning, "env_runners.max_response_tokens")]


def advice(phase: str | None, config: LMConfig) -> str:
    """What to say when memory has run out in one of the journal's phases."""
    overrides = [saving.override for saving in savings(config) if (phase or "learn") in saving.phases]
    steps = [f"set {override}" if "=" in override else f"lower {override}" for override in overrides]
    during = f" during {_PHASES[phase]}" if phase in _PHASES else ""
    return f"Memory ran out{during}. To need less: {'; '.join(steps)}."
