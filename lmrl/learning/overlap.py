"""Overlap, on the learner's side: the gradient of finished groups is computed while the others are still sampled.

Each set of early groups has a partial update of its own, whose gradient lacks only the whole batch's divisor.
`training/batching.py` decides when groups are handed over.
"""

from collections.abc import Sequence

import numpy as np

from lmrl.learning.update import BatchUpdate


def reuse_partial_updates(update: BatchUpdate, partial_updates: Sequence[BatchUpdate]) -> None:
    """Lets `update` go on from their gradient. If one of their groups has changed or is gone, it starts over."""
    number_in_batch = {fingerprint: number for number, fingerprint in enumerate(_fingerprints(update))}
    try:
        numbers = [[number_in_batch.pop(group) for group in _fingerprints(partial)] for partial in partial_updates]
    except KeyError:
        return
    for partial, groups in zip(partial_updates, numbers, strict=True):
        update.metric_sums.add(partial.metric_sums)
        update.logged_advantages[groups] = partial.logged_advantages
        update.groups_done.update(groups)


def _fingerprints(update: BatchUpdate) -> list[tuple]:
    """For each group, all that its gradient depends on."""
    batch = update.batch
    values = np.hstack([batch.rewards, update.advantages]).astype(np.float32)
    tokens: list[list[bytes]] = [[] for _ in batch.groups]
    for item in batch.items:
        arrays = item.prompt_ids, item.response_ids, item.scored, batch.episodes[item.episode].logprobs
        tokens[item.group] += [array.tobytes() for array in arrays]
    return [
        (group.request, group.problem_id, *ids, row.tobytes())
        for group, ids, row in zip(batch.groups, tokens, values, strict=True)
    ]
