"""What `lmrl train` prints when a run has ended. `runs/launch.py` has the run itself."""

import shlex
from pathlib import Path

from lmrl.cli.compare import describe
from lmrl.config.recipe import Recipe
from lmrl.evaluation.comparison import compare_run
from lmrl.runs.head_start import HeadStart
from lmrl.runs.launch import run_recipe
from lmrl.runs.run import Say
from lmrl.runs.stopping import Interrupted
from lmrl.storage.run_folder import REPORT
from lmrl.training import best_model


def launch(
    recipe: Recipe,
    folder: Path,
    resume: bool,
    overwrite: bool,
    show: Say,
    remark: Say,
    head_start: HeadStart | None = None,
) -> int:
    """Trains, shows what the run has gained and where its files are, and returns the exit status."""
    try:
        folder = run_recipe(recipe, folder, resume, overwrite, show, remark, head_start)
    except Interrupted as stop:
        remark(f"{stop} To continue, run the same command with --resume (and without --overwrite).")
        return 128 + stop.signal
    for name, comparison in compare_run(folder).items():
        show(f"\n{describe(name, comparison, kinds=['gained'])}\n")
    show(f"Model: {folder / 'model'}")
    if best := best_model.kept_in(folder):
        show(f"Best model: {folder / 'best'} (iteration {best['iteration']}, {best['metric']} {best['value']:.4g})")
        if best["iteration"] == 0:
            remark("The best model is the one that the run started from: no later evaluation was better.")
    if (folder / REPORT).exists():
        show(f"Report: {folder / REPORT}")
    show(f"Chat with the model: lmrl chat --model {shlex.quote(str(folder / 'model'))}")
    return 0
