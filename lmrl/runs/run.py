"""One managed run, from the first check to the final export. `launch.py` calls the steps in this order."""

from collections.abc import Callable
from pathlib import Path

from ray import tune

from lmrl.cluster import start
from lmrl.concurrency.workers import core_count
from lmrl.config.context import ManagedRun
from lmrl.config.recipe import Recipe
from lmrl.errors import RunError, UserError, first_line
from lmrl.files.paths import HeldFolder
from lmrl.learning.optimizers import check_state_layout
from lmrl.models.source import check_has_weights
from lmrl.planning import placement
from lmrl.planning.disk import check_disk
from lmrl.report.page import write_report
from lmrl.runs.loggers import make_loggers
from lmrl.runs.progress import Progress
from lmrl.sampling.engines.base import engine_of
from lmrl.sampling.engines.compiling import repays_compiling
from lmrl.storage import checkpoints, fingerprints, model_folder, resuming, run_folder, stages
from lmrl.storage.export import export
from lmrl.training import best_model
from lmrl.training.preflight import check_lora_modules, examine, pinned

Say = Callable[[str], None]


class Run:
    """A recipe, and the folder in which it is trained as one Tune trial."""

    def __init__(self, recipe: Recipe, folder: Path, progress: Progress, remark: Say) -> None:
        self.recipe, self.progress, self._remark = recipe, progress, remark
        self._given_folder = folder
        self._held: HeldFolder | None = None
        self.config = recipe.config
        """After `check`, a copy that knows what was found."""
        self._criterion = best_model.criterion_of(recipe.run, recipe.config)
        self._is_out_of_patience = False

    @property
    def folder(self) -> Path:
        """Where the folder is now. The user may rename it during the run."""
        return self._held.path if self._held else self._given_folder

    def check(self, resume: bool, overwrite: bool) -> None:
        """Raises for anything that is wrong with the folder or the inputs. It writes nothing."""
        recipe, config = self.recipe, self.config
        if resume:
            run_folder.keep_stored_settings(self.folder, recipe)
        run_folder.check(self.folder, recipe, resume, overwrite)
        _check_decay(recipe)
        make_loggers(recipe.run.loggers, self.folder)
        if resume and checkpoints.listed(self.folder):
            config = pinned(config.with_context(commits=checkpoints.hub_commits(self.folder)))
        else:
            config = pinned(config)
            check_lora_modules(config)  # A run that has begun can no longer change them.
            if recipe.run.start_from:
                recipe.run.start_from = str(stages.find_start(recipe.run.start_from, config, self._remark))
        self.config = config.with_context(findings=examine(config, self._remark, try_a_step=True))
        check_has_weights(config.model_path)
        check_disk(recipe, self.folder, self._remark)
        if not start.joins_existing():
            placement.placed(self.config, under_tune=True, nodes=[start.this_machine()])

    def open(self, overwrite: bool) -> bool:
        """Prepares the folder, which must be locked. Returns whether there are iterations left to train."""
        recipe, folder, iterations = self.recipe, self.folder, self.recipe.run.iterations
        self._held = HeldFolder(folder)
        if overwrite:
            run_folder.clear(folder)
        for name in ("model", best_model.FOLDER):
            model_folder.remove_scratch(folder / name)
        manifest = run_folder.newest_manifest(folder, self._remark)
        fingerprints.check(manifest, self.config.run_context.findings.fingerprints, self.config, same_settings=True)
        saved = manifest.get("iteration", 0)
        if saved > iterations:
            raise UserError(
                f"{folder} is already at iteration {saved}, beyond run.iterations={iterations}. To train further, "
                "raise run.iterations."
            )
        if saved:
            check_state_layout(manifest, self.config)
            resuming.record(folder, run_folder.schedule_changes(folder, recipe), saved + 1, self._remark)
        run_folder.write_config(folder, recipe)
        if self.is_over(saved):
            return False
        if recipe.run.start_from and not saved:
            self._remark(f"Beginning with the weights and the optimizer's state of {recipe.run.start_from}.")
        engine = engine_of(self.config)
        self._remark(f"{recipe.algorithm}, iterations {saved + 1} to {iterations}, sampling with the {engine} engine.")
        return True

    def experiment(self, tune_folder: Path, stopper: tune.Stopper, at_once: int) -> tune.Experiment:
        """The trial as Tune needs it, if so many trials share the machine. Ray must be connected."""
        run, name = self.recipe.run, self.progress.trial_name
        keep_best = (run.keep_best, run.keep_best_mode) if run.keep_best else None
        cores = max(1, core_count() // at_once)
        managed = ManagedRun(
            str(self.folder), run.keep_checkpoints, keep_best, run.export_precision, cores, run.start_from
        )
        config = self.config.with_context(run=managed)
        config.planned_iterations = config.planned_iterations or run.iterations
        placed = placement.placed(config, under_tune=True)
        if config.engine_compiles == "auto" and repays_compiling(placed, run.iterations):
            config.engine_compiles = True
            self._remark(
                "vLLM will compile the model, because this run is long enough to gain from it. Compiling takes a "
                "few minutes, unless the result is cached."
            )
        algorithm = config.algo_class
        if type(config) is not algorithm.config_class:  # Tune rebuilds the config from this attribute.
            members = {"config_class": type(config), "__module__": algorithm.__module__}
            algorithm = type(algorithm.__name__, (algorithm,), members)
        tune.register_trainable(f"lmrl_{name}", algorithm)  # Tune would take two classes of one name for the same.
        return tune.Experiment(
            tune_folder.name,
            f"lmrl_{name}",
            config=config.to_dict(),
            stop=stopper,
            storage_path=str(tune_folder.parent),
            checkpoint_config=tune.CheckpointConfig(checkpoint_frequency=run.checkpoint_every, checkpoint_at_end=True),
            max_failures=run.max_failures,
            trial_name_creator=lambda trial: name,
            trial_dirname_creator=lambda trial: name,
        )

    def is_over(self, iteration: int) -> bool:
        """Whether the run ends after this iteration: it is the last, or `run.patience` has run out."""
        run, criterion = self.recipe.run, self._criterion
        if iteration >= run.iterations or self._is_out_of_patience:
            return True
        if run.patience and criterion and criterion.evaluations_without_gain(self.folder, iteration) >= run.patience:
            self._is_out_of_patience = True
            self._remark(
                f"Stopping at iteration {iteration}: {criterion.metric} has not improved in {run.patience} "
                "evaluations (run.patience)."
            )
        return self._is_out_of_patience

    def raise_if_unfinished(self) -> None:
        """Call this when the trial has ended."""
        if self.progress.failure:
            raise self.progress.failure
        if not self.is_over(done := self.progress.iteration):
            raise RunError(
                f"The trial ended after {done} of {self.recipe.run.iterations} iterations; see the folder tune."
            )

    def finish(self) -> None:
        """Writes the model and the report."""
        export(self.folder, self.folder / "model", self.recipe.run.export_precision, remark=self._remark)
        report(self.folder, self._remark)


def report(folder: Path, remark: Say) -> None:
    try:
        write_report([folder], folder / run_folder.REPORT)
    except Exception as error:  # The training itself has succeeded.
        remark(f"The report could not be written: {first_line(error)}")


def _check_decay(recipe: Recipe) -> None:
    config, iterations = recipe.config, recipe.run.iterations
    if config.lr_decay and not config.final_lr_share and iterations > (config.decay_iterations or iterations):
        raise UserError(
            f"After iteration {config.decay_iterations} of {iterations}, the learning rate would be 0. Leave out "
            "training.decay_iterations so that the decay ends with the run, or set training.final_lr_share."
        )
