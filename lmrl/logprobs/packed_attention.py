"""Many sequences in one row of tokens, in which each token attends only to those before it in its own sequence.

The row holds the nodes of a `PrefixTree`. A long branch is one call of causal attention, in which it also sees what
it shares with other branches. The short ones are cut into equal blocks, which go through a few masked calls. So the
cost is linear in the number of sequences.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch
import transformers
from torch.nn.functional import pad

from lmrl.logprobs.kernels import attend, attend_to_prefix, block_size, device_kind, stairs_for
from lmrl.logprobs.prefix_tree import PrefixTree
from lmrl.logprobs.types import MicroBatch

IMPLEMENTATION = "lmrl_packed"
_BLOCK_TOKENS = {"cpu": 128, "cuda": 384}
"""Of the largest block, and of the longest branch that is short. A CPU pays for every masked pair, a GPU per call."""
_SMALLEST_BLOCK = 32


def filler_for(tokens: int, dtype: torch.dtype) -> int:
    """Keeps shapes few: for bfloat16, matrix libraries tune and cache a kernel for each shape that they meet."""
    return -tokens % (8 if dtype == torch.float32 else 16)


class _Call(NamedTuple):
    queries: np.ndarray
    keys: np.ndarray
    """[blocks, keys]"""
    padding: tuple[int, int]
    """Empty queries before and after the real ones."""
    mask: torch.Tensor | None

    @property
    def follows_a_prefix(self) -> bool:
        return self.mask is None and self.keys.size > len(self.queries) + self.padding[0]


def _masked_calls(tree: PrefixTree, nodes: np.ndarray, size: int) -> list[_Call]:
    """Blocks share a call where they have about as many keys."""
    alike = defaultdict(list)
    for start in range(0, len(nodes), size):
        queries = nodes[start : start + size]
        keys, allowed = tree.seen_by(queries)
        alike[(max(len(keys), 4 * size) - 1).bit_length()].append((queries, keys, allowed))
    calls = []
    for blocks in alike.values():
        all_keys = np.zeros((len(blocks), max(len(keys) for _, keys, _ in blocks)), np.int64)
        mask = np.zeros((len(blocks), 1, size, all_keys.shape[1]), bool)
        for number, (queries, keys, allowed) in enumerate(blocks):
            all_keys[number, : len(keys)] = keys
            mask[number, 0, : len(queries), : len(keys)] = allowed
            mask[number, 0, len(queries) :, 0] = True  # A query with no key would be NaN.
        queries = np.concatenate([queries for queries, _, _ in blocks])
        calls.append(_Call(queries, all_keys, (0, -len(queries) % size), torch.from_numpy(mask)))
    return calls


def _calls(tree: PrefixTree, largest: int) -> list[_Call]:
    long = [(shared, own) for shared, own in tree.branches if len(own) > largest]
    # Plain causal attention is the fastest, but needs a query for each shared key. That may waste at most a tenth.
    calls = [
        _Call(own, np.append(shared, own)[None], (len(shared) if len(shared) <= 0.4 * len(own) else 0, 0), None)
        for shared, own in long
    ]
    short = [own for _, own in tree.branches if len(own) <= largest]
    if short:
        nodes = np.concatenate(short)
        # Each block has a copy of its keys, so blocks grow with the context.
        size = _SMALLEST_BLOCK * (1 + int(tree.depths[nodes].max()) // (4 * _SMALLEST_BLOCK))
        calls += _masked_calls(tree, nodes, min(size, largest, len(nodes)))
    return calls


class PackedRow:
    """A micro-batch as one row of tokens: the model's inputs, and the attention calls that cover the row."""

    def __init__(self, items: MicroBatch, device: torch.device, dtype: torch.dtype) -> None:
        tree = PrefixTree(items)
        self.calls = _calls(tree, block_size(_BLOCK_TOKENS.get(device_kind(device), _BLOCK_TOKENS["cuda"])))
        nodes = np.concatenate([call.queries for call in self.calls])
        places = nodes.argsort()
        self.filler = filler_for(tree.size, dtype)
        self._paths = [places[tree.paths[item]] for item in items]
        self.input_ids, self.position_ids = (
            torch.from_numpy(np.pad(values[nodes], (0, self.filler))).to(device)[None]
            for values in (tree.ids, tree.depths)
        )
        predictors = np.concatenate([tree.paths[item][len(item.prompt_ids) - 1 + item.scored] for item in items])
        self.predictors = torch.from_numpy(places[predictors]).to(device)
        """For each sampled token, the place in the row whose output predicts it."""
        self.keys = torch.from_numpy(places[np.concatenate([call.keys.ravel() for call in self.calls])]).to(device)
        # A masked block computes in its mask's precision. On a CPU, small blocks are faster in float32.
        precision = torch.float32 if device_kind(device) == "cpu" else dtype
        self.masks = [
            None if call.mask is None else torch.where(call.mask.to(device), 0.0, -torch.inf).to(precision)
            for call in self.calls
        ]
        after_a_prefix = [call.keys.size for call in self.calls if call.follows_a_prefix]
        self.stairs = stairs_for(max(after_a_prefix), device, dtype) if after_a_prefix else None

    def owners(self) -> np.ndarray:
        """[1, tokens]: for each token, the index of an item that has it, or −1 for the filler."""
        owners = np.full(self.input_ids.shape, -1)
        for number, path in enumerate(self._paths):
            owners[0, path] = number
        return owners


def _attend(
    module: torch.nn.Module,
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    attention_mask: torch.Tensor | None,
    *,
    packed_row: PackedRow,
    scaling: float | None = None,
    **_: object,
) -> tuple[torch.Tensor, None]:
    """[1, heads, tokens, width] in, [1, tokens, heads, width] out, as transformers expects."""
    calls = packed_row.calls
    # One `split` has one backward step, where a slice for each call would each allocate the whole row.
    queries = query.squeeze(0).transpose(0, 1).split([*(len(call.queries) for call in calls), packed_row.filler])
    # In float32, so that the gradients of a key's many copies add up in it.
    keys, values = (
        tensor.squeeze(0).transpose(0, 1).float().index_select(0, packed_row.keys).split([c.keys.size for c in calls])
        for tensor in (key, value)
    )
    outputs = []
    for call, mask, own, *context in zip(calls, packed_row.masks, queries, keys, values, strict=False):
        padded = pad(own, (0, 0, 0, 0, *call.padding)) if any(call.padding) else own
        dtype = query.dtype if mask is None else mask.dtype
        q, k, v = (each.unflatten(0, (len(call.keys), -1)).transpose(1, 2).to(dtype) for each in (padded, *context))
        if call.follows_a_prefix:
            output = attend_to_prefix(q, k, v, packed_row.stairs, scaling)
        else:
            output = attend(q, k, v, mask, scaling)
        outputs.append(output.transpose(1, 2).flatten(0, 1).narrow(0, call.padding[0], len(own)).to(query.dtype))
    outputs.append(query.new_zeros(packed_row.filler, query.shape[1], value.shape[3]))
    return torch.cat(outputs)[None], None


transformers.AttentionInterface.register(IMPLEMENTATION, _attend)
