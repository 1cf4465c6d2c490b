"""Tells whether problems and models are still the ones that a checkpoint or an evaluation was made with."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lmrl.config.base import LMConfig
from lmrl.config.recipe import plain
from lmrl.errors import UserError, excerpt
from lmrl.models import adapters
from lmrl.models.source import Source, hub_commit, loadable
from lmrl.rewards.runner import RewardRunner
from lmrl.storage import checkpoints
from lmrl.types import ModelSource, digest_values

Fingerprints = dict[str, str]
_BLOCKS, _BLOCK_BYTES = 1024, 2**16
"""Of a larger weight file, only so many evenly spaced blocks are read."""


def of_inputs(config: LMConfig, training: RewardRunner) -> Fingerprints:
    """Returns a digest of each input that a resumed run must find unchanged."""
    about_grading = [key for key in config.env_config if str(key).startswith("grader_")]
    settings = {key: value for key, value in config.env_config.items() if key not in about_grading}
    found = {"environment": digest_values([plain([config.env, settings, config.seed], abridged=True)])}
    found["problems"] = training.digest_problems()
    if config.lora_rank:
        found["base_model"] = of_model(config.source)
    elif Path(config.source.path).exists():
        found["initial_model"] = of_model(config.source)
    if config.teacher_source:
        found["teacher"] = of_model(config.teacher_source)
    return found


def of_model(path: Source) -> str:
    """Returns a hub model's commit, or a digest of a local model's weights."""
    commit = hub_commit(path)
    if commit:
        return commit
    source = ModelSource.of(path)
    folder = Path(loadable(path))
    digest = hashlib.sha256()
    pickled = "pytorch_model*.bin"
    if adapters.is_adapter(source.path):  # The merged weights would depend on this machine's rounding.
        folder = Path(source.path)
        pickled = "adapter_model.bin"
        digest.update(of_model(adapters.base_of(source)).encode())
    for weights in sorted([*folder.glob("*.safetensors"), *folder.glob(pickled)]):
        size = weights.stat().st_size
        with weights.open("rb") as file:
            for start in range(0, size, max(_BLOCK_BYTES, size // _BLOCKS)):
                file.seek(start)
                digest.update(file.read(_BLOCK_BYTES))
    return digest.hexdigest()[:16]


def of_files(source: ModelSource) -> str:
    """Returns a hub model's commit, or a digest of a local model's files. Unlike `of_model`, it reads every byte."""
    path = Path(source.path)
    if checkpoints.is_checkpoint(path):
        manifest = checkpoints.read_manifest(path)
        return digest_values([manifest["files"], manifest["fingerprints"]])
    if not path.exists():
        return hub_commit(source) or source.path
    files = [file for file in sorted(path.iterdir()) if file.is_file()] if path.is_dir() else [path]
    parts = [checkpoints.checksum_of(file) for file in files if file.suffix != ".md"]
    if adapters.is_adapter(source.path):
        parts.append(of_files(adapters.base_of(source)))
    return digest_values(parts)


def check(manifest: Mapping[str, Any], now: Mapping[str, str], config: LMConfig, same_settings: bool = False) -> None:
    """Raises if an input has changed since the checkpoint was saved.

    Other problems pass if they come from other settings, as under PBT.
    `same_settings` says that the settings differ at most in where their files are.
    """
    before = {**now, **manifest["fingerprints"]}
    changed = []
    if (same_settings or before["environment"] == now["environment"]) and before["problems"] != now["problems"]:
        source = config.env_config.get("data") or plain(config.env, abridged=True)
        changed.append(f"the training data ({excerpt(source, 300)})")
    if "base_model" in now and before["base_model"] != now["base_model"]:
        changed.append(f"the base model under the adapters ({config.model_path})")
    has_moved = same_settings and manifest["language_model"]["path"] != config.model_path
    if has_moved and before.get("initial_model") != now.get("initial_model"):
        changed.append(f"the initial model ({config.model_path})")
    if "teacher" in now and before["teacher"] != now["teacher"]:
        changed.append(f"the teacher ({config.teacher_to_load})")
    if changed and not config.allow_changed_inputs:
        raise UserError(
            f"Since the checkpoint was saved, {' and '.join(changed)} changed. Put back the original or, if you "
            "intended the change, set fault_tolerance.allow_changed_inputs=true."
        )
