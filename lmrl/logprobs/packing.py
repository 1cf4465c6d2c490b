"""Decides which responses go through the model together, and on which learner."""

import heapq
import math
from collections.abc import Callable, Sequence

from lmrl.logprobs.prefix_tree import PrefixTree, common_length
from lmrl.logprobs.types import Item, MicroBatch, by_episode, by_group

_PAIRS_PER_TOKEN = 20_000
"""In a 7B model, attention between this many pairs of tokens takes as long as all else that a token needs."""
_PASS_PER_BEGINNING = 10
"""Every pass computes the beginning that all prompts share again. It should be at most a tenth of the pass."""
_PASS_PER_DIALOGUE = 1.5
"""A turn that a client has sent back changed branches off its dialogue. A pass may be this much longer to hold those,
since a second pass would compute the whole dialogue again."""


def packed_size(items: Sequence[Item]) -> int:
    """The tokens to compute if each prompt shares what it can with the item before it in its group.

    This is a cheap upper bound on `tree_size`.
    """
    size = 0
    previous = None
    for item in items:
        size += len(item.response_ids) - 1
        if previous is None or previous.group != item.group:
            size += len(item.prompt_ids)
        elif previous.prompt_ids is not item.prompt_ids:
            size += len(item.prompt_ids) - common_length(previous.input_ids, item.prompt_ids)
        previous = item
    return size


def tree_size(items: MicroBatch) -> int:
    """The tokens to compute if every common prefix is shared."""
    return PrefixTree(items).size


def padded_size(items: Sequence[Item]) -> int:
    """The tokens to compute if each item has a padded row of its own."""
    return len(items) * max((len(item.prompt_ids) + len(item.response_ids) for item in items), default=0)


def shared_beginning(items: Sequence[Item]) -> int:
    """The number of tokens with which all prompts begin."""
    prompts = [first.token_keys[: len(first.prompt_ids)] for first, *_ in by_group(items)]
    return min((common_length(prompts[0], prompt) for prompt in prompts), default=0)


def plan(
    items: Sequence[Item],
    budget: int,
    learners: int,
    packed: bool,
    preferred: int | None = None,
    splits_episodes: bool = True,
    longest_pass: int = 0,
) -> list[list[MicroBatch]]:
    """Each learner's micro-batches, of at most `budget` tokens unless one item alone has more.

    Without `splits_episodes`, the items of an episode stay together whatever their size. With it, they may still exceed
    the budget in order to share a long dialogue, but not `longest_pass`, for which the memory plan has made room.

    Groups are packed together only up to the `preferred` size, but none is split for its sake. That size is raised
    where all prompts share a long beginning, such as worked examples.
    """
    if not packed:
        units = [[item] for item in items] if splits_episodes else by_episode(items)
        units.sort(key=padded_size, reverse=True)
        return [_fill(units[rank::learners], budget, padded_size) for rank in range(learners)]
    # A group is split only if it must be, since each part computes the prompt again.
    limit = min(budget, math.ceil(packed_size(items) / learners))
    parts = []
    for group in by_group(items):
        units = by_episode(group)
        if splits_episodes:
            units = [unit for episode in units for unit in _split_episode(episode, budget, longest_pass)]
        parts += _fill(units, limit, packed_size)
    shares: list[list[MicroBatch]] = [[] for _ in range(learners)]
    loads = [(0, rank) for rank in range(learners)]
    for part in sorted(parts, key=packed_size, reverse=True):
        load, rank = heapq.heappop(loads)
        shares[rank].append(part)
        heapq.heappush(loads, (load + packed_size(part), rank))
    if preferred:
        size = max(preferred, _PASS_PER_BEGINNING * shared_beginning(items))
    else:
        size = budget
    return [_fill(share, min(budget, size), tree_size) for share in shares]


def _split_episode(episode: list[Item], budget: int, longest_pass: int) -> list[MicroBatch]:
    longest = max(padded_size([item]) for item in episode)
    with_branches = min(int(_PASS_PER_DIALOGUE * longest), longest_pass)
    return _fill([[item] for item in episode], max(budget, longest, with_branches), tree_size)


def in_lockstep(shares: list[list[MicroBatch]]) -> list[list[MicroBatch]]:
    """Deals the micro-batches anew for sharded learners, whose every pass takes as long as the slowest one's."""
    by_cost = sorted((each for share in shares for each in share), key=_cost, reverse=True)
    return [by_cost[rank :: len(shares)] for rank in range(len(shares))]


def _cost(items: MicroBatch) -> float:
    """In tokens, with attention counted in."""
    return packed_size(items) + _attending_pairs(items) / _PAIRS_PER_TOKEN


def _attending_pairs(items: MicroBatch) -> float:
    return sum(len(item.response_ids) * (len(item.prompt_ids) + len(item.response_ids) / 2) for item in items)


def _fill(parts: list[MicroBatch], budget: int, size: Callable[[MicroBatch], int]) -> list[MicroBatch]:
    micro_batches: list[MicroBatch] = []
    for part in parts:
        if micro_batches and size(micro_batches[-1] + part) <= budget:
            micro_batches[-1] += part
        else:
            micro_batches.append(list(part))
    return micro_batches
