"""Tiny random checkpoints of the families that people train."""

import json
from pathlib import Path

import torch
import transformers

from tests import tiny

WINDOW = {"sliding_window": 6}
MIXED = WINDOW | {"layer_types": ["sliding_attention", "full_attention"]}
EXPERTS = {"num_experts_per_tok": 2, "moe_intermediate_size": 64}
LONG = {"rope_type": "longrope", "rope_theta": 1e4, "short_factor": [1.0] * 16, "long_factor": [4.0] * 16}
LINEAR = {
    "layer_types": ["linear_attention", "full_attention"],
    **{
        "linear_key_head_dim": 128,
        "linear_value_head_dim": 128,
        "linear_num_key_heads": 2,
        "linear_num_value_heads": 2,
    },
}
TEXT = {
    "llama": {"rope_parameters": {"rope_type": "dynamic", "rope_theta": 1e4, "factor": 4.0}},
    "mistral": WINDOW,
    "qwen2": {},
    "qwen3": {"tie_word_embeddings": True},
    "gemma2": MIXED | {"attn_logit_softcapping": 0.5, "query_pre_attn_scalar": 32},
    "gemma3_text": MIXED,
    "phi3": {"rope_parameters": LONG, "original_max_position_embeddings": 16},
    "olmo2": {},
    "olmo3": MIXED,
    "granite": {"logits_scaling": 4.0},
    "cohere": {},
    "smollm3": {},
    "gpt_neox": {"num_key_value_heads": 2},
    "qwen2_moe": EXPERTS | {"num_experts": 4, "shared_expert_intermediate_size": 64},
    "qwen3_moe": EXPERTS | {"num_experts": 4},
    "mixtral": {"num_local_experts": 4, "intermediate_size": 64},
    "olmoe": {"num_experts": 4, "num_experts_per_tok": 2, "intermediate_size": 64, "num_key_value_heads": 2},
    "granitemoe": {"num_local_experts": 4, "intermediate_size": 64},
    "glm4_moe": EXPERTS | {"n_routed_experts": 4, "first_k_dense_replace": 1},
}
WITH_TOWER = {
    "gemma3": (
        "gemma3_text",
        MIXED,
        {
            "hidden_size": 32,
            "intermediate_size": 32,
            "num_hidden_layers": 1,
            "num_attention_heads": 1,
            "image_size": 32,
        },
    ),
    "qwen3_5": (
        "qwen3_5_text",
        LINEAR
        | {
            "rope_parameters": {
                "rope_type": "default",
                "rope_theta": 1e4,
                "partial_rotary_factor": 0.5,
                "mrope_section": [4, 2, 2],
                "mrope_interleaved": True,
            }
        },
        {"hidden_size": 32, "intermediate_size": 32, "depth": 1, "num_heads": 1, "out_hidden_size": 64},
    ),
}
ONLY_BFLOAT16 = {"qwen3_5"}


def save(folder, family):
    if family in TEXT:
        return tiny.save(folder, family, **TEXT[family])
    text_kind, settings, vision = WITH_TOWER[family]
    text = tiny.model(text_kind, **settings).config.to_dict()
    config = transformers.AutoConfig.for_model(family, text_config=text, vision_config=vision, initializer_range=0.08)
    if family == "gemma3":
        config.mm_tokens_per_image = 4
    torch.manual_seed(0)
    transformers.AutoModelForImageTextToText.from_config(config).save_pretrained(folder)
    tiny.tokenizer().save_pretrained(folder)
    Path(folder, "preprocessor_config.json").write_text(json.dumps({"do_resize": True}))
    return str(folder)
