"""A checkpoint as a Hugging Face folder."""

import shutil
from collections.abc import Callable
from pathlib import Path

import torch

from lmrl.errors import UserError
from lmrl.learning import lora
from lmrl.learning.state import MODEL
from lmrl.models.source import assembled, load_model, model_config
from lmrl.training import checkpoints


def export(
    source: Path, out: Path, precision: str = "float32", adapter: bool = False, remark: Callable[[str], None] = print
) -> Path:
    """Replaces `out`, and returns the checkpoint that was used. LoRA is merged in, unless `adapter`."""
    folder, manifest = checkpoints.newest_whole(source, remark)
    settings, dtype = manifest["language_model"], getattr(torch, precision)
    if adapter and not settings["lora_rank"]:
        raise UserError(f"{folder} was not trained with LoRA, so it has no adapter.")
    tensors = {
        name.removeprefix(MODEL): tensor
        for piece in checkpoints.read_pieces(folder)
        for name, tensor in piece.items()
        if name.startswith(MODEL)
    }
    if settings["lora_rank"]:
        base = load_model(settings["path"], torch.float32)
        model = lora.add_adapters(base, settings | {"seed": 0})
        base.load_state_dict(tensors, strict=False)
        model = model if adapter else model.merge_and_unload()
    else:
        model = assembled(model_config(str(folder / checkpoints.BASE)), tensors)
    with checkpoints.appearing_whole(out) as partial:
        for parameter in model.parameters():
            parameter.data = parameter.data.to(dtype)
        # transformers refuses to save many a published generation config, so the original is copied instead.
        model.generation_config = type(model.generation_config).from_model_config(model.config)
        model.save_pretrained(partial)
        shutil.copytree(
            folder / checkpoints.BASE, partial, ignore=shutil.ignore_patterns("config.json"), dirs_exist_ok=True
        )
    return folder
