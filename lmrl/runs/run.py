"""What happens to a managed run's folder before and after its trial. While the trial runs, only the trial writes."""

from pathlib import Path

from lmrl.config.recipe import Recipe
from lmrl.errors import UserError, first_line
from lmrl.errors.messages import logger
from lmrl.learning.optimizers import check_state_layout
from lmrl.report.page import write_report
from lmrl.storage import fingerprints, model_folder, resuming
from lmrl.storage.export import export
from lmrl.storage.run_folder import RunFolder
from lmrl.training import best_model
from lmrl.training.plan import Hardware, Plan, prepare


def plan_run(recipe: Recipe, path: Path, resume: bool, overwrite: bool, hardware: Hardware | None = None) -> Plan:
    """Checks that the folder may take this run, and prepares its plan. It writes nothing."""
    folder = RunFolder(path)
    if resume:
        recipe = resuming.keep_stored_choices(folder, recipe)
    resuming.check_folder(folder, recipe, resume, overwrite)
    earlier = folder.read_newest_manifest() if resume else None
    return prepare(recipe, path, earlier=earlier, hardware=hardware)


def open_run(plan: Plan, folder: RunFolder, overwrite: bool) -> bool:
    """Makes the folder ready for the trial. It must be locked. Returns whether there are iterations left to train."""
    run = plan.run
    if overwrite:
        folder.clear()
    model_folder.remove_scratch(folder.model)
    model_folder.remove_scratch(folder.best)
    saved = 0
    if folder.checkpoints():
        manifest = folder.set_damaged_checkpoints_aside()
        saved = manifest["iteration"]
        fingerprints.check(manifest, plan.inputs.fingerprints, plan.config, same_settings=True)
        check_state_layout(manifest, plan.config)
        if saved > run.iterations:
            raise UserError(
                f"{folder.path} is already at iteration {saved}, beyond run.iterations={run.iterations}. To train "
                "further, raise run.iterations."
            )
        if not folder.owes_evaluation(saved) and best_model.is_over(run, plan.criterion, folder, saved):
            return False  # Its config stays the one that it was trained with.
        resuming.record_changes(folder, resuming.find_changes_to_run(folder, plan.recipe), saved + 1)
    folder.write_config(plan.recipe)
    if run.start_from and not saved:
        logger.info(f"Beginning with the weights and the optimizer's state of {run.start_from}.")
    engine = plan.layout.engine
    work = f"iterations {saved + 1} to {run.iterations}"
    if saved == run.iterations:
        work = "the last evaluation"
    logger.info(f"{plan.recipe.algorithm}, {work}, sampling with the {engine} engine.")
    return True


def finish_run(plan: Plan, folder: RunFolder) -> None:
    """Writes the model of the last checkpoint, and the report."""
    export(folder.path, folder.model, plan.run.export_precision, trust_remote_code=plan.model.source.trust_remote_code)
    try_to_report(folder)


def try_to_report(folder: RunFolder) -> None:
    """Writes the folder's report. A failure is only a warning, since the training itself has succeeded."""
    try:
        write_report([folder.path], folder.report)
    except Exception as error:
        logger.warning(f"The report could not be written: {first_line(error)}")
