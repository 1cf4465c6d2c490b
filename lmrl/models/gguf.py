"""Converts a GGUF file, once, into a folder in the cache."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import transformers

from lmrl.errors import UserError, first_line
from lmrl.models.model_files import cached_folder


def converted(file: Path, assembled: Callable[..., Any]) -> Path:
    with file.open("rb") as opened:
        if opened.read(4) != b"GGUF":
            raise UserError(f"{file} is not a GGUF file. A model is a hub id, a folder or a GGUF file.")
        opened.seek(0)
        digest = hashlib.file_digest(opened, "sha256").hexdigest()[:16]
    return cached_folder(f"{file.stem}-{digest}", lambda folder: _convert(file, folder, assembled))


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
    assembled(loaded.config, loaded.state_dict()).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
