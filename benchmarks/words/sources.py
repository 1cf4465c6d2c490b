"""The two public files of the word-problem demo: from a folder, or downloaded and checked against their hashes."""

import hashlib
import http.client
import urllib.request
from pathlib import Path

from lmrl import UserError

BASE_URL = (
    "https://raw.githubusercontent.com/QwenLM/Qwen2.5-Math/a45202bd16f1ec06f433442dc1152d0074773465/evaluation/data"
)
SHA256 = {
    "mawps": "00ffe31161be8623a3d36741830edbba87a3aee0109f693810fe40b9d5d91b8b",
    "svamp": "d0826ff1264f3860e46fc4e71db9e31d2d188960db87090e22677f9493e67a0d",
}
_TIMEOUT_SECONDS = 60


def files_in(folder: Path) -> dict[str, Path]:
    """The files that the user brought, by the name of their data set."""
    files = {name: folder / f"{name}.jsonl" for name in SHA256}
    if missing := [file.name for file in files.values() if not file.is_file()]:
        raise UserError(f"DATA must be a folder with mawps.jsonl and svamp.jsonl. {folder} has no {missing[0]}.")
    return files


def download(folder: Path, base_url: str = BASE_URL) -> dict[str, Path]:
    """Fetches each file that `folder` does not hold yet. A file with another hash is never kept."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, expected in SHA256.items():
        file = folder / f"{name}.jsonl"
        if file.is_file() and _sha256(file.read_bytes()) == expected:
            continue
        url = f"{base_url}/{name}/test.jsonl"
        advice = f"Save it as {name}.jsonl in a folder, and pass that folder as DATA."
        try:
            with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
                content = response.read()
        except (OSError, http.client.HTTPException) as error:
            raise UserError(f"Cannot download {url}: {error}. {advice}") from None
        if _sha256(content) != expected:
            raise UserError(f"{url} has the SHA-256 hash {_sha256(content)}, where {expected} was expected.")
        file.write_bytes(content)
    return files_in(folder)


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
