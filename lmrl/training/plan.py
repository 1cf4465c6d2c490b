"""Turns a config into a `Plan`, once, before anything slow starts. Every way of training executes such a plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import ray

from lmrl import plugins
from lmrl.cluster import start
from lmrl.concurrency.workers import core_count
from lmrl.config.base import LMConfig, Planned
from lmrl.config.layout import Layout
from lmrl.config.recipe import Recipe, RunSettings
from lmrl.errors import UserError
from lmrl.errors.messages import logger
from lmrl.evaluation.origin import Origin
from lmrl.models.source import check_has_weights
from lmrl.planning import placement
from lmrl.planning.disk import check_disk
from lmrl.sampling.engines.compiling import repays_compiling
from lmrl.storage import stages
from lmrl.storage.resolving import ResolvedModel, resolve_model
from lmrl.training.best_model import Criterion, criterion_of
from lmrl.training.inputs import Inputs, check_lora_modules, check_model, examine_tasks
from lmrl.training.loggers import make_loggers
from lmrl.types import PROMPT_SETTINGS, ModelSource


class Hardware(NamedTuple):
    """What a dry run plans for. This machine need not have it."""

    nodes: Sequence[start.Resources]
    gpu_bytes: float


@dataclass(frozen=True, repr=False)
class Plan:
    """All that has been decided and found out about a run. A dry run prints it, and a trial executes it."""

    recipe: Recipe
    """The user's wishes, as `config.yaml` has them."""
    folder: Path | None
    """The folder of a run that `lmrl.train` manages. It is None for an algorithm that the user or a `Tuner` drives."""
    model: ResolvedModel
    commits: Mapping[str, str]
    """For each model's `name@revision`, what it stood for when the run began."""
    planned: Planned
    """What the actors need to know: where the models' files are, and the layout."""
    inputs: Inputs
    criterion: Criterion | None
    """What the run's evaluations are judged by, if they are."""

    @property
    def run(self) -> RunSettings:
        return self.recipe.run

    @property
    def layout(self) -> Layout:
        return self.planned.layout

    @property
    def last_iteration(self) -> int | None:
        """The iteration with which the run ends, if that is known."""
        if self.folder:
            return self.run.iterations
        return self.recipe.config.planned_iterations

    @property
    def given_config(self) -> LMConfig:
        """The user's config as a checkpoint stores it, with numbers for what depends on a default or on the run."""
        config = self.recipe.config
        planned_iterations = config.planned_iterations
        if self.folder and not planned_iterations:
            planned_iterations = self.run.iterations
        return config.with_changes(lr=config.resolved_lr, planned_iterations=planned_iterations)

    @property
    def config(self) -> LMConfig:
        """A config for RLlib and the actors."""
        return self.given_config.with_planned(self.planned)

    def describe_model(self) -> dict[str, Any]:
        """Returns the `language_model` settings with the commit and the prompting that were resolved."""
        return self.recipe.config.as_sections()["language_model"] | vars(self.model.source)

    def describe_start(self) -> dict[str, Any]:
        """Returns what the run has chosen when it began. A checkpoint keeps it, and `prepare` takes it as `earlier`."""
        held_out = self.inputs.held_out
        return {
            "language_model": self.describe_model(),
            "hub_commits": dict(self.commits),
            "held_out": None if held_out is None else sorted(held_out),
        }

    def describe_origin(self, name: str, iteration: int) -> Origin:
        """Returns the origin of an evaluation set's figures after so many iterations."""
        fingerprints = self.inputs.fingerprints
        initial = self.model.commit or fingerprints.get("initial_model") or fingerprints.get("base_model")
        weights = {"model": self.model.source.path, "initial_weights": initial, "started_from": self.run.start_from}
        return weights | {"iteration": iteration} | self.inputs.origins.get(name, {})

    def with_cores(self, cores: int) -> "Plan":
        """Returns the plan for a run that has only so many of the machine's cores, as one of a sweep does."""
        return replace(self, planned=replace(self.planned, layout=placement.share_cores(self.config, cores).layout))


def prepare(
    recipe: Recipe,
    folder: Path | None = None,
    *,
    earlier: Mapping[str, Any] | None = None,
    hardware: Hardware | None = None,
) -> Plan:
    """Checks a recipe and all its inputs, and decides what it leaves open. It loads no weights and starts no cluster.

    Args:
        recipe: The config and the `run` section. It stays as it is.
        folder: The folder of a managed run. Nothing is written there.
        earlier: The manifest of the checkpoint from which the run goes on. Its models stay as they were then.
        hardware: Makes a dry run's plan, which is returned even if it does not fit.
    """
    is_managed = folder is not None or hardware is not None
    config = recipe.config.with_changes(planned=None)
    config.import_user_code()
    config.validate()
    criterion = criterion_of(recipe.run, config)
    if is_managed:
        _check_decay(config, recipe.run)
        with start.restoring_variables():
            make_loggers(recipe.run.loggers, folder)

    # Processes come first, since the engine depends on their devices, and what can be trained on the engine.
    nodes = hardware.nodes if hardware else start.available_nodes()
    layout = _allocate(config, nodes, is_managed)
    commits = dict(earlier["hub_commits"]) if earlier else {}
    model = _resolve(config.source, commits)
    if earlier:
        model = _prompt_as_before(model, earlier)
    teacher = _resolve_teacher(config, commits)
    planned_config = config.with_planned(Planned(model.files_for_training(), teacher, layout))

    check_model(planned_config)
    if not earlier:  # A run that has begun can no longer change these.
        check_lora_modules(planned_config)
        if recipe.run.start_from:
            start_from = stages.find_start(recipe.run.start_from, planned_config)
            recipe = replace(recipe, run=replace(recipe.run, start_from=str(start_from)))
    inputs = Inputs()
    if config.has_environment:
        inputs = examine_tasks(planned_config, is_managed, earlier)
    if is_managed:
        _check_weights(planned_config.source, inputs.has_pictures, is_dry_run=hardware is not None)
    if folder:
        check_disk(planned_config, recipe.run, folder)

    planned_config = planned_config.with_layout(
        reward_model_sizes=inputs.reward_model_sizes, has_pictures=inputs.has_pictures
    )
    planned_config = placement.fit_to_memory(planned_config, nodes, hardware.gpu_bytes if hardware else None)
    if is_managed and config.engine_compiles == "auto" and repays_compiling(planned_config, recipe.run.iterations):
        planned_config = planned_config.with_layout(engine_compiles=True)
        logger.info(
            "vLLM will compile the model, because this run is long enough to gain from it. Compiling takes a few "
            "minutes, unless the result is cached."
        )
    config.remember_user(folders=list(dict.fromkeys([*config.user_process.folders, *plugins.user_folders])))
    planned = Planned(planned_config.source, teacher, planned_config.layout, inputs.held_out or frozenset())
    return Plan(replace(recipe, config=config), folder, model, commits, planned, inputs, criterion)


def _allocate(config: LMConfig, nodes: Sequence[start.Resources], is_managed: bool) -> Layout:
    config = placement.allocate(config, is_managed or is_in_a_trial(), nodes)
    if is_managed and start.is_own_cluster(nodes):  # The run has the machine to itself.
        config = placement.share_cores(config, core_count())
    return config.layout


def is_in_a_trial() -> bool:
    """Says whether Tune has started this process, and so has reserved its actors' resources."""
    return ray.is_initialized() and ray.util.get_current_placement_group() is not None


def _resolve(given: ModelSource, commits: dict[str, str]) -> ResolvedModel:
    """Resolves a model at the commit that `commits` has for it, or else adds its present commit to them."""
    name = f"{given.path}@{given.revision}"
    model = resolve_model(replace(given, revision=commits.get(name, given.revision)))
    if model.commit:
        commits[name] = model.commit
    return model


def _prompt_as_before(model: ResolvedModel, manifest: Mapping[str, Any]) -> ResolvedModel:
    """A run that has begun keeps its prompting, whatever its initial model's folder says about that."""
    before = ModelSource.of(manifest["language_model"])
    prompting = {key: getattr(before, key) for key in PROMPT_SETTINGS}
    source = replace(model.source, **prompting)
    return replace(model, source=source)


def _resolve_teacher(config: LMConfig, commits: dict[str, str]) -> ModelSource | None:
    if not config.teacher_source:
        return None
    try:
        return _resolve(config.teacher_source, commits).files_for_training()
    except UserError as error:
        raise UserError(f"training.teacher: {error}") from None


def _check_weights(source: ModelSource, needs_tower: bool, is_dry_run: bool) -> None:
    try:
        check_has_weights(source, needs_tower)
    except UserError as error:
        if not is_dry_run:
            raise
        logger.warning(f"Warning: {error} The plan needs only the model's config, but a real run would be refused.")


def _check_decay(config: LMConfig, run: RunSettings) -> None:
    decay_ends_early = config.decay_iterations and config.decay_iterations < run.iterations
    if config.lr_decay and decay_ends_early and not config.final_lr_share:
        raise UserError(
            f"After iteration {config.decay_iterations} of {run.iterations}, the learning rate would be 0. Leave out "
            "training.decay_iterations so that the decay ends with the run, or set training.final_lr_share."
        )
