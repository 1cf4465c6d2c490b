"""The distinct prefixes of a micro-batch's sequences. A causal model need compute each of them only once."""

import numpy as np

from lmrl.logprobs.types import Item, MicroBatch


def common_length(one: np.ndarray, other: np.ndarray) -> int:
    """The number of tokens with which both begin."""
    length = min(len(one), len(other))
    return int(np.append(one[:length] != other[:length], True).argmax())


class PrefixTree:
    """A node is a token with all that precedes it. Nodes are numbered depth first."""

    def __init__(self, items: MicroBatch) -> None:
        sequences = {item: item.token_keys for item in items}
        self.paths: dict[Item, np.ndarray] = {}
        """The nodes of each sequence."""
        self.branches: list[tuple[np.ndarray, np.ndarray]] = []
        """For each sequence that adds nodes: those that it shares with earlier ones, and its own."""
        self.size = 0
        previous = path = np.arange(0)
        for item in sorted(items, key=lambda item: sequences[item].tobytes()):
            shared = path[: common_length(previous, sequences[item])]
            previous = sequences[item]
            own = self.size + np.arange(len(previous) - len(shared))
            self.paths[item] = path = np.append(shared, own)
            if len(own):
                self.branches.append((shared, own))
            self.size += len(own)
        self.ids, self.depths, self._last_below = np.zeros((3, self.size), np.int64)
        for item, path in self.paths.items():
            self.ids[path] = item.input_ids
            self.depths[path] = np.arange(len(path))
            self._last_below[path] = path[-1]

    def seen_by(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All that these ascending nodes attend to, and a [nodes, those] mask of which attends to which."""
        earlier = np.arange(nodes[-1] + 1)
        next_of_nodes = nodes[np.searchsorted(nodes, earlier)]
        seen = earlier[next_of_nodes <= self._last_below[earlier]]
        return seen, (seen <= nodes[:, None]) & (nodes[:, None] <= self._last_below[seen])
