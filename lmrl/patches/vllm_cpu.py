"""Faster parts for vLLM's CPU worker. None of them changes a probability beyond rounding."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from vllm.model_executor.layers.layernorm import RMSNorm
from vllm.v1.outputs import LogprobsTensors
from vllm.v1.sample.ops.topk_topp_sampler import apply_top_k_top_p

from lmrl.patches._switch import Patch, Selection, replace_method
from lmrl.sampling.engines.drawing import draw

SAMPLER = Patch("vllm_sampler", "vllm", ("0.32",))
LOGPROBS = Patch("vllm_logprobs", "vllm", ("0.32",))
RMS_NORM = Patch("vllm_rms_norm", "vllm", ("0.32",))
SHARED_ROWS = Patch("vllm_shared_rows", "vllm", ("0.32",))

_SHARING = ("LlamaForCausalLM", "Qwen2ForCausalLM", "Qwen3ForCausalLM")
"""In these, tokens meet only in `Attention`."""
_VECTOR_WIDTH = 16


def speed_up(runner: Any, patches: Selection = True, undo: ExitStack | None = None) -> None:
    """Applies the selected patches to a worker's model runner, until `undo` is closed."""
    undo = undo or ExitStack()
    config = runner.model_config
    if not hasattr(runner, "input_batch"):
        return  # The user has chosen vLLM's other model runner.
    if config.logprobs_mode == "processed_logprobs" and SAMPLER.is_on(patches):
        replace_method(runner.sampler.topk_topp_sampler, "forward", _draw, undo)
    if LOGPROBS.is_on(patches):
        replace_method(runner.sampler, "gather_logprobs", _drawn_logprobs, undo)
    if not config.enforce_eager:
        return
    for norm in runner.model.modules():
        is_plain = type(norm) is RMSNorm and norm.has_weight and norm.variance_size_override is None
        if is_plain and norm.hidden_size % _VECTOR_WIDTH == 0 and RMS_NORM.is_on(patches):
            replace_method(norm, "forward", partial(_normalise, norm), undo)
    if type(runner.model).__name__ in _SHARING and not runner.speculative_config and SHARED_ROWS.is_on(patches):
        _SharedRows(runner, undo)


def _draw(logits: torch.Tensor, generators: dict[int, torch.Generator], k: Any, p: Any) -> tuple[torch.Tensor, ...]:
    """One random number for a response, where vLLM makes one for every token of the vocabulary."""
    logprobs = apply_top_k_top_p(logits, k, p).log_softmax(1, dtype=torch.float32)
    uniforms = [torch.rand(1, dtype=torch.float64, generator=generators.get(row)) for row in range(len(logits))]
    return draw(torch.exp(logprobs, out=logits), torch.cat(uniforms))[:, 0], logprobs


def _drawn_logprobs(logprobs: torch.Tensor, _: int, token_ids: torch.Tensor) -> LogprobsTensors:
    """Without the tokens' ranks, which nothing reads and which take two passes over the vocabulary."""
    drawn = token_ids[:, None]
    return LogprobsTensors(drawn.int(), logprobs.gather(1, drawn), torch.zeros_like(token_ids))


def _normalise(norm: Any, hidden: torch.Tensor, residual: torch.Tensor | None = None) -> Any:
    """vLLM has this kernel for CPUs too, but leaves the work to a compiler."""
    if residual is None or not all(
        each.dim() == 2 and each.is_contiguous() and each.dtype == norm.weight.dtype for each in (hidden, residual)
    ):
        return norm.forward_native(hidden, residual)
    torch.ops._C.fused_add_rms_norm(hidden, residual, norm.weight, norm.variance_epsilon)
    return hidden, residual


class _SharedRows:
    """Tokens with the same history go through the model as one row, and apart only through attention, for the cache.

    vLLM shares whole blocks of a prompt. A group also has the prompt's rest in common, and often its first words.
    """

    def __init__(self, runner: Any, undo: ExitStack) -> None:
        self._runner, model = runner, runner.model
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
        batch, starts = self._runner.input_batch, self._runner.query_start_loc.np
        known: dict[tuple[bytes | int, int], int] = {}
        distinct: list[int] = []
        places: list[int] = []
        for request in range(batch.num_reqs):
            tokens, done = batch.token_ids_cpu[request], batch.num_computed_tokens_cpu[request]
            history: bytes | int = tokens[:done].tobytes()
            for token in tokens[done : done + starts[request + 1] - starts[request]].tolist():
                history = known.setdefault((history, token), len(distinct))
                if history == len(distinct):
                    distinct.append(len(places))
                places.append(history)
        return distinct, places
