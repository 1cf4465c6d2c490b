"""A language model as a function from responses to their tokens' log-probabilities."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils.checkpoint import checkpoint
from transformers.modeling_layers import GradientCheckpointingLayer

from lmrl.logprobs import packed_attention as attention
from lmrl.logprobs import self_check as trial
from lmrl.logprobs.blockwise_attention import IMPLEMENTATION as BLOCKWISE
from lmrl.logprobs.chunked_head import Distribution, Scores, scores_from_hidden, scores_from_logits
from lmrl.logprobs.packing import MicroBatch
from lmrl.models.source import has_tower
from lmrl.patches.rms_norm import replace_rms_norms

_CPU_ACTIVATION_BYTES = {torch.float32: 700_000_000, torch.bfloat16: 550_000_000}
_KEPT_WIDTHS = 20
"""A layer keeps at most about so many hidden states' worth for its backward pass."""
_PLAIN_LOGITS = ("final_logit_softcapping", "logits_soft_cap", "logit_scale", "logits_scaling", "lm_head_multiplier")
_PLAIN_ATTENTION = ("attn_logit_softcapping", "attention_chunk_size", "alibi")


class Scorer(torch.nn.Module):
    """Starts on the plain path: padded rows through the model's own forward pass."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model
        self.size: int = model.num_parameters()
        self.packs = False
        self.chunks_logits = False
        self.blockwise = False
        self.compute_dtype: torch.dtype = model.dtype
        self._plain_attention = model.config._attn_implementation

    def forward(self, items: MicroBatch, distribution: Distribution) -> Scores:
        """Scores for all sampled tokens, in the order of the items."""
        device = self.model.get_input_embeddings().weight.device
        targets = torch.from_numpy(np.concatenate([item.response_ids[item.scored] for item in items])).to(
            device, torch.long
        )
        if self.packs:
            row = attention.PackedRow(items, device, self.compute_dtype)
            inputs = {"input_ids": row.input_ids, "position_ids": row.position_ids, "packed_row": row}
            predictors = row.predictors
        else:
            inputs, predictors = _padded(items, device)
        if not self.chunks_logits:
            logits = self.model(**inputs, use_cache=False).logits.flatten(0, 1)
            return scores_from_logits(logits[predictors], targets, distribution)
        hidden = self.model.base_model(**inputs, use_cache=False).last_hidden_state.flatten(0, 1)
        weight = self.model.get_output_embeddings().weight
        # Responses that begin alike ask for the same token at the same place.
        pairs, pair_of_token = (predictors * len(weight) + targets).unique(return_inverse=True)
        pairs = torch.nn.functional.pad(pairs, (0, attention.filler_for(len(pairs), self.compute_dtype)))
        hidden = hidden.index_select(0, pairs // len(weight))
        scores = scores_from_hidden(hidden, weight, pairs % len(weight), distribution)
        return Scores(*(values.index_select(0, pair_of_token) for values in scores))

    @cached_property
    def preferred_tokens(self) -> int | None:
        """A CPU gains nothing from a pass whose activations are larger than this allows."""
        if not self.model.get_input_embeddings().weight.is_cpu:
            return None
        width = self.model.get_input_embeddings().weight.shape[1] * self.compute_dtype.itemsize
        return _CPU_ACTIVATION_BYTES[self.compute_dtype] // (_KEPT_WIDTHS * width * max(1, len(self.layers())))

    def choose_paths(self, device: torch.device | None = None) -> list[str]:
        """Turns on each fast path that is right for this model, and says which are not.

        The trial runs on `device`, since some layers have kernels for CUDA alone.
        """
        config = self.model.config.get_text_config()
        head = self.model.get_output_embeddings()
        reasons = {"chunks_logits": _why_plain_logits(config, head), "packs": _why_plain_attention(self.model, config)}
        replace_rms_norms(self.model, device)
        with trial.visiting(self.model, self.layers(), device or self.model.device):
            reproduces = trial.comparison(self, device or self.model.device)
            for path in reasons:
                # The rules above cannot know every architecture, so the path must also prove itself.
                if not reasons[path] and not self._try(path, reproduces):
                    reasons[path] = "a trial run gave other numbers"
            if not self.packs and getattr(self.model, "_supports_attention_backend", False):
                self._try("blockwise", reproduces)
        names = {"chunks_logits": "Logits are not chunked", "packs": "Responses are not packed"}
        return [f"{names[path]} for this model: {reason}." for path, reason in reasons.items() if reason]

    def _try(self, path: str, reproduces: Callable[[], bool]) -> bool:
        self.set_paths(**{path: True})
        self.set_paths(**{path: (is_right := reproduces())})
        return is_right

    def set_paths(
        self, packs: bool | None = None, chunks_logits: bool | None = None, blockwise: bool | None = None
    ) -> None:
        before = self._attention
        self.packs = self.packs if packs is None else packs
        self.chunks_logits = self.chunks_logits if chunks_logits is None else chunks_logits
        self.blockwise = self.blockwise if blockwise is None else blockwise
        if self._attention != before:
            self.model.set_attn_implementation(self._attention)

    @property
    def _attention(self) -> str:
        return attention.IMPLEMENTATION if self.packs else BLOCKWISE if self.blockwise else self._plain_attention

    def layers(self) -> list[torch.nn.Module]:
        text = self.model.get_decoder() if has_tower(self.model.config) else self.model
        return [module for module in text.modules() if isinstance(module, GradientCheckpointingLayer)]

    def checkpoint_activations(self) -> None:
        # transformers' own switch works only in training mode, which would turn dropout on.
        for layer in self.layers():
            layer.forward = partial(checkpoint, layer.forward, use_reentrant=False)


def _padded(items: MicroBatch, device: torch.device) -> tuple[dict[str, Any], torch.Tensor]:
    # Padding on the right comes after everything that is scored, so a causal model needs no mask for it.
    rows = [torch.from_numpy(np.concatenate([item.prompt_ids, item.response_ids[:-1]])).long() for item in items]
    ids = pad_sequence(rows, batch_first=True).to(device)
    predictors = [number * ids.shape[1] + len(item.prompt_ids) - 1 + item.scored for number, item in enumerate(items)]
    inputs = {"input_ids": ids, "attention_mask": torch.ones_like(ids)}
    return inputs, torch.from_numpy(np.concatenate(predictors)).to(device)


def _why_plain_logits(config: Any, head: Any) -> str | None:
    if type(head) is not torch.nn.Linear or head.bias is not None:
        return "its output layer is more than a matrix"
    return next((f"it sets {name}" for name in _PLAIN_LOGITS if getattr(config, name, None) not in (None, 1)), None)


def _why_plain_attention(model: Any, config: Any) -> str | None:
    kinds = set(getattr(config, "layer_types", None) or ())
    window = getattr(config, "sliding_window", None)
    if window and window >= (getattr(config, "max_position_embeddings", None) or window + 1):
        kinds.discard("sliding_attention")  # A window as long as the context never slides.
    elif window and not kinds:
        return "it has a sliding window"
    if kinds - {"full_attention"}:
        return f"it has {min(kinds - {'full_attention'})} layers"
    if not getattr(model, "_supports_attention_backend", False) or getattr(model, "_is_stateful", False):
        return "its attention cannot be replaced"
    if any(kind in str(getattr(config, "rope_parameters", "")) for kind in ("dynamic", "longrope")):
        return "its position encoding depends on the length"
    return next((f"it sets {name}" for name in _PLAIN_ATTENTION if getattr(config, name, None)), None)
