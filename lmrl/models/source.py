"""Turns a hub id, a folder, an adapter or a GGUF file into something that transformers and vLLM both load."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import huggingface_hub.constants
import huggingface_hub.errors
import torch
import transformers
from transformers import PreTrainedConfig, PreTrainedModel

from lmrl.errors import UserError, first_line
from lmrl.models import adapters
from lmrl.models.gguf import converted
from lmrl.models.model_files import PROCESSOR_FILES
from lmrl.models.positions import pin_position_scale
from lmrl.types import ModelSource

Source = str | ModelSource
_snapshots: dict[tuple, Path] = {}


class MissingWeights(UserError):
    """A model's files lack a tensor that its config asks for."""


def loadable(path: Source) -> str:
    """The model's folder or hub id. A GGUF file is converted, and an adapter merged, once, into the cache."""
    source = ModelSource.of(path)
    path = source.path
    transformers.logging.disable_progress_bar()
    if os.path.isfile(path):
        return str(converted(Path(path), assembled))
    if adapters.is_adapter(path):
        return str(adapters.merged(source, loadable, load_model))
    if os.path.isdir(path) and not os.path.isfile(os.path.join(path, "config.json")):
        raise UserError(f"The model folder {path} has no config.json, and is no checkpoint or run.")
    if not os.path.isdir(path) and (path.startswith(("/", ".", "~")) or path.count("/") > 1 or path.endswith(".gguf")):
        raise UserError(f"The model {path} does not exist.")
    return path


def model_config(path: Source) -> Any:
    source = ModelSource.of(path)
    folder = loadable(path)
    try:
        return transformers.AutoConfig.from_pretrained(folder, **source.hub_arguments)
    except (OSError, ValueError) as error:
        if not source.trust_remote_code and _has_own_code(folder, source.revision):
            raise UserError(
                f"The model {source.path} comes with code of its own. If you trust it, set `trust_remote_code`."
            ) from None
        if os.path.isdir(folder):
            cause = "cannot be read"
        else:
            cause = "is no folder here, and the hub does not give it"
        raise UserError(f"The model {source.path} {cause}: {_hub_failure(error)}") from None


def _has_own_code(folder: str, revision: str | None) -> bool:
    with contextlib.suppress(OSError, ValueError):
        settings, _ = PreTrainedConfig.get_config_dict(folder, revision=revision)
        return "auto_map" in settings
    return False


def hub_commit(path: Source) -> str | None:
    """The commit that a hub id and its revision stand for now. A folder has none."""
    name = loadable(path)
    if os.path.isdir(name):
        return None
    model_config(path)  # For its message, if there is no such model.
    return Path(transformers.utils.cached_file(name, "config.json", revision=ModelSource.of(path).revision)).parent.name


def local_folder(path: Source) -> Path:
    """A folder with the model's config and tokenizer. For a commit, the hub is asked only once in a process."""
    source = ModelSource.of(path)
    name = loadable(path)
    if os.path.isdir(name):
        return Path(name)
    key = (name, source.revision, huggingface_hub.constants.HF_HUB_CACHE)
    if key in _snapshots and _snapshots[key].is_dir():
        return _snapshots[key]
    commit = hub_commit(source)
    with contextlib.suppress(Exception):  # `load_tokenizer` names the cause.
        transformers.AutoTokenizer.from_pretrained(name, revision=commit, trust_remote_code=source.trust_remote_code)
    for file in ["generation_config.json", *(PROCESSOR_FILES if has_tower(model_config(source)) else ())]:
        with contextlib.suppress(OSError):
            transformers.utils.cached_file(name, file, revision=commit)
    folder = Path(transformers.utils.cached_file(name, "config.json", revision=commit)).parent
    return _snapshots.setdefault((name, commit, key[2]), folder)


def _hub_failure(error: Exception) -> str:
    """Describes why a model cannot be loaded. The hub answers for a private model as for one that does not exist."""
    if isinstance(error.__cause__, huggingface_hub.errors.RepositoryNotFoundError):
        hint = "If it is gated or private, ask for access on its page, and run `hf auth login` or set HF_TOKEN."
        return f"{first_line(error)} {hint}"
    return first_line(error)


def check_has_weights(path: Source, needs_tower: bool = False) -> None:
    """Raises if a folder's weights are absent or do not fit its config. It keeps none of them in memory."""
    folder = Path(loadable(path))
    if not folder.is_dir():
        return
    if not any(file.suffix in (".safetensors", ".bin") for file in folder.iterdir()):
        raise UserError(f"The model folder {path} has no weights: no .safetensors or .bin file.")
    try:
        model = load_model(path, "auto", as_classifier=is_classifier(model_config(path)), device_map="meta")
    except MissingWeights:
        raise
    except UserError:  # Not every model can be loaded without memory. The real load will tell.
        return
    if needs_tower:
        check_tower_is_whole(model, ModelSource.of(path))


def is_classifier(config: PreTrainedConfig) -> bool:
    return any(name.endswith("ForSequenceClassification") for name in config.architectures or ())


def has_tower(config: PreTrainedConfig) -> bool:
    """Whether the text model is wrapped together with a vision or audio tower."""
    is_text_only = any(name.endswith("ForCausalLM") for name in config.architectures or ())
    wrapped = type(config) in transformers.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING
    return wrapped and config.get_text_config() is not config and not is_text_only


def load_model(
    path: Source,
    dtype: torch.dtype | str,
    longest_sequence: int | None = None,
    as_classifier: bool = False,
    replaced: tuple[str, ...] = (),
    **options: Any,
) -> Any:
    """The model as it was published. Of one with a tower, only the text model is trainable.

    It raises where transformers would make up a weight, unless the weight's name begins with one of `replaced`.
    `options` are for `from_pretrained`.
    """
    source = ModelSource.of(path)
    config = model_config(path)
    # transformers' default attention kernel leaves the soft cap out, without a word.
    if getattr(config.get_text_config(), "attn_logit_softcapping", 0):
        options["attn_implementation"] = "eager"
    if as_classifier:
        auto_class = transformers.AutoModelForSequenceClassification
    else:
        auto_class = _auto_class(config)
    try:
        model, report = auto_class.from_pretrained(
            loadable(source), dtype=dtype, output_loading_info=True, **source.hub_arguments, **options
        )
    except Exception as error:
        raise UserError(f"Cannot load the weights of {source.path}: {_hub_failure(error)}") from error
    tower = set() if as_classifier else tower_tensors(model)
    missing = set(report["missing_keys"])
    names = sorted(name for name in missing - tower if not name.startswith(replaced))
    if names:
        raise _missing_weights(source, names, report["unexpected_keys"])
    model.missing_tower_weights = sorted(missing & tower)  # Text does not need them.
    for name in tower & dict(model.named_parameters()).keys():
        model.get_parameter(name).requires_grad_(False)
    pin_position_scale(model, longest_sequence)
    # Evaluation mode throughout: with dropout, the policy that learns would not be the one that sampled.
    return model.eval()


def check_tower_is_whole(model: Any, source: ModelSource) -> None:
    """Raises if `load_model` has made up a weight of the tower, as for a model that was saved for text alone."""
    if model.missing_tower_weights:
        error = _missing_weights(source, model.missing_tower_weights, ())
        raise MissingWeights(f"{error} Without its vision tower, it cannot be shown pictures.")


def _missing_weights(source: ModelSource, names: list[str], unexpected: Iterable[str]) -> MissingWeights:
    prefixes = (other.removesuffix(name) for name in names[:3] for other in unexpected if other.endswith(f".{name}"))
    prefix = next(prefixes, "")
    if prefix:
        hint = f" Its names have the prefix {prefix!r}. Save it again without."
    else:
        hint = ""
    others = f" and {len(names) - 1} more" if len(names) > 1 else ""
    return MissingWeights(f"The model {source.path} lacks the weight {names[0]}{others}, which would be random.{hint}")


def empty_model(config: PreTrainedConfig, trust_remote_code: bool = False) -> Any:
    """The model's structure without memory behind it."""
    try:
        with torch.device("meta"):
            return _auto_class(config).from_config(config, trust_remote_code=trust_remote_code)
    except ValueError:
        raise UserError(f"A model of the type {config.model_type!r} is not a causal language model.") from None


def structure_of(path: Source) -> Any:
    return empty_model(model_config(path), ModelSource.of(path).trust_remote_code)


def _auto_class(config: PreTrainedConfig) -> Any:
    if has_tower(config):
        return transformers.AutoModelForImageTextToText
    return transformers.AutoModelForCausalLM


def tower_tensors(model: PreTrainedModel) -> set[str]:
    """The names of all that lies outside the text model."""
    if not has_tower(model.config):
        return set()
    text = (model.get_decoder(), model.get_output_embeddings())
    prefixes = tuple(f"{name}." for name, module in model.named_modules() if any(module is part for part in text))
    return {name for name in model.state_dict() if not name.startswith(prefixes)}


def cache_bytes_per_token(config: PreTrainedConfig, bytes_per_number: int) -> int:
    text = config.get_text_config()
    heads = getattr(text, "num_key_value_heads", None) or text.num_attention_heads
    width = getattr(text, "head_dim", None) or text.hidden_size // text.num_attention_heads
    return 2 * text.num_hidden_layers * heads * width * bytes_per_number


def recurrent_layers(config: PreTrainedConfig) -> set[str]:
    """The kinds of layer that keep a state in place of keys and values."""
    text = config.get_text_config()
    kinds = getattr(text, "layer_types", None) or getattr(text, "layers_block_type", None) or ()
    return {kind for kind in kinds if any(word in kind for word in ("linear", "mamba", "conv", "hybrid", "recurrent"))}


def assembled(config: PreTrainedConfig, tensors: dict[str, torch.Tensor], trust_remote_code: bool = False) -> Any:
    """A model around these tensors, fit for saving."""
    model = empty_model(config, trust_remote_code)
    model.load_state_dict(tensors, assign=True, strict=False)
    model.tie_weights()
    missing = [name for name, parameter in model.named_parameters() if parameter.is_meta]
    if missing:
        raise UserError(f"The weights lack {missing[0]}, which the model needs.")
    return model
