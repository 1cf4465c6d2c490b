"""Takes the user's modules and data files to the other nodes of a cluster that lmrl joins."""

import glob
import shutil
import sys
from pathlib import Path

from lmrl import plugins
from lmrl.config.base import LMConfig
from lmrl.config.tasks import tasks_of
from lmrl.env_api.factory import SHIPPED_PACKAGE
from lmrl.errors.messages import logger
from lmrl.files.paths import map_paths

_MAX_BYTES = 400 * 2**20
"""Ray refuses a package of over 500 MB."""


def modules_to_ship(config: LMConfig, scratch: Path) -> list[str]:
    """Ray's `py_modules`: what has been imported from the user's folders, and a package with copies of the data."""
    modules = {}
    for name, module in list(sys.modules.items()):
        if "." in name or name in ("lmrl", "__main__", "__mp_main__"):
            continue
        known = getattr(module, "__dict__", {})
        location = next(iter(known.get("__path__") or ()), None) or known.get("__file__")
        if isinstance(location, str) and str(Path(location).parent) in plugins.user_folders:
            modules[name] = location
    files = _data_files(config)
    if sum(file.stat().st_size for file in files) > _MAX_BYTES:
        logger.warning("The data is too large to send to the cluster, so every node must have it at the same path.")
        files = set()
    package = scratch / SHIPPED_PACKAGE
    for file in files:
        copy = package / file.relative_to(file.anchor)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)
        (package / "__init__.py").touch()
    return [*modules.values(), *([str(package)] if files else [])]


def _data_files(config: LMConfig) -> set[Path]:
    files: set[Path] = set()

    def collect(path: str) -> str:
        for match in map(Path, [path] if Path(path).exists() else glob.glob(path, recursive=True)):
            files.update(file.absolute() for file in [match, *match.rglob("*")] if file.is_file())
        return path

    for task in tasks_of(config).values():
        map_paths([task.env, task.env_config], collect)
    return files
