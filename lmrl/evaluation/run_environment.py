"""The environment that a run has trained with, in which `lmrl eval` and `lmrl data filter` then pose a file."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from lmrl import plugins
from lmrl.config.base import LMConfig
from lmrl.config.tasks import TRAIN, tasks_of
from lmrl.env_api.factory import MATH_ENV, make_env
from lmrl.errors import UserError, messages, secrets
from lmrl.errors.messages import logger
from lmrl.evaluation.held_out import TrainingData
from lmrl.files.jsonl import Record
from lmrl.files.paths import absolute
from lmrl.rewards.runner import Preview, RewardRunner
from lmrl.storage import trust
from lmrl.storage.resolving import ResolvedModel
from lmrl.storage.run_folder import RunFolder

_WITHOUT_CODE = (MATH_ENV, "lmrl/WordProblems-v0", "lmrl/Arithmetic-v0", "lmrl/Reverse-v0")
"""No setting of these environments names code or a server."""
_COLUMNS = ("problem_column", "answer_column", "choices_column", "image_column", "list_golds")
_OF_EPISODES = {"env_runners": ("max_turns", "max_turn_tokens"), "fault_tolerance": ("env_timeout_s",)}

Settings = dict[str, Any]
"""Attributes of an `LMConfig`."""


class RunEnvironment:
    """What a run's `config.yaml` says about its environment. Nothing that it names is imported without trust."""

    def __init__(self, folder: RunFolder, config: Mapping[str, Any], trusts_all: bool) -> None:
        self.folder = folder
        self._config = config
        self.env = config["environment"].get("env")
        self.env_config = config["environment"].get("env_config") or {}
        self._sets = list((config.get("evaluation", {}).get("sets") or {}).values())
        self._is_trusted = trusts_all or trust.is_remembered(config) or self._is_harmless()

    @classmethod
    def around(cls, path: str, trusts_all: bool) -> "RunEnvironment | None":
        """Returns the environment of the run at this path, or of the run whose checkpoint or model it is."""
        folder = RunFolder(Path(path).parent)
        if not folder.is_own_model(Path(path)):
            folder = RunFolder(Path(path))
        config = folder.read_config()
        if isinstance(config.get("environment"), dict):
            return cls(folder, config, trusts_all)
        return None

    def _is_harmless(self) -> bool:
        envs = [self.env, *(each["env"] for each in self._sets if "env" in each)]
        names_a_variable = secrets.is_reference(repr([self.env_config, self._sets]))
        return all(env in _WITHOUT_CODE for env in envs) and not names_a_variable

    def grades_files(self) -> bool:
        """Says whether the environment takes its problems from `data`, and has a reward for them."""
        if self.env == "lmrl/Dataset-v0":
            return bool(self.env_config.get("reward") or self.env_config.get("judge"))
        of_sets = any(_data_of(each) and "env" not in each for each in self._sets)
        return "data" in self.env_config or of_sets or self.env == "lmrl/WordProblems-v0"

    def settings(self) -> Settings:
        """Returns the settings of the environment and of its episodes, and makes its modules importable."""
        if not self._is_trusted:
            raise UserError(
                f"The run {self.folder.path} was not trained here, and its environment {self.env} may run code or call "
                "a server. If you trust its config.yaml, add --trust-remote-code. Or name an environment with --env."
            )
        if self.env not in _WITHOUT_CODE:
            for folder in self._config.get("import_from") or ():
                plugins.search_also(folder)
        settings = {"env": self.env, "env_config": self.env_config}
        for section, keys in _OF_EPISODES.items():
            settings |= {key: value for key, value in self._config.get(section, {}).items() if key in keys}
        longest = self._config.get("env_runners", {}).get("max_prompt_tokens", 0)
        return settings | {"max_prompt_tokens": max(longest, LMConfig().max_prompt_tokens)}

    def complete_set(self, entry: Record) -> Record:
        """Adds to an evaluation set what the run knows about reading its file. The user's own settings prevail."""
        if "data" not in entry:
            return entry
        for known in self._sets:
            if _data_of(known) == absolute(entry["data"]):
                env = {"env": known["env"]} if "env" in known else {}
                return entry | env | {"env_config": known.get("env_config", {}) | entry["env_config"]}
        columns = {key: value for key, value in self.env_config.items() if key in _COLUMNS}
        with_columns = entry | {"env_config": columns | entry["env_config"]}
        if columns and self._can_read(with_columns):
            return with_columns
        return entry

    def _can_read(self, entry: Record) -> bool:
        task = tasks_of(LMConfig().with_changes(**self.settings(), eval_sets={"set": entry}))["set"]
        try:
            with make_env(task.env, task.env_config):
                return True
        except UserError:
            return False

    def describe_overlaps(self, sets: Mapping[str, Sequence[Preview]]) -> dict[str, Record]:
        """Returns for each set what the run has trained on of it, or nothing if its training data cannot be read."""
        try:
            task = tasks_of(LMConfig().with_changes(**self.settings()))[TRAIN]
            with messages.silenced(), contextlib.closing(RewardRunner(replace(task, needs_reward=False))) as training:
                training_data = TrainingData(training, sets)
        except UserError:
            logger.info(f"The training data of {self.folder.path} is not at hand, so overlap with it is not checked.")
            return {}
        manifest = self.folder.read_newest_manifest()
        held_out = set(manifest["held_out"] or ()) if manifest else set()
        return {name: training_data.describe_overlap(name, held_out) for name in sets}


def choose_environment(models: Sequence[ResolvedModel], env: str | None, settings: Settings) -> Settings:
    """Adds the environment to the settings that the user has given, among which are the `eval_sets`.

    `env` names an environment or a run. By default it is that of the models' run, and without one `lmrl/Math-v0`.
    """
    trusts_all = models[0].source.trust_remote_code
    has_data = all("data" in entry for entry in settings["eval_sets"].values())
    paths = [env] if env else [model.source.path for model in models]
    runs = [run for run in (RunEnvironment.around(path, trusts_all) for path in paths) if run]
    if env and not runs:
        return settings | {"env": env}
    if not runs:
        return settings | {"env": MATH_ENV}

    run, *others = runs
    for other in others:
        if _without_data(other) != _without_data(run):
            raise UserError(
                f"{run.folder.path} and {other.folder.path} have trained in different environments. Name one of these "
                "runs, or an environment, with --env."
            )
    if has_data and not run.grades_files():
        logger.warning(f"The run's environment {run.env} grades no data file, so {MATH_ENV} takes its place.")
        return settings | {"env": MATH_ENV}
    of_run = run.settings()
    sets = {name: run.complete_set(entry) for name, entry in settings["eval_sets"].items()}
    return of_run | settings | {"eval_sets": sets}


def _data_of(entry: Mapping[str, Any]) -> object:
    return entry.get("data") or entry.get("env_config", {}).get("data")


def _without_data(run: RunEnvironment) -> object:
    return run.env, {key: value for key, value in run.env_config.items() if key != "data"}
