"""Checks, reads and decodes pictures, with Pillow."""

import base64
import contextlib
import io
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import PIL.Image
import PIL.ImageOps

from lmrl.errors import UserError, excerpt, first_line
from lmrl.types.pictures import Image, with_marks

MAX_PIXELS = 64_000_000
_FORMATS = ("PNG", "JPEG", "WEBP", "GIF", "BMP", "TIFF", "AVIF")
"""Pillow knows more, but starts another program for some of those."""
_ADDRESS = re.compile(r"[A-Za-z][\w+.-]+://")
_THUMBNAIL_SIDE = 320


class BadPicture(UserError):
    """A picture is missing, broken or too large."""


def check_pictures(prompt: Any, images: Sequence[Image], place: str | None) -> None:
    """Raises for what is wrong with a problem's pictures, as far as that shows without decoding them."""
    with naming_place(place):
        try:
            with_marks(prompt, len(images))
        except ValueError as error:
            raise BadPicture(str(error)) from None
        for image in images:
            if isinstance(image, PIL.Image.Image):
                _check_size(image, image)
                continue
            content = read_picture(image)
            with _opening(content, image) as opened:
                opened.verify()
                # `verify` checks only PNG. A JPEG that was cut short lacks the marker that ends its last scan.
                if opened.format == "JPEG" and content.rfind(b"\xff\xd9") < content.find(b"\xff\xda"):
                    raise OSError("its end is missing")


@contextlib.contextmanager
def naming_place(place: str | None) -> Iterator[None]:
    """Says in any `BadPicture` where its problem comes from."""
    try:
        yield
    except BadPicture as error:
        raise BadPicture(f"{place}: {error}" if place else str(error)) from None


def check_is_file(path: str | os.PathLike) -> None:
    if _ADDRESS.match(os.fspath(path)):
        raise BadPicture(f"The picture {excerpt(path, 200)} is an address. lmrl fetches none, so download it first.")
    if not os.path.isfile(path):
        raise BadPicture(f"The picture {excerpt(os.fspath(path), 200)} does not exist.{_name_close_file(Path(path))}")


def _name_close_file(path: Path) -> str:
    """Returns a sentence about a file beside it whose name differs only in letter case or in its suffix, if any."""
    with contextlib.suppress(OSError, ValueError):
        for other in path.parent.iterdir():
            if other.stem.casefold() == path.stem.casefold() and other.is_file():
                return f" Did you mean {other.name!r}?"
    return ""


def read_picture(image: Image) -> bytes:
    """Returns the content of a picture's file. For a Pillow image, it makes one."""
    if isinstance(image, bytes):
        return image
    if isinstance(image, PIL.Image.Image):
        with _explaining_failure(image):
            return _encode(_as_seen(image), "PNG", compress_level=1)
    if not isinstance(image, str | os.PathLike):
        raise BadPicture(f"A picture must be a path, bytes or a Pillow image, not {excerpt(image)}.")
    check_is_file(image)
    with _explaining_failure(image):
        return Path(image).read_bytes()


def decode_picture(content: bytes, origin: object = None) -> PIL.Image.Image:
    """Returns the picture in RGB, as a person would see it. `origin` is what it was read from, for an error."""
    with _opening(content, origin) as opened:
        return _as_seen(opened)


def as_text(image: Image) -> str:
    """Returns what stands for a picture in a JSON file: its path, or else its content as a `data:` URL."""
    if isinstance(image, str | os.PathLike):
        return os.path.abspath(image)
    content = read_picture(image)
    with _opening(content, image) as opened:
        return f"data:{opened.get_format_mimetype()};base64,{base64.b64encode(content).decode()}"


def make_thumbnail(content: bytes) -> str:
    """Returns a small copy, as a `data:` URL."""
    picture = decode_picture(content)
    picture.thumbnail((_THUMBNAIL_SIDE, _THUMBNAIL_SIDE))
    return as_text(_encode(picture, "JPEG", quality=70))


def _as_seen(image: PIL.Image.Image) -> PIL.Image.Image:
    """Turned as its EXIF says, and on white where it is transparent."""
    image = PIL.ImageOps.exif_transpose(image)
    if image.mode.startswith("I;16"):  # `convert` would clip these to 255, and not scale them.
        image = image.convert("I").point(lambda value: value / 257).convert("L")
    if image.has_transparency_data:
        image = PIL.Image.alpha_composite(PIL.Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def _encode(image: PIL.Image.Image, kind: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, kind, **options)
    return buffer.getvalue()


@contextlib.contextmanager
def _opening(content: bytes, origin: object) -> Iterator[Any]:
    with _explaining_failure(origin):
        with warnings.catch_warnings(action="ignore", category=PIL.Image.DecompressionBombWarning):
            opened = PIL.Image.open(io.BytesIO(content), formats=_FORMATS)
        _check_size(opened, origin)
        yield opened


def _check_size(image: PIL.Image.Image, origin: object) -> None:
    if image.width * image.height > MAX_PIXELS:
        raise _too_large(origin)


@contextlib.contextmanager
def _explaining_failure(origin: object) -> Iterator[None]:
    try:
        yield
    except BadPicture:
        raise
    except PIL.Image.DecompressionBombError:
        raise _too_large(origin) from None
    except PIL.UnidentifiedImageError:
        raise BadPicture(f"{_name(origin)} is broken, or in none of the formats {', '.join(_FORMATS)}.") from None
    except (OSError, SyntaxError, ValueError, EOFError, IndexError) as error:
        raise BadPicture(f"{_name(origin)} cannot be read: {first_line(error)}.") from None


def _too_large(origin: object) -> BadPicture:
    return BadPicture(f"{_name(origin)} has more pixels than the limit of {MAX_PIXELS:,}. Scale it down.")


def _name(origin: object) -> str:
    if isinstance(origin, str | os.PathLike):
        return f"The picture {excerpt(os.fspath(origin), 200)}"
    return "A picture"
