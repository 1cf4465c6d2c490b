"""A teacher: a frozen second model that says how likely it finds the tokens that the policy sampled."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from lmrl.config.base import LMConfig
from lmrl.learning.weights import place, release
from lmrl.logprobs.scorer import Scorer
from lmrl.logprobs.types import Distribution, MicroBatch
from lmrl.models.hardware import compute_dtype
from lmrl.models.source import load_model

UNKNOWN_TOKEN_LOGPROB = -30.0
"""Stands for −∞ where the student has sampled a row of its vocabulary's padding that the teacher lacks."""


def prepare_teacher(config: LMConfig, device: torch.device, remark: Callable[[str], None]) -> Scorer | None:
    """Loads the config's teacher, if it has one. It may be of another family, so it chooses its own fast paths."""
    if not config.teacher_source:
        return None
    teacher = Scorer(load_model(config.teacher_source, torch.float32, config.longest_sequence).requires_grad_(False))
    for message in teacher.choose_paths(device) if config.fast_paths else ():
        remark(f"The teacher: {message}")
    place(teacher, device, compute_dtype(config.precision, device), config.num_learners if config.sharded else 1)
    return teacher


@torch.no_grad()
def teacher_logprobs(teacher: Scorer, items: MicroBatch, temperature: float) -> torch.Tensor:
    """[tokens]. There is no nucleus here, since the student may sample a token outside the teacher's."""
    last = teacher.model.get_input_embeddings().num_embeddings - 1
    readable = [
        replace(item, prompt_ids=item.prompt_ids.clip(max=last), response_ids=item.response_ids.clip(max=last))
        for item in items
    ]
    logprobs = teacher(readable, Distribution(temperature)).logprobs
    release(teacher)
    is_unknown = np.concatenate([item.response_ids[item.scored] > last for item in items])
    return logprobs.masked_fill(torch.from_numpy(is_unknown).to(logprobs.device), UNKNOWN_TOKEN_LOGPROB)
