"""Reads a peft adapter folder, and merges it into its base, once, as a model folder in the cache."""

import contextlib
import hashlib
import json
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers import PreTrainedModel

from lmrl.errors import UserError, first_line
from lmrl.models import model_files
from lmrl.models.model_files import cached_folder
from lmrl.types import ModelSource

CONFIG = "adapter_config.json"
_HEADS = ("score.", "classifier.", "pre_classifier.")
_WEIGHTS = ("model*.safetensors", "pytorch_model*.bin")


def is_adapter(path: str) -> bool:
    """Whether this is a folder with an adapter and no whole model."""
    return os.path.isfile(os.path.join(path, CONFIG)) and not any(any(Path(path).glob(each)) for each in _WEIGHTS)


def settings_of(folder: str) -> dict[str, Any]:
    try:
        return dict(json.loads(Path(folder, CONFIG).read_text("utf-8-sig")))
    except (ValueError, TypeError) as error:
        raise UserError(f"{Path(folder, CONFIG)} cannot be read: {first_line(error)}") from None


def base_of(adapter: ModelSource) -> ModelSource:
    """The model that the adapter was trained on. A relative path is looked for beside the adapter too."""
    settings = settings_of(adapter.path)
    name = settings.get("base_model_name_or_path")
    if not name or not isinstance(name, str):
        raise UserError(f"The adapter {adapter.path} names no base model. Set base_model_name_or_path in its {CONFIG}.")
    candidates = [Path(name).expanduser(), Path(adapter.path, name), Path(adapter.path).parent / name]
    path = next((str(each.resolve()) for each in candidates if each.exists()), name)
    if path == str(Path(adapter.path).resolve()) or (path.startswith(("/", ".", "~")) and not os.path.exists(path)):
        raise UserError(
            f"The base model of the adapter {adapter.path} is not at {name}. "
            f"Correct base_model_name_or_path in its {CONFIG}."
        )
    return ModelSource(path, settings.get("revision"), adapter.trust_remote_code)


def attached(base: PreTrainedModel, folder: str, trainable: bool = False) -> Any:
    """peft's wrapper around `base`, with the folder's adapter. Raises unless every one of its layers gets weights."""
    import peft

    if not any(Path(folder).glob("adapter_model.*")):  # peft would look for them on the hub.
        raise UserError(f"The adapter folder {folder} has no weights: no adapter_model.safetensors.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*missing adapter keys")  # peft would go on with the base's weights.
            return peft.PeftModel.from_pretrained(base, folder, is_trainable=trainable, torch_device="cpu").eval()
    except Exception as error:
        cause = " ".join(str(error).split())[:300]
        raise UserError(f"The adapter {folder} does not fit its base model: {cause}") from error


def merged(
    adapter: ModelSource,
    loadable: Callable[[ModelSource], str],
    load_model: Callable[..., PreTrainedModel],
) -> Path:
    """The folder with the merged model. It is in float32, since bfloat16 would round a small update away."""
    base = base_of(adapter)

    def write(folder: Path) -> None:
        wrapper = attached(_fitted_base(base, adapter.path, load_model), adapter.path)
        if wrapper.active_peft_config.is_prompt_learning:
            raise UserError(f"The adapter {adapter.path} is a learned prompt, which cannot be merged into a model.")
        model = _merged_model(wrapper)
        generation_config = getattr(model, "generation_config", None)
        if generation_config:
            # transformers refuses to save many a published generation config, unless it is written as plain JSON.
            model.generation_config = type(generation_config).from_model_config(model.config)
        model.save_pretrained(folder)
        if generation_config:
            generation_config.to_json_file(folder / "generation_config.json")
        own_tokenizer = Path(adapter.path, "tokenizer_config.json").exists()
        if own_tokenizer:
            source = ModelSource(adapter.path, None, adapter.trust_remote_code)
        else:
            source = base
        location = adapter.path if own_tokenizer else loadable(base)
        transformers.AutoTokenizer.from_pretrained(location, **source.hub_arguments).save_pretrained(folder)
        if getattr(model.config, "vision_config", None):  # vLLM reads the image settings of such a model.
            model_files.copy_files(model_files.PROCESSOR_FILES, loadable(base), base.revision, folder)

    stamps = [_stamps(adapter.path), _stamps(loadable(base)), base.revision]
    digest = hashlib.sha256(repr(stamps).encode()).hexdigest()[:16]
    return cached_folder(f"adapter-{digest}", write)


def shapes_in(folder: str) -> dict[str, torch.Size]:
    """Of the adapter's tensors, by their names in the base model. There are none if its weights cannot be read."""
    import peft

    with contextlib.suppress(Exception):  # `attached` names the cause.
        if any(Path(folder).glob("adapter_model.*")):
            tensors = peft.load_peft_weights(folder, device="cpu")
            return {name.removeprefix("base_model.model."): tensor.shape for name, tensor in tensors.items()}
    return {}


def _fitted_base(base: ModelSource, folder: str, load_model: Callable[..., PreTrainedModel]) -> PreTrainedModel:
    """The base model as it was when the adapter was trained: with a classifier's head, or with added tokens."""
    shapes = shapes_in(folder)
    options = {}
    if settings_of(folder).get("task_type") == "SEQ_CLS":
        heads = [name for name in shapes if name.startswith(_HEADS) and name.endswith("weight") and "lora_" not in name]
        options = {"as_classifier": True, "replaced": tuple(name.partition(".")[0] for name in heads)}
        options |= {"num_labels": min(shapes[name][0] for name in heads)} if heads else {}
    model = load_model(base, torch.float32, **options)
    embeddings = model.get_input_embeddings()
    path = next(name for name, module in model.named_modules() if module is embeddings)
    for name in (f"{path}.weight", f"{path}.base_layer.weight", "lm_head.weight", "lm_head.base_layer.weight"):
        if name in shapes and shapes[name][0] != model.get_input_embeddings().num_embeddings:
            model.resize_token_embeddings(shapes[name][0], mean_resizing=False)  # The adapter has all rows.
    return model


def _merged_model(wrapper: Any) -> Any:
    """An adapter may change only one of two tied layers, so each gets a weight of its own first."""
    shared = set()
    for module in wrapper.modules():
        weight = module._parameters.get("weight")
        if weight is not None:
            if id(weight) in shared:
                module.weight = torch.nn.Parameter(weight.detach().clone())
            else:
                module.weight = weight
            shared.add(id(weight))
    # This is read first, since peft turns it off when it finds two weights.
    was_tied = getattr(wrapper.get_base_model().config, "tie_word_embeddings", False)
    model = wrapper.merge_and_unload()
    head = model.get_output_embeddings()
    embeddings = model.get_input_embeddings()
    if head is not None and was_tied:
        is_tied = torch.equal(head.weight, embeddings.weight)
        model.config.tie_word_embeddings = model.config.get_text_config().tie_word_embeddings = is_tied
        if is_tied:
            head.weight = embeddings.weight
    return model


def _stamps(model: str) -> list[Any]:
    """What changes when a model's files do. A hub id has only its name."""
    files = sorted(file for file in Path(model).resolve().glob("*") if file.is_file())
    return [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in files] or [model]
