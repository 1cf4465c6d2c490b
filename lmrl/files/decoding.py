"""Reads text files, which may be compressed, and makes valid Unicode of text that holds half an emoji."""

import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from lmrl.errors import UserError, first_line

_SURROGATE = re.compile("[\ud800-\udfff]")
_PAIR = re.compile("[\ud800-\udbff][\udc00-\udfff]")


def read_lines(path: Path, limit: int, encoding: str | None = None) -> Iterator[str]:
    """Yields the lines of a text file, which is UTF-8 by default. A line of over `limit` characters comes in pieces."""
    open_file = gzip.open if path.suffix.lower() == ".gz" else open
    try:
        with open_file(path, "rt", encoding=encoding or "utf-8") as file:
            for line in iter(lambda: file.readline(limit), ""):
                if "\0" in line:  # UTF-16 without a byte-order mark would pass for UTF-8.
                    raise UnicodeError
                # Joining marked files with `cat` leaves marks at the start of later lines too.
                yield line.removeprefix("\ufeff")
    except LookupError:
        raise UserError(f"{encoding!r} is not an encoding that Python knows.") from None
    except UnicodeError:
        raise UserError(
            f"{path} is not {encoding or 'UTF-8'} text. Save it as UTF-8. For a data file, you can instead set "
            "`encoding`, such as cp1252 or utf-16."
        ) from None
    except (OSError, EOFError, zlib.error) as error:
        raise UserError(f"Cannot read {path}: {getattr(error, 'strerror', None) or first_line(error)}") from None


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
    if isinstance(value, list | tuple):
        return sum(map(count_lone_surrogates, value))
    return 0
