"""Copies the small files that go with a model and that `save_pretrained` does not reproduce."""

import contextlib
import shutil
from collections.abc import Iterable
from pathlib import Path

import transformers

PROCESSOR_FILES = [f"{kind}processor_config.json" for kind in ("", "pre", "video_pre")]


def copy_files(names: Iterable[str], model: str, revision: str | None, folder: Path) -> None:
    """From a model's folder or hub id. A file that the model does not have is left out."""
    for name in names:
        with contextlib.suppress(OSError):
            shutil.copyfile(transformers.utils.cached_file(model, name, revision=revision), folder / name)
