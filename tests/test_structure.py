"""The layout that docs/code.md describes."""

import ast
import graphlib
import importlib.util
import re
import tomllib

from tests.conftest import ROOT

ROWS = [
    "errors types",
    "patches",
    "concurrency files plugins",
    "env_api models",
    "config",
    "rewards logprobs",
    "sampling learning",
    "cluster storage",
    "evaluation planning",
    "training",
    "audit probe report",
    "runs",
    "cli",
]
HEIGHT = {part: height for height, row in enumerate(ROWS) for part in row.split()}
FRAMEWORK = [file for file in ROOT.glob("lmrl/**/*.py") if file.parent.name != "lmrl"]
SOURCES = [file for top in ("lmrl", "envs", "learners") for file in ROOT.glob(f"{top}/**/*.py")]


def module_of(file):
    name = ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    return name if name.startswith(("lmrl", "tests")) else f"lmrl.{name}"


def imports_of(file):
    """Also those inside functions and under TYPE_CHECKING."""
    package = module_of(file.with_name("__init__.py"))
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{source}.{alias.name}" for alias in node.names)


def test_a_part_imports_only_from_rows_below_it():
    for file in FRAMEWORK:
        own = file.relative_to(ROOT / "lmrl").parts[0].removesuffix(".py")
        used = {name.split(".")[1] for name in imports_of(file) if name.startswith("lmrl.")} - {own}
        assert [part for part in used if part not in HEIGHT or HEIGHT[part] >= HEIGHT[own]] == [], file


def test_algorithms_import_only_what_the_api_reference_has():
    documented = set(re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE))
    for file in ROOT.glob("learners/[a-z]*.py"):
        used = [name for name in imports_of(file) if re.match(r"lmrl\.(?!learners)", name)]
        assert [name for name in used if not {name, name.rpartition(".")[0]} & documented] == [], file


def test_environments_use_no_part_above_their_api():
    for file in ROOT.glob("envs/**/*.py"):
        used = {name.split(".")[1] for name in imports_of(file) if name.startswith("lmrl.")}
        assert [part for part in used if HEIGHT.get(part, 0) > HEIGHT["env_api"]] == [], file


def test_there_is_no_import_cycle():
    files = {module_of(file): file for file in SOURCES}
    graph = {}
    for module, file in files.items():
        imported = {name if name in files else name.rpartition(".")[0] for name in imports_of(file)}
        graph[module] = imported & files.keys()
    assert "lmrl.learning.update" in graph["lmrl.learning.learner"]
    graphlib.TopologicalSorter(graph).prepare()  # Raises with the cycle.


def test_every_public_class_says_what_it_is_for():
    classes = [node for file in SOURCES for node in ast.parse(file.read_text()).body if isinstance(node, ast.ClassDef)]
    assert [each.name for each in classes if each.name[0] != "_" and not ast.get_docstring(each)] == []


def test_two_modules_import_what_is_private_in_ray_and_one_imports_test_tools():
    def importing(pattern):
        return {file.name for file in SOURCES if any(re.match(pattern, name) for name in imports_of(file))}

    assert importing(r"ray\b.*\._") <= {"ray_private.py", "ray_nodes.py"}
    assert importing("unittest|pytest") == {"checks.py"}  # It runs the tests of a code problem.


def test_every_sub_package_is_installed_and_on_the_map():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = [file.parent.relative_to(ROOT) for top in ("lmrl", "envs") for file in ROOT.glob(f"{top}/*/**/__init__.py")]
    assert {"lmrl." + ".".join(path.parts).removeprefix("lmrl.") for path in found} <= set(listed)
    assert [part for part in HEIGHT if f"`{part}" not in (ROOT / "docs/code.md").read_text()] == []
