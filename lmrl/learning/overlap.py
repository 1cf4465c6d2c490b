"""Overlap, on the learner's side: parts of a batch are learned from before the whole batch is known.

Each part is an update of its own, whose gradient lacks only the whole batch's divisor.
"""

from collections.abc import Sequence

import numpy as np

from lmrl.learning.update import Update


def take_over(whole: Update, parts: Sequence[Update]) -> None:
    """Lets `whole` go on from the parts' gradient, unless one of their groups has since been changed or dropped."""
    places = {fingerprint: number for number, fingerprint in enumerate(_fingerprints(whole))}
    numbers = []
    for part in parts:
        try:
            numbers.append([places.pop(fingerprint) for fingerprint in _fingerprints(part)])
        except KeyError:
            return
    for part, of_part in zip(parts, numbers, strict=True):
        whole.tally.sums += part.tally.sums
        whole.logged_advantages[of_part] = part.logged_advantages
        whole.groups_done.update(of_part)


def _fingerprints(update: Update) -> list[tuple]:
    """For each group, all that its gradient depends on."""
    batch = update.batch
    values = np.hstack([batch.rewards, update.advantages]).astype(np.float32)
    tokens: list[list[bytes]] = [[] for _ in batch.groups]
    for item in batch.items:
        tokens[item.group] += [item.response_ids.tobytes(), item.scored.tobytes()]
    return [(group.request, *ids, row.tobytes()) for group, ids, row in zip(batch.groups, tokens, values, strict=True)]
