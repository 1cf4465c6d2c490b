"""Many groups in one row of tokens: each response attends to its group's prompt and to itself.

A group is laid out as [prompt][block][block]…, where a block is one long response or a few short ones. Attention
runs on each [prompt + block], so its cost is linear in the size of the group.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import transformers
from torch.nn.functional import scaled_dot_product_attention

from lmrl.learning.packing import Item, MicroBatch, by_group

IMPLEMENTATION = "lmrl_packed"
_BLOCK_TOKENS = 256
_ROW_MULTIPLE = 64
"""Rows are filled up to a multiple of this: matrix libraries tune and cache a kernel for each shape they meet."""


@dataclass
class _Block:
    length: int
    mask: torch.Tensor | None
    """None for a single response, which is plain causal attention and needs no memory for a mask."""


class PackedRow:
    def __init__(self, items: MicroBatch, device: torch.device, dtype: torch.dtype) -> None:
        self._device, self._dtype = device, dtype
        self.groups: list[tuple[int, list[_Block]]] = []
        ids, positions, predictors = [], [], []
        cursor = 0
        for group in by_group(items):
            prompt = len(group[0].prompt_ids)
            ids.append(group[0].prompt_ids)
            positions.append(np.arange(prompt))
            cursor += prompt
            prompt_end = cursor - 1
            for item in group:
                inputs = len(item.response_ids) - 1  # The last token predicts nothing.
                ids.append(item.response_ids[:-1])
                positions.append(prompt + np.arange(inputs))
                predictors += [np.array([prompt_end]), cursor + np.arange(inputs)]
                cursor += inputs
            self.groups.append((prompt, self._blocks(prompt, group)))
        self.filler = -cursor % _ROW_MULTIPLE
        self.input_ids = self._tensor([*ids, np.zeros(self.filler)])[None]
        self.position_ids = self._tensor([*positions, np.zeros(self.filler)])[None]
        self.predictors = self._tensor(predictors)
        """For each response token, the place in the row whose output predicts it."""
        self.spans = [span for prompt, blocks in self.groups for span in (prompt, *(block.length for block in blocks))]

    def _blocks(self, prompt: int, group: list[Item]) -> list[_Block]:
        runs: list[list[int]] = [[]]
        for length in (len(item.response_ids) - 1 for item in group if len(item.response_ids) > 1):
            if runs[-1] and sum(runs[-1]) + length > _BLOCK_TOKENS:
                runs.append([])
            runs[-1].append(length)
        return [self._block(prompt, run, first=number == 0) for number, run in enumerate(runs)]

    def _block(self, prompt: int, lengths: list[int], first: bool) -> _Block:
        if len(lengths) <= 1 and (first or sum(lengths) > _BLOCK_TOKENS):
            return _Block(sum(lengths), None)
        owner = self._tensor([np.repeat(np.arange(len(lengths) + 1), [prompt, *lengths])])
        place = torch.arange(len(owner), device=self._device)
        queries = slice(0 if first else prompt, None)
        allowed = (place <= place[queries, None]) & ((owner == 0) | (owner == owner[queries, None]))
        return _Block(sum(lengths), torch.where(allowed, 0.0, -torch.inf).to(self._dtype))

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
            output = scaled_dot_product_attention(
                torch.cat([prompt[0], own[0]], dim=2) if with_prompt else own[0],
                torch.cat([prompt[1], own[1]], dim=2),
                torch.cat([prompt[2], own[2]], dim=2),
                attn_mask=block.mask,
                is_causal=block.mask is None,
                scale=scaling,
                enable_gqa=True,
            )
            outputs.append((output[:, :, prompt_length:] if with_prompt and number else output).transpose(1, 2))
    outputs.append(value.new_zeros(1, packed_row.filler, query.shape[1], value.shape[3]))
    return torch.cat(outputs, dim=1), None


transformers.AttentionInterface.register(IMPLEMENTATION, _attend)
