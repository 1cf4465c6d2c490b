"""`run.start_from`: a new run that begins with the weights and the optimizer's state of another run's checkpoint."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lmrl.config.base import LMConfig
from lmrl.errors import UserError
from lmrl.learning import lora
from lmrl.learning.optimizers import check_state_layout
from lmrl.learning.state import MODEL
from lmrl.models.source import structure_of
from lmrl.storage import checkpoints, fingerprints


def find_start(path: str, config: LMConfig) -> Path:
    """Returns the checkpoint that `path` stands for. Raises unless a run with this config can begin with it."""
    given = Path(path).expanduser().absolute()
    if (given / "config.json").exists() or (given / "adapter_config.json").exists():
        raise UserError(
            f"--from takes a run or a checkpoint, and {given} is a model, which has no optimizer state. To start from "
            "it, set language_model.path."
        )
    checkpoint, manifest = checkpoints.find_newest_intact(given)
    difference = _difference(manifest, config)
    if difference:
        raise UserError(
            f"Cannot begin with {checkpoint}: {difference}. Use that run's language_model settings, or start without "
            "the optimizer's state by setting language_model.path to its exported model."
        )
    check_state_layout(manifest, config)
    return checkpoint


def _difference(manifest: Mapping[str, Any], config: LMConfig) -> str | None:
    """Says why the checkpoint's tensors would mean another model under this config, if they would."""
    stored = manifest["language_model"]
    if stored["lora_rank"] != config.lora_rank:
        return f"its language_model.lora_rank is {stored['lora_rank']}, and this config's is {config.lora_rank}"
    if config.lora_rank:
        alpha = stored["lora_alpha"] or stored["lora_rank"]
        if alpha != (config.lora_alpha or config.lora_rank):
            return f"its language_model.lora_alpha is {alpha}, unlike this config's"
        if stored["lora_modules"] != config.lora_modules:
            return f"its language_model.lora_modules are {stored['lora_modules']}, unlike this config's"
        if manifest["fingerprints"].get("base_model") not in (None, fingerprints.of_model(config.source)):
            return f"its adapters belong to the weights of {stored['path']}, and those of {config.model_path} differ"
    model = structure_of(config.source)
    if config.lora_rank:
        lora.add_adapters(model, config.module_settings())
    saved = {name.removeprefix(MODEL): size for name, size in manifest["tensor_bytes"].items()}
    ours = dict(model.named_parameters())
    buffers = dict(model.named_buffers())
    for name, size in saved.items():
        if name not in buffers and (name not in ours or 4 * ours[name].numel() != size):
            return f"its weight {name} does not fit {config.model_path} with this config"
    return None
