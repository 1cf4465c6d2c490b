"""Groups word problems by their wording, so that no story is both trained on and held out."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations, pairwise

from scipy.cluster.hierarchy import DisjointSet

SAME_STORY = 0.5
"""Two problems tell the same story if this share of all their word pairs occurs in both."""
_PRONOUNS = {"he", "she", "him", "her", "his"}


def masked_words(text: str) -> list[str]:
    """The words of a problem, with numbers masked, and with names and pronouns masked alike."""
    words = []
    for word in re.findall(r"[A-Za-z]+|\d[\d.,]*", text):
        if word[0].isdigit():
            words.append("<number>")
        elif word[0].isupper() or word in _PRONOUNS:
            words.append("<name>")
        else:
            words.append(word)
    return words


def stories(texts: Sequence[str]) -> list[list[int]]:
    """The positions of the texts, grouped so that texts in different groups never tell the same story."""
    word_pairs = [set(pairwise(masked_words(text))) for text in texts]
    linked = DisjointSet(range(len(texts)))
    for first, second in combinations(range(len(texts)), 2):
        shared = len(word_pairs[first] & word_pairs[second])
        if shared >= SAME_STORY * (len(word_pairs[first]) + len(word_pairs[second]) - shared):
            linked.merge(first, second)
    groups = defaultdict(list)
    for position in range(len(texts)):
        groups[linked[position]].append(position)
    return list(groups.values())
