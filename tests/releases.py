"""Earlier releases, from this repository's history."""

import ast
import io
import subprocess
import tarfile

from tests.conftest import ROOT, unavailable

RELEASES = ["dd19e86", "cd52be2", "b56a7c7"]


def unpack(commit, folder):
    """Returns a folder for PYTHONPATH, laid out as that release is when installed."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        unavailable(f"The commit {commit}", "LMRL_REQUIRE_HISTORY")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    for name in ("envs", "learners", "configs"):
        (folder / name).rename(folder / "lmrl" / name)
    return folder


def public_definitions(folder, package="lmrl"):
    """(module, name, syntax node) for each name in a package, unless it or its module begins with an underscore."""
    for file in sorted(folder.glob("**/*.py")):
        module = ".".join([package, *file.relative_to(folder).with_suffix("").parts]).removesuffix(".__init__")
        if "._" in module:
            continue
        for node in ast.parse(file.read_text()).body:
            targets = node.targets if isinstance(node, ast.Assign) else [getattr(node, "target", node)]
            name = getattr(targets[0], "name", None) or getattr(targets[0], "id", "_")
            if not name.startswith("_"):
                yield module, name, node


def manifest():
    """The (module, name) pairs that the releases have offered. Each line of the file is a module and its names."""
    lines = [line.split() for line in (ROOT / "tests/compat/released_names.txt").read_text().splitlines()]
    return {(module, name) for module, *names in lines for name in names}
