"""Finds what stands behind a model's name: a hub id, a folder, an adapter, a GGUF file, a checkpoint or a run."""

import contextlib
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from lmrl.errors import UserError
from lmrl.files import jsonl
from lmrl.files.paths import absolute
from lmrl.models.source import hub_commit, model_config
from lmrl.storage import checkpoints, fingerprints, migrate, model_card
from lmrl.storage.export import export_exactly, export_into_cache
from lmrl.storage.run_folder import RunFolder
from lmrl.types import ModelSource


@dataclass(frozen=True)
class ResolvedModel:
    """A model's files, its commit and its prompting. Every setting and flag that takes a model gets one of these."""

    source: ModelSource
    """Its path may be a checkpoint, which no engine loads. Its template is the user's, or else that of training."""
    commit: str | None
    """A hub model's commit, or the name of a run's checkpoint. As the `revision`, it gives the same model again."""
    is_checkpoint: bool
    trained_with: Mapping[str, Any]
    """If lmrl has trained it: its stop strings, its sampling settings and the messages that its prompts began with."""

    @cached_property
    def weights_digest(self) -> str:
        """A text that changes with any of the model's files."""
        return fingerprints.of_files(self.source)

    @property
    def iteration(self) -> int | None:
        """For a checkpoint, the iterations that it has been trained for."""
        if self.is_checkpoint:
            return checkpoints.read_manifest(Path(self.source.path))["iteration"]
        return None

    @property
    def without_weights(self) -> ModelSource:
        """A source for the model's config and tokenizer, which needs no export."""
        if self.is_checkpoint:
            return replace(self.source, path=str(Path(self.source.path, checkpoints.BASE)))
        return self.source

    def files_for_training(self) -> ModelSource:
        """Returns a source that actors can load for as long as a run lasts. A checkpoint is exported into the cache."""
        if self.is_checkpoint:
            folder = export_into_cache(Path(self.source.path), self.source.trust_remote_code)
            return replace(self.source, path=str(folder))
        return self.source

    @contextlib.contextmanager
    def temporary_files(self) -> Iterator[ModelSource]:
        """Yields a source that an engine can load. A checkpoint is exported, and that copy is deleted afterwards."""
        if not self.is_checkpoint:
            yield self.source
            return
        with tempfile.TemporaryDirectory() as scratch:
            export_exactly(Path(self.source.path), Path(scratch, "model"), self.source.trust_remote_code)
            yield replace(self.source, path=f"{scratch}/model")


def resolve_model(given: ModelSource) -> ResolvedModel:
    """Resolves what the user has named, or raises if it is no model. A run stands for its newest intact checkpoint."""
    path = Path(absolute(given.path))
    run = RunFolder(path)
    commit = None
    if path.is_dir() and run.checkpoints():
        if given.revision:
            path = path / given.revision
        else:
            path, _ = checkpoints.find_newest_intact(path)
        if not path.exists():
            raise UserError(f"The run {given.path} has no checkpoint {given.revision}.")
        commit = path.name
    elif not (path / "config.json").exists() and run.read_config():
        path = run.model
        if not path.exists():
            raise UserError(f"The run {given.path} has not saved a model yet.")

    is_checkpoint = checkpoints.is_checkpoint(path)
    trained_with = _read_prompting(path, is_checkpoint)
    source = replace(
        given,
        chat_template_kwargs=trained_with.pop("chat_template_kwargs", {}) | given.chat_template_kwargs,
        processor_kwargs=trained_with.pop("processor_kwargs", {}) | given.processor_kwargs,
    )
    trained_template = trained_with.pop("chat_template", None)
    if given.chat_template is None:
        source = replace(source, chat_template=trained_template)
    if path.exists():
        source = replace(source, path=str(path), revision=None)
    else:
        commit = hub_commit(source)
        source = replace(source, revision=commit)
    model = ResolvedModel(source, commit, is_checkpoint, trained_with)
    model_config(model.without_weights)
    return model


def resolve_last_checkpoints(given: ModelSource, count: int) -> list[ResolvedModel]:
    """Resolves a run into its `count` newest checkpoints. Any other model stands for itself."""
    saved = RunFolder(Path(absolute(given.path))).checkpoints()
    if not saved or count == 1:
        return [resolve_model(given)]
    if len(saved) < count:
        raise UserError(f"--last asks for {count} checkpoints, and {given.path} has {len(saved)}.")
    return [resolve_model(replace(given, revision=checkpoint.name)) for checkpoint in saved[-count:]]


def _read_prompting(folder: Path, is_checkpoint: bool) -> dict[str, Any]:
    if is_checkpoint:
        manifest = checkpoints.read_manifest(folder)
        return model_card.prompting(manifest["language_model"] | manifest["training"])
    if (folder / model_card.PROMPTING).exists():
        return model_card.prompting(next(jsonl.read(folder / model_card.PROMPTING), {}))
    if folder.is_dir():
        return model_card.prompting(migrate.prompting_of_export(folder))
    return {}
