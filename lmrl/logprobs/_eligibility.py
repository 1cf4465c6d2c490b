"""What a model's config says against each fast path. The self-check catches what these rules cannot know."""

import torch
from transformers import PreTrainedModel

_PLAIN_LOGITS = ("final_logit_softcapping", "logits_soft_cap", "logit_scale", "logits_scaling", "lm_head_multiplier")
_PLAIN_ATTENTION = ("attn_logit_softcapping", "attention_chunk_size", "alibi")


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
