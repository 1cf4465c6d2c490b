"""Reads what earlier releases have stored, and returns it in the present format. No other module knows an old format.

Version 1 of a checkpoint pickled RLlib's whole config, and gained keys from one release to the next. The file names in
this module are those of the old formats, and so must not follow any later renaming.
"""

import hashlib
import json
import os
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lmrl.config import stored, yaml_text
from lmrl.config.base import LMConfig, UserProcess
from lmrl.errors import UserError, secrets
from lmrl.patches.ray_private import Unpickler
from lmrl.types import digest_values

_ADDED_TO_MANIFESTS: dict[str, Any] = {
    "optimizer": {"name": "adamw", "shards": 1},
    "evaluation": {},
    "evaluated_at": None,
    "fingerprints": {},
    "hub_commits": {},
    "started_from": None,
    "held_out": None,
}
"""The keys that a manifest has not always had, each with what its absence meant."""
_ADDED_TO_STATES: dict[str, Any] = {
    "optimizer": _ADDED_TO_MANIFESTS["optimizer"],
    "evaluation": {},
    "evaluated_at": None,
    "learner": {},  # The counters of `learning/state.py`, each of which may have an entry here.
    "learners": [],
    "problem_sampler": None,
    "rounding": {"precision": "bfloat16"},  # Such a run began without offsets, and goes on without them.
}
"""The same for an algorithm's state. A value that is newly added to checkpoints needs an entry here."""
_SAMPLING = ("stop", "temperature", "top_p", "max_response_tokens")
_UNRECORDED = re.compile(
    r"(adapter_)?model(-\d+-of-\d+)?\.safetensors(\.index\.json)?|(adapter_|generation_|tokenizer_)?config\.json"
    r"|tokenizer\.(json|model)|(vocab|special_tokens_map|added_tokens)\.json|merges\.txt|chat_template\.jinja"
    r"|\w*processor_config\.json|sft_metrics\.jsonl"
)


# Checkpoints


def upgrade_manifest(manifest: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Adds the keys that a version 1 manifest may lack. Its `format_version` still says which files it has."""
    manifest = _ADDED_TO_MANIFESTS | manifest
    if "rounding" not in manifest:
        is_bfloat16 = manifest["language_model"].get("precision") == "bfloat16"
        manifest["rounding"] = {"precision": "bfloat16" if is_bfloat16 else "float32"}
    if "training" not in manifest:
        manifest["training"] = _training_facts(_config_around(folder))
    # One release stored a hub id in place of its commit, which tells nothing.
    if not re.fullmatch("[0-9a-f]{16,}", manifest["fingerprints"].get("base_model", "")):
        manifest["fingerprints"] = {key: each for key, each in manifest["fingerprints"].items() if key != "base_model"}
    return manifest


def read_state(folder: Path, manifest: Mapping[str, Any]) -> dict[str, Any]:
    """Reads the algorithm's state from a version 1 checkpoint. In the first releases, the manifest held all of it."""
    if "lmrl_state.pkl" in manifest["files"]:
        state = _OldUnpickler((folder / "lmrl_state.pkl").read_bytes()).load()
    else:
        state = {
            key: manifest[key]
            for key in ("iteration", "position", "learner", "optimizer", "evaluation", "evaluated_at")
        }
    if state.get("problem_sampler"):  # It chose from all problems, also in a mix.
        state["problem_sampler"] = [{"part": [], **state["problem_sampler"]}]
    return state


def complete_state(state: dict[str, Any]) -> dict[str, Any]:
    """Adds the values that were not yet saved when a checkpoint of any version was written."""
    return _ADDED_TO_STATES | state | {"learner": _ADDED_TO_STATES["learner"] | state["learner"]}


def read_config(folder: Path, manifest: Mapping[str, Any]) -> dict[str, Any]:
    """Reads the config of a version 1 checkpoint, in the form of `config/stored.py`."""
    constructor = _OldUnpickler((folder / "class_and_ctor_args.pkl").read_bytes()).load()
    # Under Tune, the first release stored the subclass that Ray makes for an actor.
    algorithm = getattr(constructor["class"], "__ray_actor_class__", constructor["class"])
    (state,), _ = constructor["ctor_args_and_kwargs"]
    return upgrade_config(state | {"algo_class": algorithm})


def is_old_config(given: Mapping[str, Any]) -> bool:
    """Says whether this is the config of a version 1 checkpoint, as RLlib's own `from_checkpoint` hands it over."""
    return "class" in given


def upgrade_config(state: Mapping[str, Any]) -> dict[str, Any]:
    """Turns the attributes of a pickled config into the form of `config/stored.py`."""
    config = state["class"]()
    ignored = {*stored.ignored_attributes(config), *_GONE_ATTRIBUTES}
    for name, value in state.items():
        if name not in ignored and not isinstance(getattr(LMConfig, name, None), property):
            value = _unwrap_secrets(value)
            _refuse_stand_ins(name, value)
            vars(config)[name] = secrets.map_texts(value, _move_into_variable, name)
    config.algo_class = state["algo_class"]
    config.user_process = UserProcess(state.get("user_folders", ()), state.get("gymnasium_specs", {}))
    if not config.lora_rank:  # These were ignored without a rank, and are now refused.
        config.lora_alpha = config.lora_modules = None
    return stored.from_config(config)


def _move_into_variable(key: str, text: str) -> str:
    """Earlier releases pickled secrets. Such a run goes on with them in this process's environment, and in no file."""
    if not secrets.is_literal(key, text):
        return text
    name = f"LMRL_{secrets.variable_for(key)}_{zlib.crc32(key.encode()):08X}"
    os.environ[name] = text
    return f"${{env:{name}}}"


_GONE_ATTRIBUTES = (
    *("class", "user_folders", "gymnasium_specs", "omp_threads", "hub_commits", "run_context", "run_folder"),
    *("keep_checkpoints", "keep_best", "export_precision", "learner_bytes_beside_engine", "exported_teacher"),
    "reward_model_sizes",
)
"""What earlier configs held besides settings."""


class _StandIn:
    """Takes the place of a class or function that no longer exists."""

    def __init__(self, *arguments: object, **keywords: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        pass


class _Hidden:
    """What earlier releases wrapped a text in that they took for a secret."""

    value: str


def _unwrap_secrets(value: Any) -> Any:
    if type(value) is dict:
        return {key: _unwrap_secrets(item) for key, item in value.items()}
    if type(value) is list:
        return [_unwrap_secrets(item) for item in value]
    if isinstance(value, _Hidden):
        return value.value
    return value


class _OldUnpickler(Unpickler):
    """Finds lmrl's classes where they are today. Names of lmrl or Ray that are gone get a stand-in."""

    def find_class(self, module: str, name: str) -> Any:
        package = module.partition(".")[0]
        if package not in ("lmrl", "ray"):
            return super().find_class(module, name)
        if package == "lmrl" and name == "Hidden":
            return _Hidden
        homes = [module]
        if package == "lmrl":
            homes += [module.replace("._", "."), "lmrl", "lmrl.types"]
        for home in homes:
            try:
                return super().find_class(home, name)
            except (ImportError, AttributeError):
                continue
        return type(f"{module}.{name}", (_StandIn,), {})


def _refuse_stand_ins(setting: str, value: object) -> None:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            _refuse_stand_ins(setting, item)
        return
    kind = value if isinstance(value, type) else type(value)
    if issubclass(kind, _StandIn):
        gone = next(base for base in kind.__mro__ if _StandIn in base.__bases__)
        raise UserError(
            f"The checkpoint's setting {setting} uses {gone.__name__}, which no longer exists. Give "
            "`from_checkpoint` a `config`, or use `lmrl train --resume`."
        )


# Runs


def upgrade_run_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Takes the flat settings of a run's config.yaml, and drops those that the run ignored and that are now refused.

    Earlier releases took a setting such as `target_token` for a secret, and stored a variable in place of its value.
    """
    lost = [key for key, value in settings.items() if key.endswith("_token") and value == _masked_form(key)]
    settings = settings | dict.fromkeys(lost, secrets.BLANK)
    if not settings or settings.get("language_model.lora_rank"):
        return settings
    return settings | {"language_model.lora_alpha": None, "language_model.lora_modules": None}


def _masked_form(key: str) -> str:
    return f"${{env:{secrets.variable_for(key)}}}"


def had_saved(folder: Path, settings: Mapping[str, Any], logged: int) -> bool:
    """Says whether a run without the marker had saved: it has a model, or went on after a checkpoint was due."""
    return 0 < settings.get("run.checkpoint_every", 0) < logged or bool(files_of_unrecorded_export(folder / "model"))


# Evaluations


def upgrade_origin(origin: dict[str, Any]) -> dict[str, Any]:
    """Takes what `lmrl eval` stored beside its responses, and keeps what still means the same."""
    if "problem_count" in origin or not origin:
        return origin
    same = ("samples", "temperature", "top_p", "max_response_tokens", "seed", "precision", "max_prompt_tokens")
    prompting = origin.get("model_options", {})
    max_turns, max_turn_tokens = origin.get("turns", [1, None])
    return {key: origin[key] for key in same if key in origin} | {
        "env": re.sub(r"^/.*/(?=.)", "", str(origin.get("env"))),
        "stop": origin.get("stop", []),
        "max_turns": max_turns,
        "max_turn_tokens": max_turn_tokens,
        "chat_template": digest_values([prompting.get("chat_template")]),
        "chat_template_kwargs": prompting.get("chat_template_kwargs", {}),
    }


def find_unproven(origin: Mapping[str, Any], model: str, env_config: Mapping[str, Any]) -> list[str]:
    """Names what keeps old responses from being reused. They knew a model by its files' sizes and times."""
    if "problem_count" in origin:
        return []
    files = sorted(Path(model).iterdir()) if os.path.isdir(model) else [Path(model)]
    stamps = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.exists()]
    unproven = []
    if hashlib.sha256(json.dumps(stamps).encode()).hexdigest()[:12] != origin.get("model"):
        unproven.append("the weights, as far as can be told")
    if origin.get("env_config") != {key: value for key, value in env_config.items() if key != "data"}:
        unproven.append("env_config")
    return unproven


# Exports


def files_of_unrecorded_export(folder: Path) -> list[Path]:
    """Returns what an export wrote into the folder before exports kept a list of their files."""
    files = [file for file in folder.glob("*") if _UNRECORDED.fullmatch(file.name)]
    has_config = any(file.name in ("config.json", "adapter_config.json") for file in files)
    has_weights = any(file.suffix == ".safetensors" for file in files)
    if has_config and has_weights:
        return files
    return []


def scratch_of_exports(folder: Path) -> list[Path]:
    """Returns what a killed export of an earlier release has left in the folder."""
    return list(folder.glob(".export-*"))


def prompting_of_export(folder: Path) -> dict[str, Any]:
    """Returns how a model was prompted whose export does not say so, from the config of the run around it."""
    config = _config_around(folder)
    return config.get("language_model", {}) | _training_facts(config)


def _config_around(folder: Path) -> dict[str, Any]:
    path = folder.parent / "config.yaml"
    config = yaml_text.read(path) if path.is_file() else None
    if isinstance(config, dict) and {"format_version", "algorithm"} <= config.keys():
        return config
    return {}


def _training_facts(config: Mapping[str, Any]) -> dict[str, Any]:
    if not config:
        return {}
    environment = config.get("environment", {})
    data = environment.get("env_config", {}).get("data")
    return {
        "algorithm": str(config["algorithm"]).rpartition(":")[2],
        "environment": environment.get("env"),
        "data": data if isinstance(data, str) else None,
        **{key: value for key, value in config.get("env_runners", {}).items() if key in _SAMPLING},
    }
