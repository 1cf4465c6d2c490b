"""Finds the numbers and formulas in running text."""

import re
from typing import NamedTuple

_DELIMITED = (
    r"\$\$(?P<display>[^$]{1,2000})\$\$"
    r"|(?<!\\)\$(?P<inline>(?:[^$\\\n]|\\.){1,2000}+)\$(?!\d)"
    r"|\\\((?P<round>.{1,2000}?)\\\)"
    r"|\\\[(?P<square>.{1,2000}?)\\\]"
)
_NUMBER = r"(?:\d{1,3}(?:(?:,|\{,\})\d{3})++(?!\d)|\d++)(?:\.\d++)?|(?<![\w.])\.\d++"
_LETTER = r"(?<![A-Za-z'’])[A-Za-z](?![A-Za-z'’])"
_BRACES = r"\{(?:[^{}\n]|\{(?:[^{}\n]|\{[^{}\n]{0,99}\}){0,99}+\}){0,199}+\}"
_BRACKETS = r"[(\[](?:\\[A-Za-z]++|(?![A-Za-z]{2})[^()\[\]\n]|\((?:(?![A-Za-z]{4})[^()\n]){0,99}+\)){1,199}+[)\]]"
_SIGN = r"\*\*(?=\d)|[<>]=|[-+*/=<>^×÷·−±≤≥]|:(?=\d)|\\(?:times|cdot|div|pm|[lg]eq?|cup)(?![A-Za-z])"
_PIECE = rf"{_NUMBER}|(?!{_SIGN})\\[A-Za-z]++|{_LETTER}|{_BRACES}|{_BRACKETS}|\|[-\w.+ ]{{1,20}}\|"
_TERM = rf"[-+−]?(?:\\?\$(?=\d))?(?:{_PIECE})(?:{_PIECE}|_|\\?%|!(?=\ ?(?:{_SIGN})|[?.,)])){{0,99}}+"
_PLAIN = rf"{_TERM}(?:\ ?(?:{_SIGN}|(?<=\d\ )x(?=\ \d))\ ?{_TERM}){{0,999}}+"
_FORMULA = re.compile(rf"{_DELIMITED}|(?P<plain>{_PLAIN})", re.DOTALL)
_HAS_VALUE = re.compile(r"\d|\\(?:pi|infty|[dt]?frac|sqrt)|[A-Za-z] ?[+=^<>] ?[A-Za-z]")


class Formula(NamedTuple):
    """A formula, and where it stands in the text."""

    text: str
    start: int
    end: int


def formulas_in(text: str) -> list[Formula]:
    """What stands between `$`, `\\(` or `\\[`, and bare numbers with the signs and letters attached to them."""
    found = []
    for match in _FORMULA.finditer(text):
        inner = match[match.lastgroup or 0].strip()
        if inner and (match.lastgroup != "plain" or _HAS_VALUE.search(inner)):
            found.append(Formula(inner, *match.span()))
    return found
