"""A run as a YAML file: a section for each builder method, and `run` for what goes to Tune."""

import os
from collections import UserList
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import resources
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from lmrl import plugins
from lmrl.config import yaml_text
from lmrl.config.base import LMConfig
from lmrl.config.other_names import hint_for, known_elsewhere
from lmrl.config.settings import EXPORT_PRECISIONS, MAPPING, NULL, TEXT, one_of, whole
from lmrl.errors import UserError, excerpt, refuse_secrets, suggest
from lmrl.files.paths import absolute, absolute_paths, template_text

FORMAT_VERSION = 1


@dataclass(frozen=True)
class RunSettings:
    """The `run` section of a YAML file: how long Tune trains, and what it saves."""

    iterations: int = field(default=100, metadata={"rule": whole(1)})
    """The number of iterations. Each samples one batch and learns from it."""
    start_from: str | None = field(default=None, metadata={"rule": TEXT | NULL})
    """Another run's folder or checkpoint, with whose weights and optimizer state this run begins. `--from` sets it."""
    checkpoint_every: int = field(default=20, metadata={"rule": whole(0)})
    """Saves a checkpoint after every n-th iteration. The last iteration is always saved, and with 0 it is the only
    one."""
    keep_checkpoints: int | None = field(default=2, metadata={"rule": whole(1) | NULL})
    """How many of the newest checkpoints are kept. Null keeps all."""
    max_failures: int = field(default=2, metadata={"rule": whole(0)})
    """How many times a run that has crashed is restarted from its last checkpoint."""
    export_precision: str = field(default="auto", metadata={"rule": EXPORT_PRECISIONS})
    """The precision in which `model/` and `best/` are written. `auto` is the one in which the run has sampled."""
    loggers: dict[str, Any] = field(default_factory=dict, metadata={"rule": MAPPING})
    """Tune's logger callbacks, by name or as `module:Class`, each with its arguments."""
    keep_best: str | None = field(default=None, metadata={"rule": TEXT | NULL})
    """An evaluation metric, such as `eval/held_out/pass@1`. The model with the best value is kept in `best/`."""
    keep_best_mode: str = field(default="max", metadata={"rule": one_of("max", "min")})
    """Whether a higher (`max`) or a lower (`min`) value of `keep_best` is better."""
    patience: int | None = field(default=None, metadata={"rule": whole(1) | NULL})
    """Stops the run after this many evaluations with no improvement. It watches `keep_best`, or if that is null, pass@1
    on the first evaluation set."""
    show_every: int = field(default=10, metadata={"rule": whole(0)})
    """Prints a prompt with its best and worst response in the first and in every n-th iteration. 0 prints none. It
    needs `reporting.log_groups` above 0."""


@dataclass(frozen=True)
class Recipe:
    """A whole YAML file: the algorithm's name, its config and the `run` section."""

    algorithm: str
    config: LMConfig
    run: RunSettings
    abridged: bool = False
    """For a config built in Python, which may hold a whole data set: long lists are only described."""

    def as_document(self) -> dict[str, Any]:
        """Returns every setting spelled out, so that the file runs the same when defaults change."""
        folders = self.config.user_process.folders
        head = {"format_version": FORMAT_VERSION, "algorithm": self.algorithm, "import_from": folders}
        sections = self.config.as_sections()
        sections["training"]["lr"] = self.config.resolved_lr
        return plain({**head, **sections, "run": vars(self.run)}, self.abridged)


def plain(value: object, abridged: bool) -> Any:
    if isinstance(value, dict):
        return {key: plain(item, abridged) for key, item in value.items()}
    if isinstance(value, list | tuple | UserList):
        if abridged and len(value) > 100:
            return f"<{len(value)} items>"
        return [plain(item, abridged) for item in value]
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, float):  # A search space gives NumPy's.
        return float(value)
    if hasattr(value, "__qualname__"):
        return f"{value.__module__}:{value.__qualname__}"
    return str(value)


class _Rows(UserList):
    def __repr__(self) -> str:
        return f"<{len(self)} items>"


def without_rows(value: object) -> Any:
    """For Tune's results, which repeat the config: inline data stays usable, but JSON and CSV get only its length."""
    if isinstance(value, dict):
        return {key: without_rows(item) for key, item in value.items()}
    if isinstance(value, list) and value and (len(value) > 100 or isinstance(value[0], dict)):
        return _Rows(value)
    return value


def shipped_recipes() -> dict[str, Path]:
    folders = [resources.files(entry.value) for entry in entry_points(group="lmrl.recipes")]
    files = [Path(str(file)) for folder in folders for file in folder.iterdir()]
    return {file.stem: file for file in sorted(files) if file.suffix == ".yaml"}


def _read_document(name: str, overrides: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """Returns a recipe's unchecked sections, and the folders that its paths are relative to."""
    path = _find(name)
    document = yaml_text.read(path)
    if not isinstance(document, dict):
        raise UserError(f"{path} must hold sections such as `environment:` and `training:`, not {excerpt(document)}.")
    _forget_implied_decay(document)
    for override in overrides:
        _override(document, override)
    refuse_secrets(document)  # First, since other messages quote values.
    version = document.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise UserError(f"{path} has format version {version}; this lmrl reads {FORMAT_VERSION}. Upgrade lmrl.")
    folders = [os.getcwd(), str(path.parent.absolute())]
    for folder in [*_stored_folders(document), *reversed(folders)]:
        plugins.search_also(folder)
    return document, folders


def load_recipe(
    name: str,
    overrides: Sequence[str] = (),
    needs_model: bool = True,
    run: Mapping[str, Any] | None = None,
) -> Recipe:
    """Reads and checks a YAML file or a shipped recipe, with overrides such as `training.lr=1e-6`, and for `run`."""
    document, folders = _read_document(name, overrides)
    given_run = document.pop("run", None) or {}
    algorithm = document.pop("algorithm", "OPO")
    TEXT.check("algorithm", algorithm)
    config = _default_config(algorithm)
    MAPPING.check("run", given_run)
    run_settings = _run_settings({**given_run, **(run or {})}, type(config))
    if run_settings.start_from:
        run_settings = replace(run_settings, start_from=absolute(run_settings.start_from, folders))
    model = document.get("language_model")
    if isinstance(model, dict) and "chat_template" in model:
        model["chat_template"] = template_text(model["chat_template"], folders)
    _apply(config, absolute_paths(document, folders))
    if not needs_model:
        config.model_path = config.model_path or "none"
    return _completed(Recipe(algorithm, config, run_settings))


def recipe_of(config: LMConfig, run: Mapping[str, Any]) -> Recipe:
    """The checked recipe of a config that was built in Python. It holds a copy."""
    if not isinstance(config, LMConfig) or not config.algo_class:
        raise UserError(
            f"The config must be that of an algorithm, such as OPOConfig(), a YAML file or a recipe's name, not "
            f"{excerpt(config)}. A config class of your own needs an lmrl.LMAlgorithm whose `config_class` it is."
        )
    config.to_dict()  # Raises, and names the object, if Tune could not be given it.
    names = [entry.name for entry in entry_points(group="lmrl.algorithms") if entry.load() is config.algo_class]
    algorithm = names[0] if names else plain(config.algo_class, abridged=False)
    return _completed(
        Recipe(algorithm, config.copy(copy_frozen=False), _run_settings(run, type(config)), abridged=True)
    )


def _completed(recipe: Recipe) -> Recipe:
    config = recipe.config
    config.remember_user(folders=list(dict.fromkeys([*config.user_process.folders, *plugins.user_folders])))
    if config.lr_decay and config.decay_iterations is None:
        config.decay_iterations = _implied_decay(recipe.run.iterations, config.warmup_iterations)
    config.validate()
    return recipe


def _implied_decay(iterations: Any, warmup: Any) -> Any:
    """The decay ends with the run, or just after the warm-up if the run is shorter. Bad values are refused later."""
    if isinstance(iterations, int) and isinstance(warmup, int):
        return max(iterations, warmup + 1)
    return iterations


def _forget_implied_decay(document: dict[str, Any]) -> None:
    """A run's config.yaml spells out a decay that only followed `run.iterations`. It must go on following that."""
    training = document.get("training")
    run = document.get("run")
    is_stored = "format_version" in document and isinstance(training, dict) and isinstance(run, dict)
    if is_stored and training and run:
        implied = _implied_decay(run.get("iterations"), training.get("warmup_iterations"))
        if training.get("decay_iterations") == implied:
            training["decay_iterations"] = None


def apply_overrides(config: LMConfig, overrides: Sequence[str]) -> None:
    document: dict[str, Any] = {}
    for override in overrides:
        _override(document, override)
    _apply(config, document)


def _apply(config: LMConfig, document: dict[str, Any]) -> None:
    """Reports the faults of all sections together, since each try takes the user a while."""
    faults = []
    for section, settings in document.items():
        try:
            _apply_section(config, section, settings)
        except UserError as fault:
            faults.append(fault)
    if faults:
        raise faults[0] if len(faults) == 1 else UserError("\n".join(map(str, faults)))


def _apply_section(config: LMConfig, section: str, settings: dict[str, Any] | None) -> None:
    if section not in config.sections():
        raise UserError(f"There is no section {section!r}. {_section_hint(config, str(section), settings)}")
    (MAPPING | NULL).check(section, settings)
    try:
        getattr(config, section)(**{str(key): value for key, value in (settings or {}).items()})
    except (TypeError, ValueError, AssertionError) as error:  # RLlib's builders raise these for its own settings.
        raise error if isinstance(error, UserError) else UserError(f"{section}: {error}") from None


def _section_hint(config: LMConfig, section: str, settings: object) -> str:
    """TRL's configs have no sections, and verl's have others. Their settings are named where lmrl knows them."""
    names = yaml_text.flattened({section: settings})
    ours = {key for keys in config.sections().values() for key in keys}
    hints = []
    for name in names:
        key = name.rpartition(".")[2]
        if (key in ours and name == section) or (key not in ours and known_elsewhere(key, type(config))):
            hints.append(f"{name}: {hint_for(key, {}, type(config))}")
    return " ".join(hints[:8]) or suggest(section, [*config.sections(), "algorithm", "run"])


def _find(name: str) -> Path:
    if os.path.isfile(name):
        return Path(name)
    shipped = shipped_recipes()
    stem = name.removesuffix(".yaml")
    if stem in shipped:
        return shipped[stem]
    raise UserError(f"{name} is neither a file nor a shipped recipe. {suggest(name, shipped)}")


def _stored_folders(document: dict[str, Any]) -> list[str]:
    folders = document.pop("import_from", None) or []
    folders = folders if isinstance(folders, list) else [folders]
    return [os.path.abspath(folder) for folder in map(str, folders) if os.path.isdir(folder)]


def _override(document: dict[str, Any], override: str) -> None:
    dotted, equals, text = override.partition("=")
    *parents, key = dotted.strip().split(".")
    if not equals or not key:
        raise UserError(f"An override is written section.key=value, unlike {override!r}.")
    for parent in parents:
        if document.get(parent) is None:
            document[parent] = {}
        MAPPING.check(f"In the override of {dotted}, {parent}", document[parent])
        document[parent] = dict(document[parent])  # A YAML alias may share the original with another section.
        document = document[parent]
    document[key] = yaml_text.parse(text, f"The override of {dotted}")


def _run_settings(settings: Mapping[str, Any], config_class: type) -> RunSettings:
    fields = RunSettings.__dataclass_fields__
    if isinstance(settings.get("start_from"), os.PathLike):
        settings = {**settings, "start_from": os.fspath(settings["start_from"])}
    refuse_secrets({"run": dict(settings)})
    for key, value in settings.items():
        if key not in fields:
            raise UserError(f"run has no setting {key!r}. {hint_for(str(key), fields, config_class)}")
        fields[key].metadata["rule"].check(f"run.{key}", value)
    return RunSettings(**settings)


def _default_config(algorithm: str) -> LMConfig:
    algorithm_class: Any = plugins.load("algorithms", algorithm)
    if not hasattr(algorithm_class, "training_step") or not issubclass(
        getattr(algorithm_class, "config_class", type), LMConfig
    ):
        raise UserError(f"algorithm must name a subclass of lmrl.LMAlgorithm, which {algorithm} is not.")
    config = algorithm_class.get_default_config()
    config.algo_class = algorithm_class
    return config
