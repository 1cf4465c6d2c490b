"""LoRA through peft. Engines are sent merged weights, so they need no adapter support."""

from collections.abc import Mapping
from typing import Any

import torch

from lmrl.errors import UserError, first_line


def add_adapters(model: Any, settings: Mapping[str, Any]) -> Any:
    """Changes `model` in place, and returns peft's wrapper around it."""
    import peft

    config = peft.LoraConfig(
        r=settings["lora_rank"],
        lora_alpha=settings["lora_alpha"] or settings["lora_rank"],
        target_modules=settings["lora_modules"] or "all-linear",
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


def adapted_layers(model: Any) -> dict[str, Any]:
    """By the name that the layer's weight has in a model without adapters."""
    return {f"{name}.weight": layer for name, layer in model.named_modules() if hasattr(layer, "lora_A")}


def merged(layer: Any, base: torch.Tensor, down: torch.Tensor, up: torch.Tensor) -> torch.Tensor:
    change = up @ down * layer.scaling["default"]
    return base + (change.T if layer.fan_in_fan_out else change)
