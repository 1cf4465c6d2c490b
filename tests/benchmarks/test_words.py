"""The data of `make demo-words`, its download, and the separate check of its result."""

import hashlib
import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from benchmarks.words import check, sources
from benchmarks.words.prepare import prepare
from benchmarks.words.wording import stories
from lmrl import UserError


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves two small files in the repository's layout, and makes their hashes the expected ones."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for name in ("mawps", "svamp"):
        (tmp_path / "served" / name).mkdir(parents=True)
        (tmp_path / "served" / name / "test.jsonl").write_text(name)
        monkeypatch.setitem(sources.SHA256, name, hashlib.sha256(name.encode()).hexdigest())
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")
    ) as http:
        threading.Thread(target=http.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{http.server_port}"
        http.shutdown()


def test_files_are_downloaded_once_and_a_damaged_one_again(server, tmp_path):
    files = sources.download(tmp_path / "kept", server)
    assert {name: file.read_text() for name, file in files.items()} == {"mawps": "mawps", "svamp": "svamp"}
    (tmp_path / "served/mawps/test.jsonl").unlink()
    files["svamp"].write_text("sva")
    assert sources.download(tmp_path / "kept", server)["svamp"].read_text() == "svamp"


def test_a_changed_or_missing_file_is_refused_and_not_kept(server, tmp_path):
    (tmp_path / "served/mawps/test.jsonl").write_text("changed")
    with pytest.raises(UserError, match="mawps/test.jsonl has the SHA-256 hash"):
        sources.download(tmp_path / "kept", server)
    with pytest.raises(UserError, match="Cannot download.*404.*as DATA"):
        sources.download(tmp_path / "kept", f"{server}/elsewhere")
    with pytest.raises(UserError, match="has no mawps.jsonl"):
        sources.files_in(tmp_path / "kept")


def test_problems_that_differ_in_names_numbers_and_things_are_one_story():
    texts = [
        "Ann has 3 red pens. She gives 1 to Bo. How many red pens does Ann have now?",
        "A bus has 9 rows of 4 seats. How many people can sit in it?",
        "Timothy has 120 red kites. He gives 15 to Sue. How many red kites does Timothy have now?",
    ]
    assert stories(texts) == [[0, 2], [1]]


@pytest.fixture(scope="module")
def prepared(public_data, tmp_path_factory):
    files = sources.files_in(public_data)
    assert {name: hashlib.sha256(file.read_bytes()).hexdigest() for name, file in files.items()} == sources.SHA256
    return prepare(files, tmp_path_factory.mktemp("words"))


def test_no_wording_is_in_two_splits(prepared):
    splits = [prepared[name] for name in ("demonstrations", "train", "validation")]
    splits.append(prepared["held_out"] + prepared["multi_step"] + prepared["svamp"])
    wordings = [{re.sub(r"\b[A-Z]\w*|[^a-z]", "", row["problem"]) for row in rows} for rows in splits]
    assert len(set().union(*wordings)) == sum(map(len, wordings))
    assert [len(prepared[name]) for name in ("train", "validation", "held_out")] == [423, 102, 171]


def test_each_demonstration_is_true_and_uses_its_problems_numbers(prepared):
    for row in prepared["demonstrations"]:
        assert check.has_right_arithmetic(row["response"])
        assert set(re.findall(r"\d+", row["problem"])) <= set(re.findall(r"\d+", row["response"]))


@pytest.mark.parametrize(
    ("response", "verdicts"),
    [
        ("9 - 5 = 4, then 4 * 8 = 32", (True, True, True)),
        ("9 - 5 = 3, then 3 * 8 = 24", (False, True, False)),
        ("9 + 5 = 14, then 14 * 8 = 112", (False, False, True)),
        ("9 / 0 = 32", (True, False, False)),
        ("32", (False, False, False)),
    ],
)
def test_the_separate_check(response, verdicts):
    found = check.ends_with_the_gold(response, 32), check.has_the_right_operations(response, 32)
    assert (*found, check.has_right_arithmetic(response)) == verdicts
