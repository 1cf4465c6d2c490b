"""Decides whether a folder may take a run, and which settings may differ when a run goes on from a checkpoint."""

import glob
import os
import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from lmrl.config import yaml_text
from lmrl.config.base import LMConfig
from lmrl.config.recipe import FORMAT_VERSION, Recipe, RunSettings
from lmrl.config.settings import declared
from lmrl.errors import UserError, excerpt, secrets
from lmrl.errors.messages import logger
from lmrl.files import jsonl
from lmrl.files.jsonl import Record
from lmrl.storage import migrate
from lmrl.storage.run_folder import RunFolder

_DATA = "environment.env_config.data"
_WHEN_TO_EVALUATE = ("evaluation.evaluation_interval", "evaluation.at_start")
_LONGEST_VALUE = 100
_SHOWN_BEFORE_DIFFERENCE = 30


# The folder


def check_folder(folder: RunFolder, recipe: Recipe, resume: bool, overwrite: bool) -> None:
    """Raises unless the folder is new, or holds a run that the user has asked to resume or to overwrite."""
    if folder.path.exists() and not folder.path.is_dir():
        raise UserError(f"{folder.path} is a file; --out takes a folder.")
    if folder.is_empty():
        return
    stored = folder.read_config()
    if not stored:
        raise UserError(f"{folder.path} is not empty and is not an lmrl run. Choose another folder.")
    if not resume and not overwrite:
        raise UserError(f"{folder.path} already holds a run. Add --resume or --overwrite, or choose another folder.")
    if overwrite:
        refuse_to_delete_inputs(folder, recipe)
        return
    if stored["format_version"] != FORMAT_VERSION:
        version = stored["format_version"]
        raise UserError(f"{folder.config} has format version {version}; this lmrl reads {FORMAT_VERSION}.")
    find_changes_to_run(folder, recipe)
    check_can_start_over(folder)


def check_can_start_over(folder: RunFolder) -> None:
    """Raises if the run's checkpoints are gone, since starting over would erase its logs."""
    if folder.checkpoints():
        return
    logged = folder.last_iteration()
    if folder.saved_marker.exists() or migrate.had_saved(folder.path, _stored_settings(folder), logged):
        raise UserError(
            f"Cannot resume {folder.path}: it had saved a checkpoint, and none is left. Starting over would erase the "
            f"logs of {logged} iterations. Put a checkpoint back, choose another folder, or add --overwrite."
        )


def keep_stored_choices(folder: RunFolder, recipe: Recipe) -> Recipe:
    """Returns the recipe to resume with. Where it leaves a choice to lmrl, that is what the run began with."""
    stored = _stored_settings(folder)
    if not stored:
        return recipe
    config = recipe.config
    if config.lr is None:
        config = config.with_changes(lr=stored.get("training.lr"))
    run = replace(recipe.run, start_from=_same_start(folder, stored.get("run.start_from"), recipe.run.start_from))
    if run.export_precision == "auto":
        run = replace(run, export_precision=stored.get("run.export_precision", "auto"))
    return replace(recipe, config=config, run=run)


def _same_start(folder: RunFolder, stored: str | None, given: str | None) -> str | None:
    """Returns the checkpoint that a run has begun with. `given` may name it or its run, also in a moved project."""
    if given is None:
        return stored
    if stored is None:
        raise UserError(f"Cannot resume {folder.path} with --from {given}, since it did not begin with another run.")
    began = Path(stored)
    path = Path(given).expanduser().absolute()
    for candidate in (path, path / began.name):
        if candidate.parts[-2:] == began.parts[-2:]:
            return str(candidate)
    raise UserError(f"Cannot resume {folder.path} with --from {given}, since it began with {stored}.")


def _stored_settings(folder: RunFolder) -> dict[str, Any]:
    """Returns the run's config by dotted key. It is empty if there is no run."""
    return migrate.upgrade_run_settings(yaml_text.flattened(folder.read_config()))


def refuse_to_delete_inputs(folder: RunFolder, recipe: Recipe) -> None:
    """Raises if clearing the folder would delete a file that this recipe needs."""
    doomed = {path.resolve() for path in folder.outputs()}
    if recipe.run.start_from:
        start = Path(recipe.run.start_from).expanduser().resolve()
        if start == folder.path.resolve() or start in doomed:
            raise UserError(f"--overwrite would delete {start}, which this run starts from. Choose another --out.")
    for key, path in _paths_in(recipe.config.as_sections()):
        # A model's folder may be elsewhere and hold links to the files here.
        files = [file.resolve() for file in [path, *path.glob("*")]]
        if any(not doomed.isdisjoint([file, *file.parents]) for file in files):
            if key == "language_model.path":
                what = "the model that this run starts from"
            else:
                what = f"this run's {key}"
            raise UserError(f"--overwrite would delete {what}, {path}. Choose another --out.")


def _paths_in(sections: dict[str, Any]) -> Iterator[tuple[str, Path]]:
    for key, value in yaml_text.flattened(sections).items():
        items = value[:1000] if isinstance(value, list) else [value]
        for item in items:
            if isinstance(item, dict):
                yield from _paths_in({key: item})
            elif isinstance(item, str) and "/" in item and "\n" not in item and "\0" not in item:
                if os.path.exists(item):
                    yield key, Path(item)
                elif len(item) < 1000:
                    yield from ((key, Path(match)) for match in glob.glob(item))


# The settings


def find_changes_to_run(folder: RunFolder, recipe: Recipe) -> list[Record]:
    """Compares a recipe with the run in the folder. Returns the changes to record, and raises for a refused one."""
    return find_changes(*_before_and_now(folder, recipe), type(recipe.config), folder.path)


def describe_changed_experiment(folder: RunFolder, recipe: Recipe) -> list[str]:
    """Describes each change that would train or evaluate the run otherwise, also those that resuming allows."""
    before, now = secrets.blanked(list(_before_and_now(folder, recipe)))
    changes = []
    for key in find_differing_keys(before, now):
        alters_figures = key.startswith("evaluation.") and key not in _WHEN_TO_EVALUATE
        if alters_figures or on_resume(key, type(recipe.config)) != "free":
            changes.append(_describe_change(key, before.get(key), now.get(key)))
    return changes


def _before_and_now(folder: RunFolder, recipe: Recipe) -> tuple[dict[str, Any], dict[str, Any]]:
    """A setting that the stored run does not know was added later, and stands at its default there."""
    defaults = replace(recipe, config=type(recipe.config)()).as_document()
    return yaml_text.flattened(defaults) | _stored_settings(folder), yaml_text.flattened(recipe.as_document())


def find_changes_to_config(before: LMConfig, now: LMConfig, checkpoint: Path) -> list[Record]:
    """The same for a checkpoint's config and a new one."""
    old, new = (yaml_text.flattened(Recipe("", config, RunSettings()).as_document()) for config in (before, now))
    return find_changes(old, new, type(now), checkpoint)


def find_changes(before: dict[str, Any], now: dict[str, Any], config_class: type, where: Path) -> list[Record]:
    """The same for two flat configs."""
    rules = {key: on_resume(key, config_class) for key in find_differing_keys(before, now)}
    refused = [key for key, rule in rules.items() if rule == "fixed"]
    before, now = secrets.blanked([before, now])
    if refused:
        changes = "; ".join(_describe_change(key, before.get(key), now.get(key)) for key in refused)
        raise UserError(
            f"Cannot resume {where} with another config: {changes}. To go on with other settings, begin a new run "
            "with --from."
        )
    recorded = [key for key, rule in rules.items() if rule == "recorded"]
    return [{"setting": key, "before": before.get(key), "after": now.get(key)} for key in recorded]


def find_differing_keys(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Compares two flat configs. A secret may change, and so may the folders that lead to a file."""
    old = _comparable(before)
    new = _comparable(now)
    return [key for key in old | new if old.get(key) not in (new.get(key), secrets.BLANK)]


def on_resume(dotted_key: str, config_class: type) -> str:
    """Returns what the declaration of this setting says about changing it: "fixed", "free" or "recorded"."""
    section, _, rest = dotted_key.partition(".")
    if section in ("run", "import_from", "format_version"):
        return "free"
    key, _, inner_key = rest.partition(".")
    for name, setting in declared(config_class).items():
        if (setting.section, setting.key or name) != (section, key):
            continue
        if setting.free_keys and re.fullmatch(setting.free_keys, inner_key):
            return "free"
        return setting.on_resume
    return "fixed"


def _describe_change(key: str, before: object, now: object) -> str:
    """Says what a setting was and what it is. Of long values, it shows the part where they begin to differ."""
    texts = [excerpt(value, limit=sys.maxsize) for value in (before, now)]
    start = 0
    if max(map(len, texts)) > _LONGEST_VALUE:
        start = max(0, len(os.path.commonprefix(texts)) - _SHOWN_BEFORE_DIFFERENCE)
    shown = []
    for text in texts:
        end = start + _LONGEST_VALUE
        opening = "…" if start else ""
        closing = "…" if end < len(text) else ""
        shown.append(opening + text[start:end] + closing)
    return f"{key} was {shown[0]}, is {shown[1]}"


def record_changes(folder: RunFolder, changes: list[Record], iteration: int) -> None:
    """Announces changes that apply from `iteration` on, and adds them to the run's `changes.jsonl`."""
    for change in changes:
        before, after = ("null" if change[key] is None else change[key] for key in ("before", "after"))
        logger.warning(f"{change['setting']} changes from {before} to {after}, from iteration {iteration} on.")
    if changes:
        jsonl.append(folder.changes, [{"iteration": iteration} | change for change in changes])


def _comparable(settings: dict[str, Any]) -> dict[str, Any]:
    """Returns a flat config without its secrets, and without what depends on where the project lies."""
    settings = secrets.blanked(settings)
    if os.path.isabs(str(settings.get(_DATA))):
        settings[_DATA] = "a path"
    return {key: without_places(value) for key, value in settings.items()}


def without_places(value: object) -> object:
    """Of a path, only its last name: a project may have moved, and `fingerprints.py` compares the contents.

    Of lmrl's own classes too, since they may have moved. An object is described by its `repr`, without its address.
    """
    if isinstance(value, list):
        return [without_places(item) for item in value]
    if isinstance(value, dict):
        return {key: without_places(item) for key, item in value.items()}
    if isinstance(value, str):
        return re.sub(r" at 0x[0-9a-f]+|^/.*/(?=.)|(?<=^lmrl)\.[\w.]+(?=:\w+$)", "", value)
    return value
