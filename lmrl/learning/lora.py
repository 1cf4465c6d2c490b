"""LoRA through peft. Engines are sent merged weights, so they need no adapter support."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from transformers import PreTrainedModel

from lmrl.errors import UserError, first_line
from lmrl.models import adapters
from lmrl.models.source import hub_commit, load_model, tower_tensors
from lmrl.types import ModelSource

if TYPE_CHECKING:
    from peft.tuners.lora import LoraLayer

_VARIANTS = ("use_dora", "modules_to_save", "rank_pattern", "lora_bias", "trainable_token_indices", "layer_replication")
"""Settings with which a peft adapter is more than two factors for each layer. Such an adapter is only merged."""


def load_with_adapters(source: ModelSource, settings: Mapping[str, Any], dtype: torch.dtype = torch.float32) -> Any:
    """The model in peft's wrapper. Its float32 adapters are new, unless `source` is one that can be trained further."""
    longest = settings.get("longest_sequence")
    if continues_adapter(source, settings):
        base = adapters.base_of(source)
        wrapper = adapters.attached(load_model(base, dtype, longest), source.path, trainable=True)
    else:
        base = source
        wrapper = add_adapters(load_model(source, dtype, longest), settings)
    # An exported adapter names its base, which must not be a folder in this machine's cache.
    wrapper.peft_config["default"].base_model_name_or_path = base.path
    wrapper.peft_config["default"].revision = hub_commit(base)
    return wrapper


def continues_adapter(source: ModelSource, settings: Mapping[str, Any]) -> bool:
    """Whether `source` is a plain LoRA adapter with the rank, and any alpha and modules, that the settings ask for."""
    if not adapters.is_adapter(source.path):
        return False
    stored = adapters.settings_of(source.path)
    layers = stored.get("target_modules") or ()
    layers = {layers} if isinstance(layers, str) else {name.rpartition(".")[2] for name in layers}
    return (
        stored.get("peft_type") == "LORA"
        and stored.get("bias", "none") == "none"
        and not any(stored.get(variant) for variant in _VARIANTS)
        and not layers & {"embed_tokens", "wte", "lm_head"}
        and all("lora_" in name for name in adapters.shapes_in(source.path))  # Added tokens come as whole layers.
        and stored.get("r") == settings["lora_rank"]
        and settings["lora_alpha"] in (None, stored.get("lora_alpha"))
        and {name.rpartition(".")[2] for name in settings["lora_modules"] or layers} == layers
    )


def add_adapters(model: PreTrainedModel, settings: Mapping[str, Any]) -> Any:
    """Changes `model` in place, and returns peft's wrapper around it."""
    import peft

    towers = sorted({re.escape(".".join(name.split(".")[:2])) for name in tower_tensors(model)})
    config = peft.LoraConfig(
        r=settings["lora_rank"],
        lora_alpha=settings["lora_alpha"] or settings["lora_rank"],
        target_modules=settings["lora_modules"] or "all-linear",
        exclude_modules=rf"({'|'.join(towers)})(\..*)?" if towers else None,
        task_type="CAUSAL_LM",
    )
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(settings["seed"])  # Every learner must start from the same adapters.
            wrapper = peft.get_peft_model(model, config)
    except ValueError as error:
        raise UserError(f"language_model.lora_modules: {first_line(error)}") from None
    tied = [model.get_output_embeddings()] if model.config.get_text_config().tie_word_embeddings else []
    if any(hasattr(layer, "lora_A") for layer in [model.get_input_embeddings(), *tied]):
        raise UserError("language_model.lora_modules cannot name the embeddings, or an output layer tied to them.")
    return wrapper.eval()


def plain_name(name: str) -> str:
    """The name in a model without adapters. Those of experts' weights are nested in one another."""
    return name.replace(".base_layer", "")


def adapted_layers(model: PreTrainedModel) -> dict[str, Any]:
    """By the name that the layer's weight has in a model without adapters."""
    layers = ((name, layer) for name, layer in model.named_modules() if hasattr(layer, "lora_A"))
    return {f"{plain_name(name)}.{getattr(layer, 'parameter_name', 'weight')}": layer for name, layer in layers}


def merged(layer: "LoraLayer", base: torch.Tensor, down: torch.Tensor, up: torch.Tensor) -> torch.Tensor:
    if is_linear(layer):
        factors = (down.T, up.T) if layer.fan_in_fan_out else (up, down)
        return torch.addmm(base, *factors, alpha=layer.scaling["default"])
    # Only peft knows how the factors of a stack of experts are laid out.
    factors_by_name = {"layer.lora_A.default.weight": down, "layer.lora_B.default.weight": up}
    return base + torch.func.functional_call(_Change(layer), factors_by_name, ())


def kept_share(layer: "LoraLayer", base: torch.Tensor, down: torch.Tensor, up: torch.Tensor) -> float:
    """The projection of what merging changes in `base` on what it should change. It is NaN if that is nothing."""
    exact = merged(layer, torch.zeros_like(base, dtype=torch.float32), down.float(), up.float())
    rounded = merged(layer, base, down, up).float().sub_(base)
    return float(torch.vdot(rounded.flatten(), exact.flatten()) / torch.vdot(exact.flatten(), exact.flatten()))


class _Change(torch.nn.Module):
    def __init__(self, layer: "LoraLayer") -> None:
        super().__init__()
        self.layer = layer

    def forward(self) -> torch.Tensor:
        return self.layer.get_delta_weight("default")


def compute_with_merged_weights(model: PreTrainedModel) -> None:
    """Merging in bfloat16 rounds small updates away. The learner must compute with what the sampler is given."""
    for layer in filter(is_linear, adapted_layers(model).values()):
        layer.forward = partial(_merged_forward, layer)


def is_linear(layer: "LoraLayer") -> bool:
    return type(layer).__name__ == "Linear"


def _merged_forward(layer: "LoraLayer", hidden: torch.Tensor) -> torch.Tensor:
    def matrix(*tensors: torch.Tensor) -> torch.Tensor:
        return merged(layer, *tensors).T if layer.fan_in_fan_out else merged(layer, *tensors)

    factors = layer.lora_A["default"].weight, layer.lora_B["default"].weight
    base = layer.base_layer
    return _MergedLinear.apply(matrix, layer.scaling["default"], hidden, base.bias, base.weight, *factors)


class _MergedLinear(torch.autograd.Function):
    """Merges again in the backward pass, so that no merged copy is kept, and takes only the factors' gradients."""

    @staticmethod
    def forward(
        ctx: Any,
        matrix: Callable,
        scale: float,
        hidden: torch.Tensor,
        bias: torch.Tensor | None,
        *weights: torch.Tensor,
    ) -> Any:
        ctx.save_for_backward(hidden, *weights)
        ctx.matrix, ctx.scale = matrix, scale
        return torch.nn.functional.linear(hidden, matrix(*weights), bias)

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple:
        hidden, base, down, up = ctx.saved_tensors
        inputs, by_output = hidden.flatten(0, -2), grads[0].flatten(0, -2)
        hidden_grad = grads[0] @ ctx.matrix(base, down, up) if ctx.needs_input_grad[2] else None
        down_grad, up_grad = (by_output @ up).T @ inputs, by_output.T @ (inputs @ down.T)
        return None, None, hidden_grad, None, None, down_grad * ctx.scale, up_grad * ctx.scale
