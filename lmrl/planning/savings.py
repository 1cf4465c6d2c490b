"""Adds to an out-of-memory error where it happened, and the settings that would need less."""

import contextlib
from collections.abc import Iterator

import torch

from lmrl.config.base import LMConfig
from lmrl.errors import causes
from lmrl.learning.optimizers import ADAMW
from lmrl.training.journal import Journal

_PHASES = {"sample": "sampling", "evaluate": "evaluation", "learn": "learning", "sync": "the weight transfer"}


@contextlib.contextmanager
def explained(journal: Journal, config: LMConfig) -> Iterator[None]:
    """The error keeps its class, so that code which catches it goes on working."""
    try:
        yield
    except Exception as error:
        chain = causes(error)
        if isinstance(chain[-1], torch.OutOfMemoryError) or "out of memory" in str(chain[-1]).partition("\n")[0]:
            for each in chain:
                each.add_note(advice(journal.phase, config))
        raise


def advice(phase: str | None, config: LMConfig) -> str:
    """`phase` is one that the journal times. Settings that are in force already are not suggested."""
    of_engine = ["lower env_runners.max_concurrent_responses", "lower engine_options.gpu_memory_utilization"]
    of_learner = {
        "set training.activation_checkpointing=true": config.recomputed_layers is not None,
        "lower training.micro_batch_tokens": True,
        "set learners.offload=true": not config.offload,
        "set learners.sharded=true": config.num_learners > 1 and not config.sharded,
        "set training.optimizer=adamw_8bit": config.optimizer_kind == ADAMW and not config.offload,
        "set language_model.lora_rank": not config.lora_rank,
        "lower env_runners.max_response_tokens": True,
    }
    steps = [step for step, helps in of_learner.items() if helps]
    if phase == "sync":
        steps = ["lower learners.weight_piece_mb", of_engine[1]]
    elif phase in ("sample", "evaluate"):
        steps = of_engine + (steps if phase == "sample" and config.overlap else [])
    if phase != "learn" and config.engine_shares_device and not config.offload:
        steps = list(dict.fromkeys([*steps, "set learners.offload=true"]))
    during = f" during {_PHASES[phase]}" if phase in _PHASES else ""
    return f"Memory ran out{during}. To need less: {'; '.join(steps)}."
