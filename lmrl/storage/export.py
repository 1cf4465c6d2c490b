"""A checkpoint as a Hugging Face folder."""

import hashlib
import json
import shutil
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
import transformers
from transformers import PreTrainedModel

from lmrl.errors import UserError
from lmrl.learning import lora
from lmrl.learning.state import MODEL
from lmrl.models.codec import Codec
from lmrl.models.model_files import cached_folder
from lmrl.models.rounding import Rounding, add_offsets
from lmrl.models.source import assembled, has_tower, hub_commit, load_model, model_config
from lmrl.storage import checkpoints, fingerprints, model_card
from lmrl.storage.model_folder import replacing_model, scratch_for
from lmrl.types import ModelSource, WeightBucket


def export(
    source: Path,
    out: Path,
    precision: str = "auto",
    adapter: bool = False,
    trust_remote_code: bool = False,
    extra_files: dict[str, str] | None = None,
) -> Path:
    """Replaces the model in `out`, and returns the checkpoint that was used. LoRA is merged in, unless `adapter`."""
    with checkpoints.holding([source, *checkpoints.list_in(source)][-1]):
        folder, manifest = checkpoints.find_newest_intact(source)
        # A checkpoint may come from anyone, so it cannot ask for its own code to be trusted.
        manifest["language_model"]["trust_remote_code"] = trust_remote_code
        _export(folder, manifest, out, precision, adapter, extra_files or {})
    return folder


def export_exactly(checkpoint: Path, out: Path, trust_remote_code: bool) -> None:
    """As `export`, but a damaged checkpoint is an error, and no other stands in for it."""
    checkpoints.verify(checkpoint)
    export(checkpoint, out, trust_remote_code=trust_remote_code)


def export_into_cache(checkpoint: Path, trust_remote_code: bool) -> Path:
    """Returns the folder of a checkpoint's model, which is written only once."""
    checkpoints.read_manifest(checkpoint)
    digest = hashlib.sha256((checkpoint / checkpoints.MANIFEST).read_bytes()).hexdigest()[:16]
    return cached_folder(f"checkpoint-{digest}", lambda out: export_exactly(checkpoint, out, trust_remote_code))


def _export(
    folder: Path,
    manifest: dict[str, Any],
    out: Path,
    precision: str,
    adapter: bool,
    extra_files: dict[str, str],
) -> None:
    settings = manifest["language_model"]
    rounding = Rounding() if adapter else _rounding_for(manifest, precision)
    dtype = rounding.dtype if precision == "auto" else getattr(torch, precision)
    if adapter and not settings["lora_rank"]:
        raise UserError(f"{folder} was not trained with LoRA, so it has no adapter.")
    tensors = {
        name.removeprefix(MODEL): tensor
        for bucket in checkpoints.read_buckets(folder)
        for name, tensor in bucket.items()
        if name.startswith(MODEL)
    }
    origin = ModelSource.of(settings)
    config = model_config(ModelSource(str(folder / checkpoints.BASE), trust_remote_code=origin.trust_remote_code))
    if settings["lora_rank"] or has_tower(config):  # A checkpoint holds only what is trained.
        origin = _find_base(origin, manifest, out, adapter)
        if settings["lora_rank"]:
            model = lora.load_with_adapters(origin, settings | {"seed": 0})
            base = model.get_base_model()
        else:
            model = base = load_model(origin, torch.float32)
        base.load_state_dict(tensors, strict=False)
        if settings["lora_rank"] and not adapter:
            model = _merge_adapters(model, rounding)
    else:
        model = assembled(config, tensors, origin.trust_remote_code)
    _round_parameters(model, rounding, dtype)
    with replacing_model(out) as partial:
        # transformers refuses to save many a published generation config, so the original is copied instead.
        model.generation_config = type(model.generation_config).from_model_config(model.config)
        model.save_pretrained(partial)
        if adapter and has_tower(config):
            _name_for_text_model(partial / "adapter_model.safetensors", base)
        (partial / "README.md").unlink(missing_ok=True)  # peft's empty model card.
        for name, content in (model_card.files_for(manifest, out, adapter, has_tower(config)) | extra_files).items():
            (partial / name).write_text(content, encoding="utf-8")
        shutil.copytree(
            folder / checkpoints.BASE, partial, ignore=shutil.ignore_patterns("config.json"), dirs_exist_ok=True
        )
        trained_as = replace(ModelSource.of(settings), path=str(folder / checkpoints.BASE), revision=None)
        _state_end_tokens(partial / "generation_config.json", Codec(trained_as).end_tokens)


def _rounding_for(manifest: dict[str, Any], precision: str) -> Rounding:
    """How a checkpoint's float32 weights become the model that is exported in this precision."""
    rounding = Rounding(**manifest["rounding"])
    if rounding.seed is None and precision not in ("auto", rounding.precision):
        return Rounding()  # These weights hold no offsets, and more of what was learned than those that sampled.
    return rounding


@torch.no_grad()
def _merge_adapters(wrapper: Any, rounding: Rounding) -> PreTrainedModel:
    """Returns the model without peft's layers, and with the weights that the learner sends to an engine."""
    for name, layer in lora.adapted_layers(wrapper.get_base_model()).items():
        weight = lora.weight_of(layer)
        weight.data = lora.merge(layer, weight.to(rounding.dtype), *lora.factors_of(layer), name, rounding.seed)
    return wrapper.unload()


def _round_parameters(model: torch.nn.Module, rounding: Rounding, dtype: torch.dtype) -> None:
    """Rounds the weights as the run did, and casts them to `dtype`. Those of a float32 run are rounded without bias."""
    for name, parameter in model.named_parameters():
        weight = parameter.data.to(rounding.dtype)
        if weight.dtype == torch.float32 and dtype != torch.float32:
            add_offsets(weight, name, seed=0, dtype=dtype)
        parameter.data = weight.to(dtype)


def export_buckets(
    buckets: Iterable[WeightBucket],
    base: ModelSource,
    facts: dict[str, Any],
    out: Path,
    precision: str,
    adapter: bool,
    extra_files: dict[str, str],
) -> None:
    """As `export`, for weights that are in no checkpoint yet. `base` and `facts` are those of `checkpoints.write`."""
    with scratch_for(out, "_weights") as scratch:
        checkpoints.write(scratch / "weights", buckets, base, facts, {})
        export(scratch / "weights", out, precision, adapter, base.trust_remote_code, extra_files)


def _state_end_tokens(file: Path, end_tokens: list[int]) -> None:
    """transformers stops only at the tokens in this file, and a base model's lacks the one that ends a turn."""
    settings = json.loads(file.read_bytes()) if file.exists() else {}
    stated = settings.get("eos_token_id")
    if not set(end_tokens) <= set(stated if isinstance(stated, list) else [stated]):
        settings.pop("_from_model_config", None)  # With that, transformers may go back to config.json.
        file.write_text(json.dumps(settings | {"eos_token_id": end_tokens}, indent=2))


def _name_for_text_model(file: Path, model: PreTrainedModel) -> None:
    """For some models with a tower, such as Qwen3.5, `AutoModelForCausalLM` loads the text model alone.

    Its layers have other names, and peft would load no adapter into them. The file gets each tensor under both names.
    """
    if transformers.MODEL_FOR_CAUSAL_LM_MAPPING.get(type(model.config), type(model)) is type(model):
        return
    decoder = next(name for name, module in model.named_modules() if module is model.get_decoder())
    tensors = safetensors.torch.load_file(file)
    renamed = {name.replace(f".{decoder}.", ".model.", 1): tensor.clone() for name, tensor in tensors.items()}
    safetensors.torch.save_file(renamed | tensors, file, metadata={"format": "pt"})


def _find_base(base: ModelSource, manifest: dict[str, Any], out: Path, adapter: bool) -> ModelSource:
    if Path(base.path).resolve() == out.resolve():
        raise UserError(f"{out} is the base model that this checkpoint needs. Choose another folder.")
    if checkpoints.is_checkpoint(Path(base.path)):
        base = replace(base, path=str(export_into_cache(Path(base.path), base.trust_remote_code)))
    recorded = manifest["fingerprints"].get("base_model")
    if recorded and hub_commit(base):
        return replace(base, revision=recorded)
    if recorded and not adapter and recorded != fingerprints.of_model(base):
        raise UserError(
            f"The base model {base.path} has changed since these adapters were trained. Put back the original."
        )
    return base
