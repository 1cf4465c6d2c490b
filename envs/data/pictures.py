"""The pictures of a row: paths, bytes or Pillow images, in a column or in the parts of its messages."""

import base64
import binascii
import os
from collections.abc import Sequence
from typing import Any

from lmrl import UserError
from lmrl.files.pictures import BadPicture, check_is_file
from lmrl.types import Messages
from lmrl.types.pictures import MARK, Image

from .chat import decoded_cell
from .conversation import is_filled
from .layouts import field, has_column
from .options import ReadOptions, Row

_COLUMNS = ("images", "image", "image_path", "image_url")
_OF_AN_IMAGE_FOLDER = "file_name"
"""Hugging Face's `imagefolder` layout has this column in its `metadata` file."""
_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".gif", ".bmp", ".tif", ".tiff", ".avif")
_HINT = "If the column holds no pictures, set `image_column` to false."


def picture_columns(sample: Sequence[Row], options: ReadOptions) -> Sequence[str]:
    """The names under which a table may have pictures. It raises if its first rows have some under another name."""
    if options.image_column is False:
        return ()
    if isinstance(options.image_column, str):
        return (options.image_column,)
    columns: tuple[str, ...] = _COLUMNS
    if os.path.basename(sample[0].source).lower().startswith("metadata."):
        columns += (_OF_AN_IMAGE_FOLDER,)
    for row in sample:
        if any(_as_list(field(row.fields, column), row) for column in columns):
            continue
        for name, cell in row.fields.items():
            if _is_a_picture(cell[0] if isinstance(cell, list) and cell else cell, row):
                raise UserError(
                    f"{row.place}: the column {name!r} has a picture, which the model would not be shown. Set "
                    f"`image_column` to {name!r} to show it, or to false to use the text alone."
                )
    return columns


def _has_a_pictures_name(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower().endswith(_SUFFIXES)


def _is_a_picture(value: object, row: Row) -> bool:
    if isinstance(value, str):
        return _has_a_pictures_name(value) and os.path.isfile(_path_of(value.strip(), row))
    return hasattr(value, "getexif") or (isinstance(value, dict) and value.keys() == {"bytes", "path"})


def take_pictures(row: Row, columns: Sequence[str], messages: Messages) -> Sequence[Image]:
    """Returns the pictures of the first filled column, or else those of the messages. It takes those out of them."""
    given: list[Any] = []
    for message in messages:
        given += message.pop("images", ())
    for column in columns:
        in_column = _as_list(field(row.fields, column), row)
        if in_column:
            given = in_column
            break
    # Without a column for pictures, `<image>` is ordinary text.
    lacks_marked = not given and any(MARK in each["content"] for each in messages) and has_column(row.fields, columns)
    if lacks_marked or any(each is None for each in given):
        raise UserError(f"{row.place}: the problem has a place for a picture, but the row has no picture for it.")
    try:
        return [_as_image(each, row) for each in given]
    except BadPicture as error:
        cause = f"{row.place}: {error}"
        if not all(_has_a_pictures_name(each) for each in given):
            cause += f" {_HINT}"
        raise UserError(cause) from None


def _as_list(cell: Any, row: Row) -> list[Any]:
    if isinstance(cell, str) and cell.lstrip().startswith(("['", '["', "[]", "[{")):
        cell = decoded_cell(cell, row.place)
    if getattr(cell, "ndim", None) == 1:  # pandas gives an array for a list.
        cell = list(cell)
    return [each for each in (cell if isinstance(cell, list | tuple) else [cell]) if is_filled(each)]


def _as_image(given: Any, row: Row) -> Image:
    if isinstance(given, dict):  # As `datasets` and verl store one.
        given = next((given[key] for key in ("bytes", "image", "path", "url") if given.get(key)), given)
    if isinstance(given, bytes) or hasattr(given, "getexif"):
        return given
    if not isinstance(given, str | os.PathLike):
        raise BadPicture(f"A picture must be a path or a file's bytes, and not of the type {type(given).__name__}.")
    name = os.fspath(given).strip().removeprefix("file://")
    if name.startswith("data:"):
        try:
            return base64.b64decode(name.partition(",")[2])
        except (binascii.Error, ValueError):
            raise BadPicture("A picture's `data:` URL is not valid base64.") from None
    if "://" not in name:
        name = _path_of(name, row)
    check_is_file(name)
    return name


def _path_of(name: str, row: Row) -> str:
    folder = row.source if os.path.isdir(row.source) else os.path.dirname(row.source)
    return os.path.abspath(os.path.join(folder, os.path.expanduser(name.replace("\\", "/"))))
