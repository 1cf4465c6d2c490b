"""The plain path: one padded row for each response, through the model's own forward pass.

Every fast path must give these numbers. `training.fast_paths=false` trains with this path alone.
"""

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence
from transformers import PreTrainedModel

from lmrl.logprobs.types import Distribution, MicroBatch, Scores
from lmrl.models.nucleus import nucleus_floor

EXCLUDED = -1e30
"""Stands for −∞ outside the nucleus. Being finite, it gives 0 and not NaN when multiplied by a probability of 0."""


def plain_scores(model: PreTrainedModel, items: MicroBatch, distribution: Distribution) -> Scores:
    """The scores of all sampled tokens, in the order of the items."""
    device = model.get_input_embeddings().weight.device
    inputs, predictors = padded_rows(items, device)
    logits = model(**inputs, use_cache=False).logits.flatten(0, 1)
    return scores_from_logits(logits[predictors], sampled_tokens(items, device), distribution)


def padded_rows(items: MicroBatch, device: torch.device) -> tuple[dict[str, torch.Tensor], torch.Tensor]:
    """The model's inputs, and for each sampled token the index of the flattened position that predicts it."""
    rows = [torch.from_numpy(item.input_ids) for item in items]
    ids = pad_sequence(rows, batch_first=True).to(device)
    predictors = [row * ids.shape[1] + len(item.prompt_ids) - 1 + item.scored for row, item in enumerate(items)]
    # Padding on the right comes after everything that is scored, so a causal model needs no mask for it.
    inputs = {"input_ids": ids, "attention_mask": torch.ones_like(ids)}
    return inputs, torch.from_numpy(np.concatenate(predictors)).to(device)


def sampled_tokens(items: MicroBatch, device: torch.device) -> torch.Tensor:
    """[tokens]: the ids of the tokens that are scored."""
    ids = np.concatenate([item.response_ids[item.scored] for item in items])
    return torch.from_numpy(ids).to(device, torch.long)


def scores_from_logits(logits: torch.Tensor, targets: torch.Tensor, distribution: Distribution) -> Scores:
    """From [tokens, vocabulary] logits and the [tokens] ids that were sampled."""
    logits = logits.float() / distribution.temperature
    if distribution.top_p < 1:
        outside = logits < nucleus_floor(logits.detach(), distribution.top_p)
        # Rounding can put a sampled token just outside the learner's nucleus.
        logits = logits.masked_fill(outside.scatter(1, targets[:, None], False), EXCLUDED)
    logprobs = logits.log_softmax(1)
    probabilities = logprobs.exp()
    return Scores(
        logprobs=logprobs.gather(1, targets[:, None]).sum(1),
        entropy=-(probabilities * logprobs).sum(1),
        collision=probabilities.detach().square().sum(1),
    )
