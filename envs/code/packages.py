"""Finds the folders that a sandbox must show, so that some installed packages can be imported in it."""

import functools
import importlib.metadata
import importlib.util
import os

from packaging.requirements import Requirement

from lmrl import UserError


def is_installed(package: str) -> bool:
    return package.isidentifier() and importlib.util.find_spec(package) is not None


@functools.cache
def paths_of(package: str) -> frozenset[str]:
    """The files and folders of a package and of all that it depends on. It is named as in `import` or in `pip`."""
    paths: set[str] = set()
    spec = importlib.util.find_spec(package) if package.isidentifier() else None
    if spec:
        paths.update(spec.submodule_search_locations or [spec.origin or ""])
    waiting = _distributions_of(package)
    if not paths and not waiting:
        raise UserError(f"`packages` names {package!r}, which is not installed.")
    visited = set()
    while waiting:
        distribution = waiting.pop()
        if distribution.name not in visited:
            visited.add(distribution.name)
            paths.update(_top_level_paths(distribution))
            waiting += _dependencies(distribution)
    return frozenset(path for path in paths if os.path.exists(path))


def _distributions_of(package: str) -> list[importlib.metadata.Distribution]:
    named = list(importlib.metadata.distributions(name=package))
    if named:
        return named[:1]
    # This search reads every installed package's list of files, so it comes second.
    providers = importlib.metadata.packages_distributions().get(package, [])
    return [importlib.metadata.distribution(name) for name in providers]


def _top_level_paths(distribution: importlib.metadata.Distribution) -> set[str]:
    """They include the shared libraries that a wheel keeps beside its package."""
    names = {file.parts[0] for file in distribution.files or ()} - {"..", "__pycache__"}
    return {str(distribution.locate_file(name)) for name in names if not name.endswith(".pth")}


def _dependencies(distribution: importlib.metadata.Distribution) -> list[importlib.metadata.Distribution]:
    found = []
    for requirement in map(Requirement, distribution.requires or ()):
        if not requirement.marker or requirement.marker.evaluate({"extra": ""}):
            found += list(importlib.metadata.distributions(name=requirement.name))[:1]
    return found
