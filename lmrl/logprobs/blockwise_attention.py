"""Attention for models whose responses are not packed: windows, soft caps and sinks, a block of queries at a time.

transformers would build a mask, and for caps and sinks the scores, of tokens × tokens.
"""

from collections.abc import Callable
from functools import partial

import torch
import transformers
from torch.utils.checkpoint import checkpoint
from transformers.masking_utils import causal_mask_function, sdpa_mask

from lmrl.logprobs.kernels import attend, block_size, for_each_head

IMPLEMENTATION = "lmrl_blockwise"
_BLOCK_TOKENS = 512


def _lazy_mask(*, batch_size: int, mask_function: Callable, use_vmap: bool = False, **_: object) -> Callable | None:
    """Rows are padded on the right, after all that is scored, so the padding needs no mask."""
    if mask_function is causal_mask_function:
        return None
    return partial(sdpa_mask, batch_size, mask_function=mask_function, allow_is_causal_skip=False, use_vmap=use_vmap)


def _attend(
    module: torch.nn.Module,
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    attention_mask: Callable | None,
    *,
    scaling: float | None = None,
    softcap: float | None = None,
    s_aux: torch.Tensor | None = None,
    **_: object,
) -> tuple[torch.Tensor, None]:
    if attention_mask is None and not softcap and s_aux is None:
        return attend(query, key, value, None, scaling).transpose(1, 2).contiguous(), None
    mask_of = attention_mask or partial(sdpa_mask, len(query), allow_is_causal_skip=False)

    def block(queries: torch.Tensor, start: int, key: torch.Tensor, value: torch.Tensor) -> torch.Tensor:
        mask = mask_of(queries.shape[2], key.shape[2], q_offset=start, device=queries.device)
        # A window sees none of the earliest keys, and the tokens of a picture may see later ones.
        is_seen = mask.any(2).any(0).flatten().int()
        first, unseen_at_end = torch.stack([is_seen.argmax(), is_seen.flip(0).argmax()]).tolist()
        seen = slice(first, len(is_seen) - unseen_at_end)
        key = key[:, :, seen]
        value = value[:, :, seen]
        mask = mask[..., seen]
        if not softcap and s_aux is None:
            return attend(queries, key, value, mask, scaling)
        return _by_hand(queries * (scaling or queries.shape[3] ** -0.5), key, value, mask, softcap, s_aux)

    size = block_size(_BLOCK_TOKENS)
    blocks = query.split(size, dim=2)
    run: Callable[..., torch.Tensor] = block
    if len(blocks) > 1:
        run = partial(checkpoint, block, use_reentrant=False)
    outputs = [run(queries, number * size, key, value) for number, queries in enumerate(blocks)]
    return torch.cat(outputs, dim=2).transpose(1, 2).contiguous(), None


def _by_hand(
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    mask: torch.Tensor,
    softcap: float | None,
    sinks: torch.Tensor | None,
) -> torch.Tensor:
    scores = (query @ for_each_head(key, query).mT).float()
    scores = (softcap * (scores / softcap).tanh() if softcap else scores).masked_fill(~mask, -torch.inf)
    if sinks is not None:
        scores = torch.cat([scores, sinks.float().view(1, -1, 1, 1).expand(*scores.shape[:3], 1)], dim=3)
    return scores.softmax(3)[..., : key.shape[2]].to(value.dtype) @ for_each_head(value, query)


transformers.AttentionInterface.register(IMPLEMENTATION, _attend)
transformers.AttentionMaskInterface.register(IMPLEMENTATION, _lazy_mask)
