"""How much a run of `lmrl train` writes, and whether its disk has room for that."""

import math
import shutil
from pathlib import Path
from typing import NamedTuple

from lmrl.config.base import LMConfig
from lmrl.config.recipe import RunSettings
from lmrl.errors import UserError
from lmrl.errors.messages import logger
from lmrl.models.hardware import compute_dtype, default_device
from lmrl.planning.memory import optimizer_width, parameter_counts
from lmrl.storage.run_folder import RunFolder


class DiskNeeds(NamedTuple):
    """In bytes. Logs and rollouts are left out."""

    checkpoint: int
    peak: int


def disk_needs(config: LMConfig, run: RunSettings) -> DiskNeeds:
    """The size of one checkpoint, and the most that the run's folder holds at any time."""
    total, trained = parameter_counts(config)
    if run.export_precision == "auto":
        precision = config.precision
    else:
        precision = run.export_precision
    export = total * compute_dtype(precision, default_device()).itemsize
    checkpoint = trained * (4 + optimizer_width(config))
    written = math.ceil(run.iterations / (run.checkpoint_every or run.iterations))
    kept = min(written, run.keep_checkpoints or written)
    # An old checkpoint goes only once the new one is whole, and `model/` is written after the last.
    on_top = max(checkpoint if written > kept else 0, export)
    return DiskNeeds(checkpoint, kept * checkpoint + on_top + (export if run.keep_best else 0))


def check_disk(config: LMConfig, run: RunSettings, folder: Path) -> None:
    """Raises if the run would fill its disk. It only warns if the run may end, or be pruned by hand, before that."""
    usage = shutil.disk_usage(next(path for path in [folder, *folder.absolute().parents] if path.exists()))
    files = RunFolder(folder)
    own = [*files.checkpoints(), files.model, files.best]
    room = usage.free + sum(file.stat().st_size for each in own for file in each.glob("*.safetensors"))
    needs = disk_needs(config, run)
    if needs.peak <= room or not usage.total:  # Some network file systems report no size.
        return
    message = (
        f"The run needs {needs.peak / 1e9:.1f} GB in {folder}, where there is room for {room / 1e9:.1f} GB. A "
        f"checkpoint takes {needs.checkpoint / 1e9:.1f} GB. Choose another --out, lower run.keep_checkpoints, or set "
        "training.optimizer=adamw_8bit or language_model.lora_rank."
    )
    if run.keep_checkpoints and not run.patience:
        raise UserError(message)
    logger.warning(f"Warning: {message}")
