"""Earlier releases, from this repository's history."""

import io
import subprocess
import tarfile

from tests.conftest import ROOT, unavailable

RELEASES = ["dd19e86", "cd52be2", "b56a7c7", "c3bef6b"]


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
