"""Turns whatever the user pointed at into tables of rows: one table for each file."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from lmrl import UserError
from lmrl.errors import excerpt, first_line
from lmrl.files.decoding import read_lines

from .delimited import delimited_rows
from .json_rows import json_rows
from .options import MAX_ROW_CHARACTERS, ReadOptions, Row
from .spreadsheet import is_workbook, spreadsheet_rows

_JSON = {".jsonl", ".ndjson", ".json"}
_DELIMITED = {".csv", ".tsv"}
_SUFFIXES = {".parquet", ".xlsx", *_JSON, *_DELIMITED}
_NOT_DATA = {"dataset_info.json", "dataset_infos.json", "state.json", "metadata.json"}
_SPLITS = {"train", "test", "validation", "val", "dev"}
_HUB_ID = re.compile(r"\w[\w.-]*/[\w.-]+")


def tables(source: object, options: ReadOptions) -> Iterator[Iterator[Row]]:
    if isinstance(source, str | os.PathLike):
        yield from _named_tables(os.path.expanduser(source), options)
    elif isinstance(source, list | tuple) and source and all(isinstance(item, str | os.PathLike) for item in source):
        for item in source:
            yield from tables(item, options)
    elif type(source).__name__.endswith("DatasetDict"):
        yield _numbered("the data set", _pick_split("the data set", source, options))
    elif isinstance(source, Iterable) and not isinstance(source, dict | bytes):
        yield _numbered("the data", source)
    else:
        raise UserError(f"`data` must be a path, a hub id, a Dataset or a list of dicts, not {excerpt(source)}.")


def _named_tables(name: str, options: ReadOptions) -> Iterator[Iterator[Row]]:
    path = Path(name)
    if options.revision is not None and path.exists():
        raise UserError(
            f"`revision` applies only to a data set on the hub, but {name} is on this machine. Remove the setting."
        )
    if any((path / marker).is_file() for marker in ("state.json", "dataset_dict.json")):
        yield _library_rows(name, options, on_disk=True)
    elif path.is_dir():
        yield from (_file_rows(file, options) for file in _shards(path, options))
    elif path.exists():
        yield _file_rows(path, options)
    elif matches := sorted(match for match in glob.glob(name, recursive=True) if os.path.isfile(match)):
        yield from (_file_rows(Path(match), options) for match in matches)
    elif _HUB_ID.fullmatch(name) and _suffix(path) not in _SUFFIXES:
        yield _library_rows(name, options, on_disk=False)
    else:
        raise UserError(f"The data file {name} does not exist.")


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _shards(folder: Path, options: ReadOptions) -> list[Path]:
    """A folder's data files, of one subset and one split."""
    words = {}
    for file in sorted(folder.rglob("*")):
        parts = file.relative_to(folder).parts
        hidden = any(part.startswith((".", "_", "~$")) for part in parts)
        if file.is_file() and _suffix(file) in _SUFFIXES and file.name not in _NOT_DATA and not hidden:
            words[file] = {word.lower() for part in parts for word in [part, *re.split(r"[-_.\s]", part)]}
    wanted = {name.lower() for name in (options.subset, options.split) if name}
    files = [file for file in words if wanted <= words[file]]
    # A workbook beside other data files is more often someone's notes than a further shard.
    files = [file for file in files if _suffix(file) != ".xlsx"] or files
    if not files:
        named = f" named {' and '.join(sorted(wanted))}" if wanted else ""
        raise UserError(f"The folder {folder} has no JSONL, JSON, Parquet, CSV, TSV or Excel files{named}.")
    splits = {split for file in files for split in words[file] & _SPLITS}
    if len(splits) > 1 and not options.split:
        raise UserError(f"The folder {folder} holds the splits {', '.join(sorted(splits))}; choose one with `split`.")
    return files


def _file_rows(path: Path, options: ReadOptions) -> Iterator[Row]:
    try:
        with path.open("rb") as file:
            head = file.read(64)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}") from None
    if head.startswith(b"version https://git-lfs"):
        raise UserError(f"{path} is a Git LFS pointer, not the data; fetch it with `git lfs pull`.")
    if head.startswith(b"PK\x03\x04"):
        if is_workbook(path):
            return spreadsheet_rows(path, options)
        raise UserError(
            f"{path} is a zip archive, or a spreadsheet that is not a complete .xlsx file; unpack it, or save it as "
            "CSV."
        )
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise UserError(f"{path} is an old or password-protected Excel file; save it as .xlsx without a password.")
    if head.startswith(b"PAR1") or _suffix(path) == ".parquet":
        return _parquet_rows(path)
    lines = read_lines(path, MAX_ROW_CHARACTERS + 1, options.encoding)
    looks_like_json = head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith((b"{", b"["))
    if _suffix(path) in _JSON or (_suffix(path) not in _DELIMITED and looks_like_json):
        return json_rows(str(path), lines, options)
    return delimited_rows(str(path), lines, options)


def _parquet_rows(path: Path) -> Iterator[Row]:
    import pyarrow
    import pyarrow.parquet

    def widened(kind: pyarrow.DataType, to: pyarrow.DataType) -> Any:
        # As a Python float, the float32 0.1 would read 0.10000000149. By way of text it stays 0.1.
        if pyarrow.types.is_struct(kind):
            return pyarrow.struct([field.with_type(widened(field.type, to)) for field in kind])
        if pyarrow.types.is_list(kind):
            return pyarrow.list_(widened(kind.value_type, to))
        if pyarrow.types.is_float32(kind):
            return to
        return kind

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            as_text, as_double = (
                pyarrow.schema([field.with_type(widened(field.type, to)) for field in file.schema_arrow])
                for to in (pyarrow.string(), pyarrow.float64())
            )
            cast = (batch.cast(as_text).cast(as_double) for batch in file.iter_batches(1024))
            batches = (batch.to_pylist(maps_as_pydicts="strict") for batch in cast)
            yield from _numbered(str(path), (fields for batch in batches for fields in batch))
    except (pyarrow.ArrowException, OSError, KeyError, UnicodeError) as error:
        raise UserError(f"{path} is not a readable Parquet file: {first_line(error)}") from None


def _library_rows(name: str, options: ReadOptions, on_disk: bool) -> Iterator[Row]:
    import datasets

    try:
        if on_disk:
            loaded = datasets.load_from_disk(name)
        else:
            loaded = datasets.load_dataset(name, options.subset, split=options.split, revision=options.revision)
    except Exception as error:
        if on_disk:
            what = "cannot be loaded"
        else:
            what = "is no file here, and cannot be loaded from the Hugging Face hub"
        raise UserError(f"The data set {name} {what}: {' '.join(str(error).split())[:300]}") from None
    return _numbered(name, _pick_split(name, loaded, options) if isinstance(loaded, dict) else loaded)


def _pick_split(name: str, splits: Any, options: ReadOptions) -> Any:
    split = options.split or (next(iter(splits)) if len(splits) == 1 else None)
    if split not in splits:
        raise UserError(f"{name} has the splits {', '.join(map(str, splits))}; choose one with `split`.")
    return splits[split]


def _numbered(source: str, rows: Any) -> Iterator[Row]:
    if "Image(" in repr(getattr(rows, "features", "")):
        # `datasets` would decode every picture, and fetch those that are addresses.
        rows = (fields for batch in rows.with_format("arrow").iter(1024) for fields in batch.to_pylist())
    return (Row(source, "row", number, fields) for number, fields in enumerate(rows, 1))
