"""Removes units from a gold or an answer, and tells them from variables by how the problem uses their letters."""

import re
from functools import lru_cache

_SYMBOL = (
    r"(?:[kcmdnμ]?m|[kmμ]?g|[mdc]?[lL]|m?s|h|hrs?|mins?|secs?|in|ft|yd|mi|lbs?|oz|[mk]ph|mol|cc|gal"
    r"|[kM]?(?:N|J|W|V|Pa|Hz|Wh)|K|A|st|nd|rd|th)(?![A-Za-z])"
)
_SPELLED_OUT = {"m": "met(?:er|re)", "g": "gram", "s": "second", "h": "hour", "l": "lit(?:er|re)", "L": "lit(?:er|re)"}
_SPELLED_OUT |= {"N": "newton", "J": "joule", "W": "watt", "V": "volt", "K": "kelvin", "A": "amp"}
_POWER = r"(?:\^(?:\{-?[1-4]\}|[1-4]))"
_WORD = r"(?!(?:and|or)\b)[^\W\d_]+"

UNIT_IN_PROSE = re.compile(rf" (?:(?:{_SYMBOL}/)?(?:{_SYMBOL}|[a-z]{{4,}}){_POWER}|[mgsh](?![\w'’]))")
"""After a number in running text: a unit that could be taken for a formula of its own, or be a variable."""

_TEXT_MARK = "\x00"
"""Stands where a `\\text{` began, since letters that are written as text are no variables."""
_TEXT = re.compile(r"\\(?:text(?:rm|it|bf|normal|sf)?|mbox|mathrm)\s*\{((?:[^{}]|\{[^{}]*\})*)\}")
_UPRIGHT_CONSTANT = re.compile(r"\\mathrm\{([dei])\}")
_DEGREES = re.compile(r"(?:(?:\{\})?\^\s*(?:\\circ|\{\s*\\circ\s*\})|°|\\degree\b)(?:[\s\x00]*[CF]\b)?")
_ORDINAL = re.compile(r"\^\{?\x00(?:st|nd|rd|th)\}?")
_CURRENCY = re.compile(r"\\?\$|[€£¥₹¢]|\\(?:pounds|euro)\b")
_AFTER_A_VALUE = re.compile(
    r"(?:(?<=[\d})!%])|(?<=\\pi)|(?<=[A-Za-z])(?=\s*\x00))(?P<gap>[\s\x00]*+)"
    rf"(?P<unit>\(\x00?[^\W\d_]{{3,}}\)|{_WORD}(?:{_POWER}?(?:[\s\x00/.-]|\\cdot\b)++{_WORD})*+(?:{_POWER}|[23])?\.?)"
    r"(?=[\s\x00]*(?:$|[,;=)\]]|\\right|(?:and|or)\b))"
)
_CHANGES_THE_VALUE = re.compile(
    r"^(?:squared|cubed|pi|[ap]\.?m|[abc]+|[xyz]+|(?:sin|cos|tan|log|ln)[abnxyz]?|halves|thirds"
    r"|(?:four|fif|six|seven|eigh|nin|ten|eleven|twelf|\w+teen|\w+tie|hundred|thousand|\w+illion)ths)\b"
    r"|\b(?:wrong|incorrect)\.?$|\b(?:not|never|most|least|factorial|plus|minus|hundred|thousand|\w+illion)\b"
)
_SIGN = r"(?:[-+*=^<>]|/(?![A-Za-z])|\\(?:cdot|times|div))"
_USED_AS_UNIT = re.compile(
    rf"(?P<sign>{_SIGN} ?)?(?:\d[\d.]*+ ?|\bin )(?P<unit>{_SYMBOL})(?:/{_SYMBOL})?{_POWER}?+(?P<next> ?{_SIGN})?"
)
_IS_ALGEBRA = re.compile(r"\b(?:simplify|expand|factor|in terms of|expression)", re.IGNORECASE)
_LONE_LETTER = re.compile(r"(?<![\\A-Za-z'’])[A-Za-z](?![A-Za-z'’])")


def without_units(text: str, problem: str) -> str:
    """The value alone: without currency signs, degrees, and the symbols or words that follow it."""

    def kept(match: re.Match) -> str:
        has_number = re.search(r"\d|\\pi", match.string[: match.start()])
        if has_number and _is_unit(match["unit"], match["gap"], problem):
            return ""
        # In `3g\text{ grapes}`, the first letter is a variable and a unit may follow it.
        variable, mark, rest = match[0].partition(_TEXT_MARK)
        return variable if has_number and variable.strip() and mark and _is_unit(rest, mark, problem) else match[0]

    text = _TEXT.sub(lambda match: _TEXT_MARK + match[1], _UPRIGHT_CONSTANT.sub(r"\1", text))
    for notation in (_DEGREES, _ORDINAL, _CURRENCY):
        text = notation.sub("", text)
    return _AFTER_A_VALUE.sub(kept, text).replace(_TEXT_MARK, " ").strip()


def _is_unit(unit: str, gap: str, problem: str) -> bool:
    first = re.findall(r"[^\W\d_]+", unit)[0]
    if _CHANGES_THE_VALUE.search(unit.lower()) and unit not in ("A", "cc"):
        return False
    if _TEXT_MARK in gap:
        return True
    variables, units = _letters_in(problem)
    if len(first) <= 3 and set(first) <= variables:
        return False
    is_symbol = re.fullmatch(_SYMBOL, first) is not None
    if len(first) == 1:
        return is_symbol and (bool(gap) or first in units)
    return is_symbol or bool(gap) or len(first) > 3


@lru_cache(maxsize=1024)
def _letters_in(problem: str) -> tuple[set[str], set[str]]:
    """The letters that a problem uses as variables, and the unit symbols that it uses or spells out."""
    units = {symbol for symbol, word in _SPELLED_OUT.items() if re.search(rf"\b{word}", problem, re.IGNORECASE)}

    def without_quantity(match: re.Match) -> str:
        if match["sign"] or match["next"]:
            return match[0]
        units.add(match["unit"])
        return " "

    text = _TEXT.sub(" ", problem)
    if not _IS_ALGEBRA.search(problem):
        text = _USED_AS_UNIT.sub(without_quantity, text)
    return set(_LONE_LETTER.findall(text)), units
