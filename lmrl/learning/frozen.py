"""The models that a learner scores with but does not train: the initial model for a KL term, and a teacher."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from lmrl.config.base import LMConfig
from lmrl.errors import UserError
from lmrl.errors.messages import logger
from lmrl.learning.weights import place, release
from lmrl.logprobs.scorer import Scorer
from lmrl.logprobs.types import Distribution, MicroBatch
from lmrl.models.codec import Codec
from lmrl.models.source import load_model
from lmrl.types import ModelSource

REFERENCE = "reference model"
TEACHER = "teacher"
UNKNOWN_TOKEN_LOGPROB = -30.0
"""Stands for −∞ where the policy has sampled a row of its vocabulary's padding that the frozen model lacks."""


class Frozen(Scorer):
    """A scorer that is not trained."""

    policy_ends: Sequence[int] = ()
    own_ends: Sequence[int] = ()
    """The end tokens of the policy and of this model, if they end a turn differently."""


def frozen_sources(config: LMConfig) -> dict[str, ModelSource]:
    """The frozen models that this config needs, by role. The memory plan counts the same ones."""
    sources = {REFERENCE: config.source if config.needs_reference else None, TEACHER: config.teacher_source}
    return {role: source for role, source in sources.items() if source}


def load_frozen(config: LMConfig, policy: Scorer, device: torch.device) -> dict[str, Frozen]:
    """Loads them, and places them like the policy."""
    models = {}
    for role, source in frozen_sources(config).items():
        model = load_model(source, policy.compute_dtype, config.longest_sequence).requires_grad_(False)
        # A teacher is shown pictures at the size at which the student has seen them.
        models[role] = scorer = Frozen(model, replace(source, processor_kwargs=config.source.processor_kwargs))
        scorer.checks_pictures = policy.checks_pictures
        if role == TEACHER:
            ours = Codec(config.source)
            theirs = Codec(source)
            if set(_usual_ends(ours)) != set(_usual_ends(theirs)):
                scorer.policy_ends = ours.end_tokens
                scorer.own_ends = _usual_ends(theirs)
        if role == REFERENCE:
            scorer.set_paths(**policy.paths)  # With the same rounding, the KL begins at exactly 0.
            if scorer.vision and policy.vision:
                scorer.vision.cache = policy.vision.cache  # They have the same tower.
        elif config.fast_paths:
            for message in scorer.choose_paths(device):
                logger.warning(f"The {role}: {message}")
        place(scorer, device, policy.compute_dtype, config.num_learners if config.sharded else 1)
    return models


def _usual_ends(codec: Codec) -> list[int]:
    ends = [codec.tokenizer.eos_token_id]
    with contextlib.suppress(UserError):
        ends.insert(0, codec.end_of_turn)
    return [token for token in dict.fromkeys(ends) if token in codec.end_tokens]


@torch.no_grad()
def frozen_logprobs(scorer: Scorer, items: MicroBatch, distribution: Distribution) -> torch.Tensor:
    """[tokens]: how likely a frozen model finds what the policy has sampled.

    An end token counts as the decision to stop, whichever tokens the frozen model has for that. Otherwise a teacher
    with another end token would teach the policy never to stop.
    """
    if not isinstance(scorer, Frozen) or not scorer.own_ends:
        return _logprobs(scorer, items, distribution)
    is_end = [np.isin(item.response_ids, scorer.policy_ends) for item in items]
    passes = []
    for token in scorer.own_ends:
        pairs = zip(items, is_end, strict=True)
        translated = [replace(item, response_ids=np.where(ends, token, item.response_ids)) for item, ends in pairs]
        passes.append(_logprobs(scorer, translated, distribution))
    stops = np.concatenate([ends[item.scored] for item, ends in zip(items, is_end, strict=True)])
    return torch.where(torch.from_numpy(stops).to(passes[0].device), torch.stack(passes).logsumexp(0), passes[0])


def _logprobs(scorer: Scorer, items: MicroBatch, distribution: Distribution) -> torch.Tensor:
    last = scorer.model.get_input_embeddings().num_embeddings - 1
    readable = [
        replace(item, prompt_ids=item.prompt_ids.clip(max=last), response_ids=item.response_ids.clip(max=last))
        for item in items
    ]
    logprobs = scorer(readable, distribution).logprobs
    release(scorer)
    is_unknown = np.concatenate([item.response_ids[item.scored] > last for item in items])
    return logprobs.masked_fill(torch.from_numpy(is_unknown).to(logprobs.device), UNKNOWN_TOKEN_LOGPROB)
