"""Finds `\\boxed{…}` in text."""

import re

_BOX = re.compile(r"\\(?:boxed|fbox)(?![a-zA-Z])\s*")
_BRACE = re.compile(r"\\.|[{}]", re.DOTALL)
_UNBRACED = re.compile(r"[^\s$]*[^\s$.,]")


def last_box(text: str) -> str | None:
    """What the last box holds; None if there is none or it is never closed."""
    start = max((box.end() for box in _BOX.finditer(text)), default=None)
    if start is None:
        return None
    if not text.startswith("{", start):
        unbraced = _UNBRACED.match(text, start)
        return unbraced[0] if unbraced else None
    depth = 0
    for brace in _BRACE.finditer(text, start):
        depth += {"{": 1, "}": -1}.get(brace[0], 0)
        if depth == 0:
            return text[start + 1 : brace.start()].strip()
    return None
