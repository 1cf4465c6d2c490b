"""Replaces the forward pass of vLLM's model on a CPU with one that computes equal tokens once.

vLLM shares whole blocks of a prompt. A group also has the rest of its prompt in common, and often its first words.
On a CPU every row costs time, so sharing them saves more than finding them takes.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch

from lmrl.patches.switch import SHARED_ROWS, Selection, replace_method

_SHARING = ("LlamaForCausalLM", "Qwen2ForCausalLM", "Qwen3ForCausalLM")
"""In these, tokens meet only in `Attention`."""


def speed_up(runner: Any, patches: Selection = True, undo: ExitStack | None = None) -> bool:
    """Patches a worker's model runner until `undo` is closed, if the patch is on and fits. Returns whether it did."""
    is_known = hasattr(runner, "input_batch") and type(runner.model).__name__ in _SHARING
    fits = is_known and runner.model_config.enforce_eager and not runner.speculative_config
    if not fits or not SHARED_ROWS.is_on(patches):
        return False
    _SharedRows(runner, undo or ExitStack())
    return True


class _SharedRows:
    """Tokens with the same history go through the model as one row, and apart only through attention, for the cache."""

    def __init__(self, runner: Any, undo: ExitStack) -> None:
        self._runner = runner
        model = runner.model
        self._rows: tuple[torch.Tensor, torch.Tensor] | None = None
        """In a step with repeated rows: the distinct ones, and for each row its place among those."""
        replace_method(model, "forward", partial(self._forward, model.forward), undo)
        replace_method(model, "compute_logits", partial(self._logits, model.compute_logits), undo)
        for layer in model.model.layers:
            attention = layer.self_attn.attn
            replace_method(attention, "forward", partial(self._attend, attention.forward), undo)

    def _forward(self, forward: Callable, input_ids: Any, positions: torch.Tensor, **others: Any) -> torch.Tensor:
        distinct, places = self._find_rows()
        if input_ids is None or len(places) != len(input_ids) or len(distinct) == len(places):
            self._rows = None
            return forward(input_ids, positions, **others)
        self._rows = kept, spread = torch.tensor(distinct), torch.tensor(places)
        return forward(input_ids[kept], positions[kept], **others).index_select(0, spread)

    def _attend(self, attend: Callable, *inputs: torch.Tensor) -> torch.Tensor:
        if self._rows is None:
            return attend(*inputs)
        kept, spread = self._rows
        return attend(*(each.index_select(0, spread) for each in inputs)).index_select(0, kept)

    def _logits(self, compute: Callable, hidden: torch.Tensor) -> torch.Tensor:
        if self._rows is None:
            return compute(hidden)
        distinct, spread = hidden.unique(dim=0, return_inverse=True)
        return compute(distinct).index_select(0, spread)

    def _find_rows(self) -> tuple[list[int], list[int]]:
        batch = self._runner.input_batch
        starts = self._runner.query_start_loc.np
        known: dict[tuple[bytes | int, int], int] = {}
        distinct: list[int] = []
        places: list[int] = []
        for request in range(batch.num_reqs):
            tokens = batch.token_ids_cpu[request]
            done = batch.num_computed_tokens_cpu[request]
            history: bytes | int = tokens[:done].tobytes()
            for token in tokens[done : done + starts[request + 1] - starts[request]].tolist():
                history = known.setdefault((history, token), len(distinct))
                if history == len(distinct):
                    distinct.append(len(places))
                places.append(history)
        return distinct, places
