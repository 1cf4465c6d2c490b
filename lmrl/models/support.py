"""What can be said from a model's config alone about whether lmrl can train it."""

import importlib.util

import torch
from transformers import PreTrainedConfig

from lmrl.errors import UserError
from lmrl.errors.messages import logger
from lmrl.models.positions import long_scale_start
from lmrl.models.source import has_tower, recurrent_layers


def check_trainable(config: PreTrainedConfig, engine: str, dtype: torch.dtype, longest_sequence: int) -> None:
    if config.is_encoder_decoder:
        raise UserError(f"A model of the type {config.model_type!r} is not a causal language model.")
    if engine == "vllm":
        other_way = "or set env_runners.engine=transformers"
        if getattr(config, "quantization_config", None):
            raise UserError(
                "vLLM would sample from the quantised weights, which differ from the trained ones, so training would "
                f"be off-policy. Use the unquantised model, {other_way}."
            )
        if has_tower(config) and not importlib.util.find_spec("torchvision"):
            raise UserError(f"vLLM needs torchvision for a model with a vision tower. Install it, {other_way}.")
        if (
            dtype == torch.float32
            and hasattr(config.get_text_config(), "linear_key_head_dim")
            and recurrent_layers(config)
        ):
            raise UserError(
                "vLLM runs gated linear attention only in bfloat16. Set language_model.precision=bfloat16, "
                f"{other_way}."
            )
    if has_tower(config):
        logger.warning("Only the text model is trained; the checkpoint's other parts are exported as they are.")
    start = long_scale_start(config, longest_sequence)
    if start:
        logger.warning(
            f"The prompt and response token limits add up to more than {start}, so the model's long position scale "
            "(LongRoPE) is used for every sequence, including short ones."
        )
