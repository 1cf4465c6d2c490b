"""Pictures as they pass between packages, and where they stand in a prompt.

Inside lmrl, a message's content is always text. Each `<image>` in it marks the place of one picture.
"""

import functools
import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import PIL.Image

Image: TypeAlias = "str | os.PathLike | bytes | PIL.Image.Image"
"""A picture as a user gives it."""
MARK = "<image>"
_PICTURE_PARTS = ("image", "image_url", "input_image")
_SOURCE_KEYS = ("image", "image_url", "path", "url")


@dataclass(frozen=True, eq=False)
class PromptPictures:
    """The pictures of one prompt, as an engine and a learner get them."""

    files: Sequence[bytes]
    """They travel compressed, and whoever needs their pixels decodes them."""
    digest: str
    text: str
    """The prompt as the chat template has rendered it, before the processor expanded its placeholders."""
    ids: np.ndarray
    """The prompt with the placeholders expanded."""
    places: np.ndarray
    """The indices in `ids` of the tokens that stand for a part of a picture."""


def digest_images(images: Iterable[Image]) -> str:
    """A text that is equal for the same pictures, wherever their files are. It decodes no file."""
    return hashlib.sha256(b"".join(map(_digest_image, images))).hexdigest()[:16]


def _digest_image(image: Image) -> bytes:
    if isinstance(image, bytes):
        return hashlib.sha256(image).digest()
    if isinstance(image, str | os.PathLike):
        status = os.stat(image)
        return _digest_file(os.path.abspath(image), status.st_size, status.st_mtime_ns)
    about = repr([image.mode, image.size, image.getpalette(), image.info.get("transparency"), image.info.get("exif")])
    return hashlib.sha256(about.encode() + image.tobytes()).digest()


@functools.cache
def _digest_file(path: str, size: int, modified: int) -> bytes:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def flatten_parts(parts: Iterable[Mapping[str, Any]]) -> tuple[str, list[Any]]:
    """Returns a content of several parts as text with marks, and what each image part holds or names, if anything."""
    text = ""
    images = []
    for part in parts:
        if isinstance(part, Mapping) and part.get("type") in _PICTURE_PARTS:
            text += MARK
            given = next((part[key] for key in _SOURCE_KEYS if part.get(key) is not None), None)
            if isinstance(given, Mapping) and "url" in given:
                given = given["url"]
            images.append(given)
        elif isinstance(part, Mapping) and isinstance(part.get("text"), str):
            text += part["text"]
        else:
            raise ValueError("Each part of a message must be text or an image.")
    return text, images


def has_parts(message: object) -> bool:
    """Whether a message's content is a list of parts, and not yet text."""
    return isinstance(message, dict) and isinstance(message.get("content"), list | tuple)


def flatten_messages(messages: Sequence[Any], images: Sequence[Image]) -> tuple[list[Any], Sequence[Image]]:
    """Returns the messages with text as their content, and their pictures: `images`, or else those in their parts."""
    flat = []
    in_parts = []
    for message in messages:
        if has_parts(message):
            text, own = flatten_parts(message["content"])
            in_parts += own
            message = message | {"content": text}
        flat.append(message)
    if not images and any(each is None for each in in_parts):
        raise ValueError("A message has an image part, but there is no picture for it.")
    return flat, images or in_parts


def with_marks(prompt: str | Sequence[dict[str, str]], count: int) -> list[dict[str, str]]:
    """Returns messages with a mark for each of so many pictures. Without marks, they go before the last question."""
    messages = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else list(prompt)
    marks = sum(message["content"].count(MARK) for message in messages)
    if marks and marks != count:
        raise ValueError(f"The text marks the place of {marks} pictures with {MARK}, but their number is {count}.")
    if not marks:
        last = max((place for place, message in enumerate(messages) if message["role"] == "user"), default=0)
        messages[last] = messages[last] | {"content": MARK * count + messages[last]["content"]}
    return messages


def with_parts(message: dict[str, Any], has_pictures: bool = True) -> dict[str, Any]:
    """Returns the message in the form that the chat template of a vision model takes."""
    texts = message["content"].split(MARK) if has_pictures else [message["content"]]
    parts = []
    for number, text in enumerate(texts):
        if number:
            parts.append({"type": "image"})
        if text:
            parts.append({"type": "text", "text": text})
    return message | {"content": parts or [{"type": "text", "text": ""}]}
