"""The check at start-up that the fast paths give the numbers of the plain path.

The `why_…` functions rule out a path by the model's config. `comparison` checks the forward pass in float32, before
the model is placed. `GradientCheck` checks the forward and backward pass of the model as it will train: on its device,
in its precision, and perhaps sharded.
"""

import contextlib
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, cast

import numpy as np
import torch
from torch.distributed.tensor import DTensor
from transformers import PreTrainedModel

from lmrl.errors import first_line
from lmrl.logprobs.kernels import small_blocks
from lmrl.logprobs.types import Distribution, Item, MicroBatch

_GRADIENT_TOLERANCE = {torch.float32: 0.01, torch.bfloat16: 0.45}
"""Relative. In bfloat16, rounding alone changes a deep model's gradient by a tenth, and can change a token's expert."""
_PLAIN_LOGITS = ("final_logit_softcapping", "logits_soft_cap", "logit_scale", "logits_scaling", "lm_head_multiplier")
_PLAIN_ATTENTION = ("attn_logit_softcapping", "attention_chunk_size", "alibi")


def _example(scorer: Any, seed: int = 0) -> MicroBatch:
    """Random tokens that take every route through attention, if blocks are small.

    Long branches follow nothing, a short prompt and a long one. Three short branches fill two masked blocks.
    """
    rng = np.random.default_rng(seed)
    vocabulary = scorer.model.get_input_embeddings().num_embeddings
    items: MicroBatch = []
    for group, (prompt_length, lengths) in enumerate([(2, [7, 7]), (6, [7, 7, 3, 3, 3])]):
        prompt = np.append(group, rng.integers(vocabulary, size=prompt_length - 1))
        pictures = None
        if scorer.checks_pictures:  # The two prompts then differ only in their pictures, and are far longer.
            pictures = scorer.vision.example(colour=("red", "blue")[group])
            prompt = pictures.ids
            lengths = lengths[1 : 2 + 2 * group]
        for first, length in enumerate(lengths):
            response = np.append(first % vocabulary, rng.integers(vocabulary, size=length - 1))
            items.append(Item(len(items), group, prompt, response, pictures=pictures))
    return items


def _failure(error: Exception) -> str:
    """Without a fast path, a model needs more memory and not less, so running out of it is no reason to go on."""
    if isinstance(error, torch.OutOfMemoryError | MemoryError):
        raise error
    return f"a trial run raised {type(error).__name__}: {first_line(error)}"


@contextlib.contextmanager
def visiting(model: PreTrainedModel, layers: list[torch.nn.Module], device: torch.device) -> Iterator[None]:
    """Brings one layer at a time to the device, in float32: a model that is to be sharded does not fit there whole."""
    in_layers = {module for layer in layers for module in layer.modules()}
    at_home = {tensor: tensor.data for tensor in [*model.parameters(), *model.buffers()]}

    def move(modules: Iterable[torch.nn.Module], is_leaving: bool = False) -> None:
        for module in modules:
            for tensor in [*module.parameters(recurse=False), *module.buffers(recurse=False)]:
                data = at_home.setdefault(tensor, tensor.data)
                dtype = torch.float32 if data.is_floating_point() else data.dtype
                tensor.data = data if is_leaving else data.to(device, dtype)

    with contextlib.ExitStack() as stack:
        stack.callback(move, list(model.modules()), True)
        move([module for module in model.modules() if module not in in_layers])
        for layer in layers:
            stack.enter_context(layer.register_forward_pre_hook(lambda layer, _: move(layer.modules())))
            stack.enter_context(layer.register_forward_hook(lambda layer, *_: move(layer.modules(), True)))
        yield


def comparison(
    scorer: torch.nn.Module, device: torch.device, report: Callable[[str], None] = lambda _: None
) -> Callable[[], bool]:
    """Returns a function that tells whether the scorer still gives its present numbers. `report` is told why not."""
    items = _example(scorer)

    @torch.no_grad()
    def logprobs(in_bfloat16: bool) -> torch.Tensor:
        with torch.autocast(device.type, torch.bfloat16, enabled=in_bfloat16), small_blocks():
            return scorer(items, Distribution()).logprobs

    try:
        in_bfloat16 = False
        expected = logprobs(False)
    except Exception as error:  # Some kernels take no float32.
        _failure(error)
        in_bfloat16 = True
        expected = logprobs(True)

    def reproduces() -> bool:
        tolerance = 2e-2 if in_bfloat16 else 1e-4
        try:
            found = logprobs(in_bfloat16)
        except Exception as error:
            report(_failure(error))
            return False
        is_close = torch.allclose(found, expected, rtol=tolerance, atol=tolerance)
        if not is_close:
            report(f"a trial run gave other numbers than the plain path, by up to {(found - expected).abs().max():.2g}")
        return is_close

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
        seed: int = 0,
        top_p: float = 1.0,
    ) -> None:
        self._scorer = scorer
        self._masters = masters
        self._backward = backward
        self._items = _example(scorer, seed)
        self._distribution = Distribution(1.0, top_p)
        self._expected_logprobs, self._expected_gradient = self._measure()
        self.reason = "it failed on another learner"
        """Why `passes` has returned false."""

    def passes(self) -> bool:
        """Whether the scorer, as it is set up now, gives what was recorded. Sharded learners must all call this."""
        try:
            logprobs, gradient = self._measure()
        except Exception as error:
            self._clear_gradients()
            self.reason = _failure(error)
            return False
        # Some gradients are 0 but for rounding, such as that of a bias on the keys.
        negligible = 0.01 * torch.cat(list(self._expected_gradient.values())).norm()
        errors = {"the log-probabilities": (logprobs - self._expected_logprobs).abs().mean().item()}
        for kind, expected in self._expected_gradient.items():
            scale = max(expected.norm(), negligible, 1e-30)
            errors[f"the gradient of {kind}"] = float((gradient[kind] - expected).norm() / scale)
        tolerance = _GRADIENT_TOLERANCE[cast(torch.dtype, self._scorer.compute_dtype)]
        wrong = [what for what, error in errors.items() if not error <= tolerance]
        if wrong:
            self.reason = f"{wrong[0]} differed from the plain path's by {errors[wrong[0]]:.0%}"
        return not wrong

    def _measure(self) -> tuple[torch.Tensor, dict[str, torch.Tensor]]:
        """The log-probabilities, and a sketch of the gradient of each kind of parameter, such as all `q_proj`."""
        with small_blocks():
            scores = self._scorer(self._items, self._distribution)
            self._backward(scores.logprobs.sum() + scores.entropy.sum())
        by_kind = defaultdict(list)
        for name, master in self._masters.items():
            by_kind[re.sub(r"\d+", "*", name)].append(_sketch(master))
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
    config = model.config.get_text_config()
    head = model.get_output_embeddings()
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
