"""Makes valid Unicode of text however it was saved: gzip, byte-order marks, UTF-16, Windows-1252, half an emoji."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from lmrl.errors import UserError, first_line

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_UNDECODED = re.compile("[\udc80-\udcff]")
# Western text has accents here and there. Whole words of such bytes are Cyrillic, Greek or CJK.
_NOT_WESTERN = re.compile(rb"[\xc0-\xff]{3}|[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
_SURROGATE = re.compile("[\ud800-\udfff]")
_PAIR = re.compile("[\ud800-\udbff][\udc00-\udfff]")


def read_lines(path: Path, limit: int, remark: Callable[[str], None], encoding: str | None = None) -> Iterator[str]:
    """The file's lines, each ending in a plain newline. A line of over `limit` characters comes in pieces."""
    try:
        with _open(path) as raw:
            encoding = encoding or _marked_encoding(raw.read(64))
            raw.seek(0)
            errors = "strict" if encoding else "surrogateescape"
            text = io.TextIOWrapper(raw, encoding=encoding or "utf-8", errors=errors)
            lines = iter(lambda: text.readline(limit), "")
            # Joining marked files with `cat` leaves marks at the start of later lines.
            for line in lines if encoding else _utf8_or_western(path, lines, remark):
                yield line.removeprefix("\ufeff")
    except LookupError:
        raise UserError(f"{encoding!r} is not an encoding that Python knows.") from None
    except UnicodeError as error:
        raise UserError(f"{path} is not valid {encoding} text: {error}") from None
    except (OSError, EOFError, zlib.error) as error:
        raise UserError(f"Cannot read {path}: {getattr(error, 'strerror', None) or first_line(error)}") from None


def _open(path: Path) -> IO[Any]:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else path.open("rb")  # type: ignore[return-value]


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and not min(even, odd):
        return "utf-16-le" if odd else "utf-16-be"
    return None


def _utf8_or_western(path: Path, lines: Iterator[str], remark: Callable[[str], None]) -> Iterator[str]:
    seen_utf8 = seen_western = False
    for number, line in enumerate(lines, 1):
        if line.isascii():
            yield line
            continue
        if not seen_western and not _UNDECODED.search(line):
            seen_utf8 = True
            yield line
            continue
        raw = line.encode("utf-8", "surrogateescape")
        if seen_utf8 or not _UNDECODED.sub("", line).isascii() or _NOT_WESTERN.search(raw):
            raise UserError(
                f"{path}, line {number}: the text is not UTF-8, or is UTF-8 only in part, and lmrl cannot detect its "
                "encoding. Save the file as UTF-8. For a data file, you can instead set `encoding`, for example to "
                "cp1251."
            )
        if not seen_western:
            remark(f"{path} is not UTF-8 (line {number}); it was read in the encoding Windows-1252.")
        seen_western = True
        yield raw.decode("cp1252")


def without_surrogates(text: str) -> str:
    """Tokenizers refuse surrogates. This joins the halves that belong together, and makes U+FFFD of the others."""
    if not _SURROGATE.search(text):
        return text
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def count_lone_surrogates(value: object) -> int:
    """In a text, or in all texts inside lists and dicts."""
    if isinstance(value, str):
        return len(_SURROGATE.findall(_PAIR.sub("", value)))
    if isinstance(value, dict):
        value = list(value.values())
    return sum(map(count_lone_surrogates, value)) if isinstance(value, list | tuple) else 0
