"""The layout that docs/code.md describes."""

import ast
import re
import tomllib

from ray.rllib.algorithms.algorithm import Algorithm

import lmrl
from tests.conftest import ROOT

ROWS = [
    "errors vocabulary",
    "decoding hub_access jsonl moved plugins ray_private",
    "paths",
    "config problems models",
    "sampling learning",
    "evaluation",
    "cluster storage",
    "training",
    "audit offline probe report",
    "cli",
]
HEIGHT = {part: height for height, row in enumerate(ROWS) for part in row.split()}
FRAMEWORK = [file for file in ROOT.glob("lmrl/**/*.py") if file.parent.name != "lmrl" or file.stem[0] != "_"]


def imports_of(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_a_part_imports_only_from_rows_below_it():
    for file in FRAMEWORK:
        own = file.relative_to(ROOT / "lmrl").parts[0].removesuffix(".py")
        used = {name.split(".")[1] for name in imports_of(file) if name.startswith("lmrl.")} - {own}
        assert [part for part in used if HEIGHT[part] >= HEIGHT[own]] == [], file


def test_one_module_imports_what_is_private_in_ray_and_none_imports_test_tools():
    for file in [*FRAMEWORK, *ROOT.glob("envs/**/*.py"), *ROOT.glob("learners/*.py")]:
        private = [name for name in imports_of(file) if re.match(r"ray\b.*\._|unittest|pytest", name)]
        assert file.name == "ray_private.py" or not private, file


def test_the_algorithm_is_one_class():
    assert lmrl.LMAlgorithm.__bases__ == (Algorithm,)


def test_every_sub_package_is_installed_and_on_the_map():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = [file.parent.relative_to(ROOT) for top in ("lmrl", "envs") for file in ROOT.glob(f"{top}/*/__init__.py")]
    assert {"lmrl." + ".".join(path.parts).removeprefix("lmrl.") for path in found} <= set(listed)
    assert [part for part in HEIGHT if f"`{part}" not in (ROOT / "docs/code.md").read_text()] == []
