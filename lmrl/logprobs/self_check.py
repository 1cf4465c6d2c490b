"""The check at start-up that the fast paths give the numbers of the plain path.

The `why_…` functions rule out a path by the model's config. `comparison` checks the forward pass in float32, before
the model is placed. `GradientCheck` checks the forward and backward pass of the model as it will train: on its device,
in its precision, and perhaps sharded.
"""

import contextlib
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import cast

import numpy as np
import torch
from torch.distributed.tensor import DTensor
from transformers import PreTrainedModel

from lmrl.logprobs.types import Distribution, Item, MicroBatch

_FAILURES = (TypeError, ValueError, RuntimeError, AttributeError, KeyError, IndexError, AssertionError)
_GRADIENT_TOLERANCE = {torch.float32: 0.01, torch.bfloat16: 0.45}
"""Relative. In bfloat16, rounding alone changes a deep model's gradient by a tenth, and can change a token's expert."""
_PLAIN_LOGITS = ("final_logit_softcapping", "logits_soft_cap", "logit_scale", "logits_scaling", "lm_head_multiplier")
_PLAIN_ATTENTION = ("attn_logit_softcapping", "attention_chunk_size", "alibi")


def _example(model: PreTrainedModel) -> MicroBatch:
    """Two responses to one prompt and one to another, of random tokens."""
    ids = np.random.default_rng(0).integers(model.get_input_embeddings().num_embeddings, size=(5, 5))
    return [Item(0, 0, ids[0], ids[1]), Item(1, 0, ids[0], ids[2, :3]), Item(2, 1, ids[3, :3], ids[4])]


@contextlib.contextmanager
def visiting(model: PreTrainedModel, layers: list[torch.nn.Module], device: torch.device) -> Iterator[None]:
    """Brings one layer at a time to the device: a model that is to be sharded does not fit there whole."""
    home = model.device
    in_layers = {module for layer in layers for module in layer.modules()}

    def move(modules: Iterable[torch.nn.Module], target: torch.device) -> None:
        for module in modules:
            for tensor in [*module.parameters(recurse=False), *module.buffers(recurse=False)]:
                tensor.data = tensor.data.to(target)

    with contextlib.ExitStack() as stack:
        stack.callback(move, list(model.modules()), home)
        move([module for module in model.modules() if module not in in_layers], device)
        for layer in layers:
            stack.enter_context(layer.register_forward_pre_hook(lambda layer, _: move(layer.modules(), device)))
            stack.enter_context(layer.register_forward_hook(lambda layer, *_: move(layer.modules(), home)))
        yield


def comparison(scorer: torch.nn.Module, device: torch.device) -> Callable[[], bool]:
    """Returns a function that tells whether the scorer still gives the log-probabilities that it gives now."""
    items = _example(scorer.model)

    @torch.no_grad()
    def logprobs(in_bfloat16: bool) -> torch.Tensor:
        with torch.autocast(device.type, torch.bfloat16, enabled=in_bfloat16):
            return scorer(items, Distribution()).logprobs

    try:
        in_bfloat16, expected = False, logprobs(False)
    except _FAILURES:  # Some kernels take no float32.
        in_bfloat16, expected = True, logprobs(True)

    def reproduces() -> bool:
        tolerance = 2e-2 if in_bfloat16 else 1e-4
        try:
            return torch.allclose(logprobs(in_bfloat16), expected, rtol=tolerance, atol=tolerance)
        except _FAILURES:
            return False

    return reproduces


class GradientCheck:
    """Records a scorer's log-probabilities and gradient on a small example, to compare with them later.

    `masters` are the parameters on which `backward` leaves the gradient. Their gradients are 0 afterwards.
    """

    def __init__(
        self,
        scorer: torch.nn.Module,
        masters: Mapping[str, torch.Tensor],
        backward: Callable[[torch.Tensor], None],
    ) -> None:
        self._scorer, self._masters, self._backward = scorer, masters, backward
        self._expected_logprobs, self._expected_gradient = self._measure()

    def passes(self) -> bool:
        """Whether the scorer, as it is set up now, gives what was recorded. Sharded learners must all call this."""
        try:
            logprobs, gradient = self._measure()
        except _FAILURES:
            self._clear_gradients()
            return False
        tolerance = _GRADIENT_TOLERANCE[cast(torch.dtype, self._scorer.compute_dtype)]
        # Some gradients are 0 but for rounding, such as that of a bias on the keys.
        negligible = 0.01 * torch.cat(list(self._expected_gradient.values())).norm()
        return (logprobs - self._expected_logprobs).abs().mean().item() <= tolerance and all(
            (gradient[kind] - expected).norm() <= tolerance * max(expected.norm(), negligible)
            for kind, expected in self._expected_gradient.items()
        )

    def _measure(self) -> tuple[torch.Tensor, dict[str, torch.Tensor]]:
        """The log-probabilities, and a sketch of the gradient of each kind of parameter, such as all `q_proj`."""
        scores = self._scorer(_example(self._scorer.model), Distribution())
        self._backward(scores.logprobs.sum() + scores.entropy.sum())
        by_kind = defaultdict(list)
        for name, master in self._masters.items():
            by_kind[re.sub(r"\d+", "", name)].append(_sketch(master))
        self._clear_gradients()
        return scores.logprobs.detach(), {kind: torch.cat(sketches) for kind, sketches in by_kind.items()}

    def _clear_gradients(self) -> None:
        for master in self._masters.values():
            if master.grad is not None:
                master.grad.zero_()


def _sketch(master: torch.Tensor) -> torch.Tensor:
    """The gradient times a fixed random vector, which keeps relative errors and needs no second copy of the model."""
    gradient = torch.zeros_like(master) if master.grad is None else master.grad
    if isinstance(gradient, DTensor):
        gradient = gradient.to_local()
    if gradient.dim() > 1:
        direction = torch.randn(gradient.shape[-1], generator=torch.Generator().manual_seed(0))
        gradient = gradient @ direction.to(gradient) / len(direction) ** 0.5
    return gradient.flatten().to("cpu", copy=True)


def why_logits_cannot_be_chunked(model: PreTrainedModel) -> str | None:
    """The reason, or None if there is none."""
    config, head = model.config.get_text_config(), model.get_output_embeddings()
    if type(head) is not torch.nn.Linear or head.bias is not None:
        return "its output layer is more than a matrix"
    return next((f"it sets {name}" for name in _PLAIN_LOGITS if getattr(config, name, None) not in (None, 1)), None)


def why_responses_cannot_be_packed(model: PreTrainedModel) -> str | None:
    """The reason, or None if there is none."""
    config = model.config.get_text_config()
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
