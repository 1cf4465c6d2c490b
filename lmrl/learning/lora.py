"""LoRA through peft. Engines are sent merged weights, so they need no adapter support."""

import re
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from transformers import PreTrainedModel

from lmrl.errors import UserError, first_line
from lmrl.models import adapters, rounding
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
    if isinstance(layers, str):
        layers = {layers}
    else:
        layers = {name.rpartition(".")[2] for name in layers}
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
    return {f"{plain_name(name)}.{_weight_name(layer)}": layer for name, layer in layers}


def is_linear(layer: "LoraLayer") -> bool:
    return type(layer).__name__ == "Linear"


def weight_of(layer: "LoraLayer") -> torch.nn.Parameter:
    """The frozen weight that the layer's adapter changes."""
    return getattr(layer.get_base_layer(), _weight_name(layer))


def _weight_name(layer: "LoraLayer") -> str:
    return getattr(layer, "parameter_name", "weight")


def factors_of(layer: "LoraLayer") -> tuple[torch.nn.Parameter, torch.nn.Parameter]:
    """The adapter's two matrices: the one that projects down, and the one that projects up."""
    return layer.lora_A["default"].weight, layer.lora_B["default"].weight


def in_product_order(layer: "LoraLayer", down: torch.Tensor, up: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """A linear layer's factors as the left and the right one of a product that has the shape of its weight."""
    if layer.fan_in_fan_out:
        return down.T, up.T
    return up, down


def merge(
    layer: "LoraLayer", base: torch.Tensor, down: torch.Tensor, up: torch.Tensor, name: str, seed: int | None
) -> torch.Tensor:
    """Returns `base` with the change that these float32 factors make. With a seed, it is rounded without bias."""
    if is_linear(layer):
        left, right = in_product_order(layer, down, up)
        return rounding.add_product(base, left, right, layer.scaling["default"], name, seed)
    # Only peft knows how the factors of a stack of experts are laid out.
    factors = {"layer.lora_A.default.weight": down, "layer.lora_B.default.weight": up}
    change = torch.func.functional_call(_Change(layer), factors, ()).to(base.dtype)
    if seed is None:
        return base + change
    exact = change.float().add_(base)
    rounding.add_offsets(exact, name, seed)
    return exact.to(base.dtype)


class _Change(torch.nn.Module):
    def __init__(self, layer: "LoraLayer") -> None:
        super().__init__()
        self.layer = layer

    def forward(self) -> torch.Tensor:
        return self.layer.get_delta_weight("default")


def compute_with_merged_weights(model: PreTrainedModel) -> None:
    """Has each adapted layer take its weight as already merged. Its factors then serve only to take the gradient."""
    for layer in adapted_layers(model).values():
        if is_linear(layer):
            layer.forward = partial(_linear_forward, layer)
        else:
            layer.forward = partial(_other_forward, layer)


def _other_forward(layer: "LoraLayer", *arguments: object, **keywords: object) -> Any:
    change = layer.get_delta_weight("default")
    weight = weight_of(layer) + (change - change.detach())  # It has the merged value, and the change's gradient.
    path = next(path for path, module in layer.base_layer.named_modules() if module is layer.get_base_layer())
    name = f"{path}.{_weight_name(layer)}".removeprefix(".")
    return torch.func.functional_call(layer.base_layer, {name: weight}, arguments, keywords, tie_weights=False)


def _linear_forward(layer: "LoraLayer", hidden: torch.Tensor) -> torch.Tensor:
    weight: torch.Tensor = weight_of(layer)
    if layer.fan_in_fan_out:
        weight = weight.T
    return _MergedLinear.apply(hidden, weight, *factors_of(layer), layer.base_layer.bias, layer.scaling["default"])


class _MergedLinear(torch.autograd.Function):
    """Takes the factors' gradients without ever forming that of the whole weight."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden: torch.Tensor,
        weight: torch.Tensor,
        down: torch.Tensor,
        up: torch.Tensor,
        bias: torch.Tensor | None,
        scale: float,
    ) -> Any:
        ctx.save_for_backward(hidden, weight, down, up)
        ctx.scale = scale
        return torch.nn.functional.linear(hidden, weight, bias)

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple:
        hidden, weight, down, up = ctx.saved_tensors
        inputs = hidden.flatten(0, -2)
        by_output = grads[0].flatten(0, -2)
        hidden_grad = grads[0] @ weight if ctx.needs_input_grad[0] else None
        down_grad = (by_output @ up).T @ inputs
        up_grad = by_output.T @ (inputs @ down.T)
        return hidden_grad, None, down_grad * ctx.scale, up_grad * ctx.scale, None, None
