"""Many groups in one row of tokens: each response attends to its group's prompt and to itself.

A group is laid out as [prompt][block][block]…, where a block is one long response or a tree of short ones.
Attention runs on each [prompt + block], so its cost is linear in the size of the group.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import transformers

from lmrl.learning.kernels import attend
from lmrl.learning.packing import Item, MicroBatch, by_group

IMPLEMENTATION = "lmrl_packed"
_BLOCK_TOKENS = {"cpu": 128, "cuda": 384}
"""A CPU pays for every masked pair of tokens, and a GPU for every call."""


def filler_for(tokens: int, dtype: torch.dtype) -> int:
    """Keeps shapes few: for bfloat16, matrix libraries tune and cache a kernel for each shape that they meet."""
    return -tokens % (8 if dtype == torch.float32 else 64)


@dataclass
class _Block:
    length: int
    mask: torch.Tensor | None
    """None for a single response, which is plain causal attention and needs no memory for a mask."""


class _Tree:
    """The tokens of one block. Responses that begin alike share that beginning."""

    def __init__(self, room: int) -> None:
        self.room = room
        self.ids: list[np.ndarray] = []
        self.depths: list[np.ndarray] = []
        self.paths: dict[Item, np.ndarray] = {}
        """The places in the block of each response's tokens, but for its last, which predicts nothing."""
        self.size = 0

    def add(self, item: Item) -> bool:
        """False if there is no room. Items must come in sorted order."""
        inputs, shared = item.response_ids[:-1], np.arange(0)
        if self.paths:
            previous, path = next(reversed(self.paths.items()))
            common = min(len(path), len(inputs))
            shared = path[: np.append(previous.response_ids[:common] != inputs[:common], True).argmax()]
            if self.size + len(inputs) - len(shared) > self.room:
                return False
        depths = np.arange(len(shared), len(inputs))
        self.ids.append(inputs[depths])
        self.depths.append(depths)
        self.paths[item] = np.append(shared, self.size + np.arange(len(depths)))
        self.size += len(depths)
        return True


def _trees(group: list[Item], room: int) -> list[_Tree]:
    trees = [_Tree(room)]
    for item in sorted(group, key=lambda item: item.response_ids[:room].tolist()):
        if not trees[-1].add(item):
            trees.append(_Tree(room))
            trees[-1].add(item)
    return trees


class PackedRow:
    def __init__(self, items: MicroBatch, device: torch.device, dtype: torch.dtype) -> None:
        self._device = device
        # A masked block computes in its mask's precision. On a CPU, small blocks are faster in float32.
        self._mask_dtype = torch.float32 if device.type == "cpu" else dtype
        room = _BLOCK_TOKENS.get(device.type, _BLOCK_TOKENS["cuda"])
        self.groups: list[tuple[int, list[_Block]]] = []
        ids, positions = [], []
        predictors: dict[Item, np.ndarray] = {}
        cursor = 0
        for group in by_group(items):
            prompt = len(group[0].prompt_ids)
            ids.append(group[0].prompt_ids)
            positions.append(np.arange(prompt))
            cursor += prompt
            prompt_end = cursor - 1
            # A long prompt attends to itself in a block of its own, which needs no mask of prompt × prompt.
            blocks = [_Block(0, None)] if prompt > 2 * room else []
            for tree in _trees(group, room):
                ids += tree.ids
                positions += [prompt + depths for depths in tree.depths]
                predictors |= {item: np.append(prompt_end, cursor + path) for item, path in tree.paths.items()}
                cursor += tree.size
                if tree.size or not blocks:
                    blocks.append(_Block(tree.size, self._mask(prompt, tree, first=not blocks)))
            self.groups.append((prompt, blocks))
        self.filler = filler_for(cursor, dtype)
        self.input_ids = self._tensor([*ids, np.zeros(self.filler)])[None]
        self.position_ids = self._tensor([*positions, np.zeros(self.filler)])[None]
        self.predictors = self._tensor([predictors[item][item.scored] for item in items])
        """For each sampled token, the place in the row whose output predicts it."""
        self.spans = [span for prompt, blocks in self.groups for span in (prompt, *(block.length for block in blocks))]

    def _mask(self, prompt: int, tree: _Tree, first: bool) -> torch.Tensor | None:
        """The first block also computes the prompt's own attention."""
        if len(tree.paths) == 1 and (first or tree.size > tree.room):
            return None
        on_one_path = np.zeros((tree.size, tree.size), bool)
        for path in tree.paths.values():
            on_one_path[np.ix_(path, path)] = True
        allowed = np.tri(tree.size + prompt * first, prompt + tree.size, prompt * (not first), dtype=bool)
        allowed[len(allowed) - tree.size :, prompt:] &= on_one_path
        return torch.where(torch.from_numpy(allowed), 0.0, -torch.inf).to(self._device, self._mask_dtype)

    def _tensor(self, arrays: list[np.ndarray]) -> torch.Tensor:
        return torch.from_numpy(np.concatenate(arrays).astype(np.int64)).to(self._device)


def _attend(
    module: Any,
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    attention_mask: Any,
    *,
    packed_row: PackedRow,
    scaling: float | None = None,
    **_: Any,
) -> tuple[torch.Tensor, None]:
    """[1, heads, tokens, width] in, [1, tokens, heads, width] out, as transformers expects."""
    # One `split` has one backward step, where a slice for each block would each allocate the whole row.
    split = (tensor.split([*packed_row.spans, packed_row.filler], dim=2) for tensor in (query, key, value))
    spans = zip(*split, strict=True)
    outputs = []
    for prompt_length, blocks in packed_row.groups:
        prompt = next(spans)
        for number, block in enumerate(blocks):
            own = next(spans)
            with_prompt = number == 0 or block.mask is None
            dtype = query.dtype if block.mask is None else block.mask.dtype
            output = attend(
                (torch.cat([prompt[0], own[0]], dim=2) if with_prompt else own[0]).to(dtype),
                torch.cat([prompt[1], own[1]], dim=2).to(dtype),
                torch.cat([prompt[2], own[2]], dim=2).to(dtype),
                block.mask,
                scaling,
            ).to(query.dtype)
            outputs.append((output[:, :, prompt_length:] if with_prompt and number else output).transpose(1, 2))
    outputs.append(value.new_zeros(1, packed_row.filler, query.shape[1], value.shape[3]))
    return torch.cat(outputs, dim=1), None


transformers.AttentionInterface.register(IMPLEMENTATION, _attend)
