"""The models that a learner scores with but does not train: the initial model for a KL term, and a teacher."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from lmrl.config.base import LMConfig
from lmrl.learning.weights import place, release
from lmrl.logprobs.scorer import Scorer
from lmrl.logprobs.types import Distribution, MicroBatch
from lmrl.models.source import load_model
from lmrl.types import ModelSource

REFERENCE, TEACHER = "reference model", "teacher"
UNKNOWN_TOKEN_LOGPROB = -30.0
"""Stands for −∞ where the policy has sampled a row of its vocabulary's padding that the frozen model lacks."""


def frozen_sources(config: LMConfig) -> dict[str, ModelSource]:
    """The frozen models that this config needs, by role. The memory plan counts the same ones."""
    sources = {REFERENCE: config.source if config.needs_reference else None, TEACHER: config.teacher_source}
    return {role: source for role, source in sources.items() if source}


def load_frozen(
    config: LMConfig, policy: Scorer, device: torch.device, remark: Callable[[str], None]
) -> dict[str, Scorer]:
    """Loads them, and places them like the policy."""
    models = {}
    for role, source in frozen_sources(config).items():
        models[role] = scorer = Scorer(load_model(source, torch.float32, config.longest_sequence).requires_grad_(False))
        if role == REFERENCE:
            scorer.set_paths(**policy.paths)  # With the same rounding, the KL begins at exactly 0.
        elif config.fast_paths:
            for message in scorer.choose_paths(device):
                remark(f"The {role}: {message}")
        place(scorer, device, policy.compute_dtype, config.num_learners if config.sharded else 1)
    return models


@torch.no_grad()
def frozen_logprobs(scorer: Scorer, items: MicroBatch, distribution: Distribution) -> torch.Tensor:
    """[tokens]: how likely a frozen model finds what the policy has sampled."""
    last = scorer.model.get_input_embeddings().num_embeddings - 1
    readable = [
        replace(item, prompt_ids=item.prompt_ids.clip(max=last), response_ids=item.response_ids.clip(max=last))
        for item in items
    ]
    logprobs = scorer(readable, distribution).logprobs
    release(scorer)
    is_unknown = np.concatenate([item.response_ids[item.scored] > last for item in items])
    return logprobs.masked_fill(torch.from_numpy(is_unknown).to(logprobs.device), UNKNOWN_TOKEN_LOGPROB)
