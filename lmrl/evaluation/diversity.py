"""Rep-5 and Self-BLEU. Words are what `str.split` gives: case and punctuation are kept."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

_ORDERS = 4
_EPSILON = 0.1
"""Counted in place of 0 for an order with no match (method 1 of Chen and Cherry, 2014, as in NLTK)."""


def rep_5(response: str) -> float | None:
    """None for fewer than five words."""
    grams = list(_ngrams(response.split(), 5))
    if grams:
        return 1 - len(set(grams)) / len(grams)
    return None


def self_bleu(responses: Sequence[str]) -> float | None:
    """The mean BLEU-4 of each response with all the others as references; None for a single response."""
    if len(responses) < 2:
        return None
    texts = [response.split() for response in responses]
    matches = [_clipped_matches(texts, order) for order in range(1, _ORDERS + 1)]
    lengths = [len(words) for words in texts]
    scores = [
        _bleu([of_order[n] for of_order in matches], length, lengths[:n] + lengths[n + 1 :])
        for n, length in enumerate(lengths)
    ]
    return sum(scores) / len(scores)


def _ngrams(words: list[str], order: int) -> Iterator[tuple[str, ...]]:
    return zip(*(words[start:] for start in range(order)), strict=False)


def _clipped_matches(texts: list[list[str]], order: int) -> list[int]:
    """An n-gram's count is clipped only in the text that has it most, and there to the second highest count.

    So one pass serves all texts, where comparing each with each would be quadratic.
    """
    counts = [Counter(_ngrams(words, order)) for words in texts]
    highest: dict[tuple[str, ...], int] = {}
    second: dict[tuple[str, ...], int] = {}
    for text in counts:
        for gram, count in text.items():
            best = highest.get(gram, 0)
            if count > best:
                highest[gram] = count
            if best and min(count, best) > second.get(gram, 0):
                second[gram] = min(count, best)
    return [sum(min(count, second.get(gram, 0)) for gram, count in text.items()) for text in counts]


def _bleu(matches: list[int], length: int, reference_lengths: list[int]) -> float:
    if not matches[0]:
        return 0.0
    log_precisions = [math.log((count or _EPSILON) / max(1, length - n)) for n, count in enumerate(matches)]
    closest = min(reference_lengths, key=lambda other: (abs(other - length), other))
    return math.exp(min(0.0, 1 - closest / length) + sum(log_precisions) / _ORDERS)
