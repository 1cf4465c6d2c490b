"""Converts a GGUF file, once, into a folder in the cache."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers import PreTrainedConfig
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from lmrl.errors import UserError, first_line
from lmrl.models.model_files import cached_folder


def converted(file: Path, assembled: Callable[..., Any]) -> Path:
    with file.open("rb") as opened:
        if opened.read(4) != b"GGUF":
            raise UserError(f"{file} is not a GGUF file. A model is a hub id, a folder or a GGUF file.")
        opened.seek(0)
        digest = hashlib.file_digest(opened, "sha256").hexdigest()[:16]
    return cached_folder(f"{file.stem}-gguf-{digest}", lambda folder: _convert(file, folder, assembled))


def _convert(file: Path, folder: Path, assembled: Callable[..., Any]) -> None:
    try:
        tokenizer = transformers.AutoTokenizer.from_pretrained(file.parent, gguf_file=file.name)
        loaded = transformers.AutoModelForCausalLM.from_pretrained(
            file.parent, gguf_file=file.name, dtype=torch.float32
        )
    except Exception as error:
        raise UserError(f"Cannot read the GGUF file {file}: {first_line(error)}") from error
    # The weights are dequantised, but transformers will not train or save a model that is marked as quantised.
    vars(loaded.config).pop("quantization_config", None)
    _restore_position_scaling(file, loaded.config)
    assembled(loaded.config, loaded.state_dict()).save_pretrained(folder)
    tokenizer.save_pretrained(folder)


def _restore_position_scaling(file: Path, config: PreTrainedConfig) -> None:
    """transformers drops it. Llama 3's is put back, and any other is refused."""
    import gguf

    reader = gguf.GGUFReader(file)
    divisors = {each.name: torch.tensor(each.data) for each in reader.tensors if each.name.startswith("rope_f")}
    stated = [field.contents() for name, field in reader.fields.items() if name.endswith(".rope.scaling.type")]
    rope = getattr(config, "rope_parameters", None) or {}
    factors = divisors.get("rope_freqs.weight")
    if factors is not None and "rope_theta" in rope:
        rope |= {"rope_type": "llama3", "factor": float(factors.max()), "low_freq_factor": 1.0, "high_freq_factor": 4.0}
        rope["original_max_position_embeddings"] = 8192
        unscaled = rope["rope_theta"] ** (-torch.arange(len(factors)) / len(factors))
        scaled = ROPE_INIT_FUNCTIONS["llama3"](config)[0]
        if scaled.shape == factors.shape and torch.allclose(scaled, unscaled / factors, rtol=1e-3, atol=0):
            return
    if divisors or any(kind != "none" and kind not in str(rope) for kind in stated):
        raise UserError(
            f"{file} scales its positions in a way that would be lost in the conversion. Use the model's Hugging Face "
            "folder instead."
        )
