"""Removes and compares the units of a gold and an answer. How the problem uses a letter tells them from variables."""

import re
from collections.abc import Iterator
from functools import lru_cache

_SYMBOL = (
    r"(?:[kcmdnμ]?m|[kmμ]?g|[mdc]?[lL]|m?s|h|hrs?|mins?|secs?|in|ft|yd|mi|lbs?|oz|[mk]ph|mol|cc|gal"
    r"|[kM]?(?:N|J|W|V|Pa|Hz|Wh)|K|A|st|nd|rd|th)(?![A-Za-z])"
)
_SPELLED_OUT = {"m": "met(?:er|re)", "g": "gram", "s": "second", "h": "hour", "l": "lit(?:er|re)", "L": "lit(?:er|re)"}
_SPELLED_OUT |= {"N": "newton", "J": "joule", "W": "watt", "V": "volt", "K": "kelvin", "A": "amp"}
_PREFIXES = {"": "", "k": "kilo", "d": "deci", "c": "centi", "m": "milli", "μ": "micro", "n": "nano"}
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
_MEASURES = {
    **{f"{short}m": rf"{short}m|{long}met(?:er|re)s?" for short, long in _PREFIXES.items()},
    **{f"{short}g": rf"{short}g|{long}gram(?:me)?s?" for short, long in _PREFIXES.items()},
    **{f"{short}l": rf"{short}[lL]|{long}lit(?:er|re)s?" for short, long in _PREFIXES.items()},
    **{prefix + unit: prefix + unit for prefix in ("", "k", "M") for unit in ("N", "J", "W", "V", "Pa", "Hz", "Wh")},
    **{"in": "in|inch(?:es)?", "ft": "ft|f(?:oo|ee)t", "yd": "yds?|yards?", "mi": "mi|miles?"},
    **{"lb": "lbs?|pounds?", "oz": "oz|ounces?", "ton": "ton(?:ne)?s?", "gal": "gal|gallons?"},
    **{"ms": "ms|milliseconds?", "s": "s|secs?|seconds?", "min": "mins?|minutes?", "h": "h|hrs?|hours?"},
    **{name: f"{name}s?" for name in ("day", "week", "month", "year", "dollar", "cent", "euro")},
    **{"degree": "deg|degrees?", "radian": "rad|radians?", "C": "C|[cC]elsius", "F": "F|[fF]ahrenheit"},
}
"""By a unit of measurement, the ways to write it. Other words, such as "apples", are never compared."""
_SPEEDS = {"mph": "mi/h", "kph": "km/h"}
_SIGNS_OF_UNITS = {"$": "dollar", "€": "euro", "¢": "cent"}


def units_conflict(gold: str, answer: str, problem: str) -> bool:
    """Whether each names one unit of measurement, and these differ. Either may leave out its unit or a part of it."""
    ours, theirs = (_units_in(text, problem) for text in (gold, answer))
    if len(ours) != 1 or len(theirs) != 1:
        return False
    pairs = zip(_measures(ours[0]), _measures(theirs[0]), strict=False)
    return any(a != b or len({power_a, power_b} - {1}) > 1 for (a, power_a), (b, power_b) in pairs)


def _units_in(text: str, problem: str) -> list[str]:
    removed: list[str] = []
    without_units(text, problem, removed)
    signs = [name for sign, name in _SIGNS_OF_UNITS.items() if sign in text.replace("$", "", text.count("$") // 2 * 2)]
    return signs or removed


def _measures(unit: str) -> Iterator[tuple[str, int]]:
    """The units of measurement that the words begin with, each with its power."""
    power = 1
    unit = re.sub("|".join(_SPEEDS), lambda match: _SPEEDS[match[0]], unit.replace("\\cdot", " "))
    unit = re.sub(r"\bdegrees? (?=[cCfF])", "", unit)
    for word, exponent in re.findall(r"([^\W\d_]+)[\x00^{-]*(\d?)", unit):
        if word in ("square", "sq", "cubic", "per"):
            power = {"cubic": 3, "per": 1}.get(word, 2)
            continue
        name = next((name for name, pattern in _MEASURES.items() if re.fullmatch(pattern, word)), None)
        if name is None:
            return
        yield name, int(exponent or power)
        power = 1


def without_units(text: str, problem: str, removed: list[str] | None = None) -> str:
    """The value alone: without currency signs, degrees, and the symbols or words after it, which go to `removed`."""

    def kept(match: re.Match) -> str:
        has_number = re.search(r"\d|\\pi", match.string[: match.start()])
        if has_number and _is_unit(match["unit"], match["gap"], problem):
            if removed is not None:
                removed.append(match["unit"])
            return ""
        # In `3g\text{ grapes}`, the first letter is a variable and a unit may follow it.
        variable, mark, rest = match[0].partition(_TEXT_MARK)
        if has_number and variable.strip() and mark and _is_unit(rest, mark, problem):
            return variable
        return match[0]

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
