"""Turns a hub id, a folder or a GGUF file into something that transformers and vLLM both load."""

import hashlib
import os
import shutil
from pathlib import Path
from typing import Any

import torch
import transformers
from filelock import FileLock

from lmrl.errors import UserError, first_line


def loadable(path: str) -> str:
    """The model's folder or hub id. A GGUF file is converted once, into the cache."""
    transformers.logging.disable_progress_bar()
    if os.path.isfile(path):
        return str(_converted(Path(path)))
    if os.path.isdir(path) and not os.path.isfile(os.path.join(path, "config.json")):
        raise UserError(f"The model folder {path} has no config.json. For a checkpoint, use `lmrl export` first.")
    if not os.path.isdir(path) and (path.startswith(("/", ".", "~")) or path.count("/") > 1 or path.endswith(".gguf")):
        raise UserError(f"The model {path} does not exist.")
    return path


def model_config(path: str) -> Any:
    folder = loadable(path)
    try:
        return transformers.AutoConfig.from_pretrained(folder)
    except (OSError, ValueError) as error:
        cause = "cannot be read" if os.path.isdir(folder) else "is no folder here, and the hub does not give it"
        raise UserError(f"The model {path} {cause}: {first_line(error)}") from None


def check_has_weights(path: str) -> None:
    folder = Path(loadable(path))
    if folder.is_dir() and not any(file.suffix in (".safetensors", ".bin") for file in folder.iterdir()):
        raise UserError(f"The model folder {path} has no weights: no .safetensors or .bin file.")


def load_model(path: str, dtype: torch.dtype) -> Any:
    try:
        model = transformers.AutoModelForCausalLM.from_pretrained(loadable(path), dtype=dtype)
    except UserError:
        raise
    except Exception as error:
        raise UserError(f"Cannot load the weights of {path}: {first_line(error)}") from error
    # Evaluation mode throughout: with dropout, the policy that learns would not be the one that sampled.
    return model.eval()


def empty_model(config: Any) -> Any:
    """The model's structure without memory behind it."""
    try:
        with torch.device("meta"):
            return transformers.AutoModelForCausalLM.from_config(config)
    except ValueError:
        raise UserError(f"A model of the type {config.model_type!r} is not a causal language model.") from None


def cache_bytes_per_token(config: Any, bytes_per_number: int) -> int:
    text = config.get_text_config()
    heads = getattr(text, "num_key_value_heads", None) or text.num_attention_heads
    width = getattr(text, "head_dim", None) or text.hidden_size // text.num_attention_heads
    return 2 * text.num_hidden_layers * heads * width * bytes_per_number


def assembled(config: Any, tensors: dict[str, torch.Tensor]) -> Any:
    """A model around these tensors, fit for saving."""
    model = empty_model(config)
    model.load_state_dict(tensors, assign=True, strict=False)
    model.tie_weights()
    if missing := [name for name, parameter in model.named_parameters() if parameter.is_meta]:
        raise UserError(f"The weights lack {missing[0]}.")
    return model


def _converted(file: Path) -> Path:
    with file.open("rb") as opened:
        if opened.read(4) != b"GGUF":
            raise UserError(f"{file} is not a GGUF file. A model is a hub id, a folder or a GGUF file.")
        opened.seek(0)
        digest = hashlib.file_digest(opened, "sha256").hexdigest()[:16]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lmrl"
    folder = cache / f"{file.stem}-{digest}"
    cache.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"):
        if not folder.exists():
            partial = Path(f"{folder}.partial")
            shutil.rmtree(partial, ignore_errors=True)
            _convert(file, partial)
            partial.rename(folder)
    return folder


def _convert(file: Path, folder: Path) -> None:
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
