"""A language model as a function from responses to their tokens' log-probabilities."""

import contextlib
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch.utils.checkpoint import checkpoint
from transformers import PreTrainedModel
from transformers.modeling_layers import GradientCheckpointingLayer

from lmrl.logprobs import blockwise_attention, kernels, packed_attention, plain, self_check
from lmrl.logprobs.chunked_head import scores_from_hidden
from lmrl.logprobs.types import Distribution, MicroBatch, Scores
from lmrl.models.source import has_tower
from lmrl.models.vision import Vision
from lmrl.types import ModelSource

_CPU_ACTIVATION_BYTES = {torch.float32: 700_000_000, torch.bfloat16: 550_000_000}
_KEPT_WIDTHS = 20
"""A layer keeps at most about this many hidden states for its backward pass."""
_WITHOUT = {
    "chunks_logits": "Logits are not chunked",
    "packs": "Responses are not packed",
    "blockwise": "Attention is not computed in blocks",
    "fuses_norms": "Norms are not fused",
}


class Scorer(torch.nn.Module):
    """Computes `Scores` for a micro-batch. It takes the plain path until `choose_paths` turns fast ones on."""

    def __init__(self, model: PreTrainedModel, source: ModelSource | None = None) -> None:
        """`source` is where the model's image processor is found, should an item have pictures."""
        super().__init__()
        self.model = model
        self.vision = Vision(model, source) if source else None
        self.checks_pictures = False
        """Whether the self-check's example has pictures."""
        self.size: int = model.num_parameters()
        self.packs = False
        """Whether all responses go through the model as one row, in which common prefixes are shared."""
        self.chunks_logits = False
        """Whether logits are computed for a slice of the vocabulary at a time."""
        self.blockwise = False
        """Whether padded rows attend a block of queries at a time."""
        self.fuses_norms = False
        """Whether RMSNorm layers use PyTorch's own function."""
        self.failed_paths: set[str] = set()
        """Those that the self-check has turned off, although the memory plan counts on them."""
        self.compute_dtype: torch.dtype = model.dtype
        self._plain_attention = self._text_model.config._attn_implementation

    def forward(self, items: MicroBatch, distribution: Distribution) -> Scores:
        """The scores of all sampled tokens, in the order of the items."""
        has_pictures = any(item.pictures for item in items)
        if not self.packs and not self.chunks_logits and not has_pictures:
            return plain.plain_scores(self.model, items, distribution)
        device = self.model.get_input_embeddings().weight.device
        targets = plain.sampled_tokens(items, device)
        inputs: dict[str, Any]
        if self.packs:
            row = packed_attention.PackedRow(items, device, self.compute_dtype)
            inputs = {"input_ids": row.input_ids, "position_ids": row.position_ids, "packed_row": row}
            predictors = row.predictors
        else:
            inputs, predictors = plain.padded_rows(items, device)
        with self._showing_pictures(items, inputs) if has_pictures else contextlib.nullcontext({}) as of_pictures:
            inputs |= of_pictures
            if not self.chunks_logits:
                logits = self.model(**inputs, use_cache=False).logits.flatten(0, 1)
                return plain.scores_from_logits(logits[predictors], targets, distribution)
            hidden = self.model.base_model(**inputs, use_cache=False).last_hidden_state.flatten(0, 1)
        return self._chunked_scores(hidden, predictors, targets, distribution)

    def _showing_pictures(self, items: MicroBatch, inputs: dict[str, Any]) -> contextlib.AbstractContextManager[dict]:
        assert self.vision
        ids = inputs["input_ids"]
        if self.packs:
            owners = inputs["packed_row"].owners()
            depths = inputs["position_ids"].cpu().numpy()
        else:
            owners, depths = np.indices(ids.shape)
        return self.vision.showing(ids, depths, owners, [item.pictures for item in items])

    def _chunked_scores(
        self, hidden: torch.Tensor, predictors: torch.Tensor, targets: torch.Tensor, distribution: Distribution
    ) -> Scores:
        weight = self.model.get_output_embeddings().weight
        vocabulary_size = len(weight)
        # Responses that begin alike ask for the same token at the same position, so each pair is scored once.
        pairs, pair_of_token = (predictors * vocabulary_size + targets).unique(return_inverse=True)
        pairs = torch.nn.functional.pad(pairs, (0, packed_attention.filler_for(len(pairs), self.compute_dtype)))
        hidden = hidden.index_select(0, pairs // vocabulary_size)
        scores = scores_from_hidden(hidden, weight, pairs % vocabulary_size, distribution)
        return Scores(*(values.index_select(0, pair_of_token) for values in scores))

    @cached_property
    def preferred_tokens(self) -> int | None:
        """On a CPU, the size above which a micro-batch takes more memory and is no faster. None on other devices."""
        if not self.model.get_input_embeddings().weight.is_cpu:
            return None
        width = self.model.get_input_embeddings().weight.shape[1] * self.compute_dtype.itemsize
        return _CPU_ACTIVATION_BYTES[self.compute_dtype] // (_KEPT_WIDTHS * width * max(1, len(self.layers())))

    def choose_paths(self, device: torch.device | None = None) -> list[str]:
        """Turns on each fast path that is right for this model, and returns a message for each that is not.

        Each path must also reproduce the plain path's forward pass. That check runs on `device`, since some layers
        have kernels for CUDA alone.
        """
        device = device or self.model.device
        reasons = {
            "chunks_logits": self_check.why_logits_cannot_be_chunked(self.model),
            "packs": self_check.why_responses_cannot_be_packed(self.model),
        }
        reported: list[str] = []
        dtype = self.compute_dtype
        self.compute_dtype = torch.float32
        with self_check.visiting(self.model, self.layers(), device):
            reproduces = self_check.comparison(self, device, reported.append)
            for path in _WITHOUT:
                is_replaceable = getattr(self.model, "_supports_attention_backend", False)
                if reasons.get(path) or (path == "blockwise" and (self.packs or not is_replaceable)):
                    continue
                self.set_paths(**{path: True})
                if not reproduces():
                    self.set_paths(**{path: False})
                    self.failed_paths.add(path)
                    reasons[path] = reported.pop()
        self.compute_dtype = dtype
        return [f"{_WITHOUT[path]} for this model: {reason}." for path, reason in reasons.items() if reason]

    @property
    def paths(self) -> dict[str, bool]:
        """Which fast paths are on, as the arguments of `set_paths`."""
        return {path: getattr(self, path) for path in ("packs", "chunks_logits", "blockwise", "fuses_norms")}

    def set_paths(
        self,
        packs: bool | None = None,
        chunks_logits: bool | None = None,
        blockwise: bool | None = None,
        fuses_norms: bool | None = None,
    ) -> None:
        """Turns fast paths on or off, with no check. None leaves a path as it is."""
        before = self._attention
        if packs is not None:
            self.packs = packs
        if chunks_logits is not None:
            self.chunks_logits = chunks_logits
        if blockwise is not None:
            self.blockwise = blockwise
        if self._attention != before:
            self._text_model.set_attn_implementation(self._attention)  # A vision tower keeps its own.
        if fuses_norms is not None:
            self.fuses_norms = fuses_norms
            kernels.set_norm_kernel(self.model, torch.nn.functional.rms_norm if fuses_norms else None)

    @property
    def _attention(self) -> str:
        if self.packs:
            return packed_attention.IMPLEMENTATION
        if self.blockwise:
            return blockwise_attention.IMPLEMENTATION
        return self._plain_attention

    @property
    def _text_model(self) -> PreTrainedModel:
        return self.model.get_decoder() if has_tower(self.model.config) else self.model

    def layers(self) -> list[torch.nn.Module]:
        """The decoder layers of the text model."""
        return [module for module in self._text_model.modules() if isinstance(module, GradientCheckpointingLayer)]

    def checkpoint_activations(self, layers: int | None = None) -> None:
        """Has the first `layers`, by default all, recompute their activations in the backward pass, to save memory."""
        # transformers' own switch works only in training mode, which would turn dropout on.
        for layer in self.layers()[:layers]:
            layer.forward = partial(checkpoint, layer.forward, use_reentrant=False)
