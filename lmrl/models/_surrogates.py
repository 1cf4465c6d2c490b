"""Lone surrogates, such as half an emoji. They are not valid Unicode, so tokenizers refuse them."""

import re

_SURROGATE = re.compile("[\ud800-\udfff]")
_PAIR = re.compile("[\ud800-\udbff][\udc00-\udfff]")


def without_surrogates(text: str) -> str:
    """Joins the halves that belong together, and replaces each of the others by U+FFFD."""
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
