"""Advantages computed in the obvious way, to compare the learners with."""

import statistics

import numpy as np

from lmrl.learners import GRPOConfig, OPOConfig, ReinforcePPConfig, RLOOConfig


def whitened(value, population):
    return (value - statistics.mean(population)) / (statistics.variance(population) + 1e-8) ** 0.5


DIRECT = {
    "OPO": (OPOConfig, {}, lambda r, group, _: r - sum(x * n for x, n in group) / sum(n for _, n in group)),
    "RLOO": (RLOOConfig, {}, lambda r, group, _: r - (sum(x for x, _ in group) - r) / (len(group) - 1)),
    "GRPO": (
        GRPOConfig,
        {},
        lambda r, group, _: (r - statistics.mean(x for x, _ in group)) / (statistics.stdev(x for x, _ in group) + 1e-6),
    ),
    "R++": (ReinforcePPConfig, {}, lambda r, _, batch: whitened(r, [x for x, _ in batch])),
    "R++ tokens": (
        ReinforcePPConfig,
        {"baseline": "whitened_tokens"},
        lambda r, _, batch: whitened(r, [x for x, n in batch for _ in range(n)]),
    ),
    "R++ optimal": (
        ReinforcePPConfig,
        {"baseline": "length_weighted"},
        lambda r, _, batch: r - sum(x * n for x, n in batch) / sum(n for _, n in batch),
    ),
}


def direct_advantages(name, groups):
    table = [[(episode.reward, len(episode.response_ids)) for episode in group.episodes] for group in groups]
    return [[DIRECT[name][2](reward, group, sum(table, [])) for reward, _ in group] for group in table]


def responses(groups, advantages):
    for group, row in zip(groups, advantages, strict=True):
        yield from ((group.prompt_ids, episode, a) for episode, a in zip(group.episodes, row, strict=True))


def otb_advantages(rewards, tables, responses):
    """For each response, a list by token. `tables` are [tokens, vocabulary] log-probabilities."""
    policies = [table.detach().double().exp() for table in tables]
    running = [
        np.cumsum([1 - 2 * row[y] + row.square().sum() for row, y in zip(policy, ids, strict=True)])
        for policy, ids in zip(policies, responses, strict=True)
    ]

    def baseline(t):
        there = [i for i, ids in enumerate(responses) if t < len(ids)]
        return np.average([rewards[i] for i in there], weights=[running[i][t] for i in there]) if there[1:] else 0

    return [[reward - baseline(t) for t in range(len(ids))] for reward, ids in zip(rewards, responses, strict=True)]
