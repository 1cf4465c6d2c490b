"""Rewrites the notations that Math-Verify misreads. Each rule is a function from text to text."""

import re
import unicodedata
from decimal import Decimal

_E_NOTATION = re.compile(r"(?<![\w.^])(\d+\.?\d*|\.\d+)[eE]([+-]?)(\d{1,4})(?!\w|\.\d)")
# 2e-1 may be 2·e − 1, so that form is read both ways.
_MAY_BE_EULER = re.compile(r"(?<![\w.])(?!1e)\d+e[+-][1-9](?!\d)")
_NUMBER = r"[-+]?(?:\d[\d,]*\.?\d*|\.\d+)(?:/\d+)?"
_UNIT = re.compile(
    rf"({_NUMBER})(?:\s*°[CF]?|\s+\(?([^\W\d_]{{2,}}(?:[ /.-]+[^\W\d_]+)*)(?:\^\{{?[23]\}}?|[23])?\.?\)?)"
)
_NOT_UNITS = re.compile(r"\b(?:pi|or|and|to|squared|cubed|[ap]m|percent|hundred|thousand|\w+illion|[abc]+|[xyz]+)\b")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(?:(?:,|\{,\}|,\\!|\\,|[ \u00a0\u202f\u2009'’])\d{3})+(?:\.\d+)?")
_COMMANDS = {"×": "times", "·": "cdot", "⋅": "cdot", "÷": "div", "±": "pm", "≤": "le", "≥": "ge", "≠": "ne", "∪": "cup"}
_COMMANDS |= {"π": "pi", "∞": "infty", "θ": "theta", "α": "alpha", "β": "beta", "∈": "in", "∅": "emptyset"}
_SIGNS = str.maketrans(
    {sign: f"\\{name} " for sign, name in _COMMANDS.items()} | dict.fromkeys("−–‐", "-") | {"⁄": "/"}
)
_RADICAND = r"\s*(?:\(((?:[^()]|\([^()]*\))*)\)|\{([^{}]*)\}|(\d+(?:\.\d+)?|[A-Za-z]|π))"
_ROOTS = {"√": "", "∛": "[3]", "∜": "[4]", "sqrt": ""}
SCALES = {"dozen": 12, "hundred": 10**2, "thousand": 10**3, "million": 10**6, "billion": 10**9, "trillion": 10**12}
_SPACE = r"(?:\s|\\[ ,;!]|~)*"
_SCALED = re.compile(
    rf"(?<![\d.,])(\d[\d,]{{0,30}}(?:\.\d+)?)\$?{_SPACE}(?:(\\(?:text\w*|mathrm|mbox)\{{){_SPACE})?({'|'.join(SCALES)})s?\b",
    re.IGNORECASE,
)


def as_latex(text: str, in_prose: bool = False) -> str:
    for rule in (_typed_symbols, _typed_roots, _typed_signs, _mixed_numbers, _scale_words):
        text = rule(text)
    if in_prose:
        text = re.sub(r"(?<=\d) x (?=\d)", r" \\times ", text)
        return _E_NOTATION.sub(lambda match: f"${match[0]}$" if "$" not in text else match[0], text)
    return text.strip().removesuffix(".") or text


def _typed_symbols(text: str) -> str:
    """Superscripts, subscripts, ½ and full-width forms."""
    if text.isascii():
        return text
    text = re.sub("[⁰¹²³⁴-⁹⁺⁻ⁿ]+", lambda match: f"^{{{match[0]}}}", text)
    text = re.sub("[₀-₉]+", lambda match: f"_{{{match[0]}}}", text)
    text = re.sub(r"(?:(?<=\d) )?([¼-¾⅐-⅞])", lambda match: _fraction(match[1]), text)
    return unicodedata.normalize("NFKC", text)


def _fraction(sign: str) -> str:
    return "\\frac{{{}}}{{{}}}".format(*unicodedata.normalize("NFKC", sign).split("⁄"))


def _typed_roots(text: str) -> str:
    def root(match: re.Match) -> str:
        return f"\\sqrt{_ROOTS[match[1]]}{{{_typed_roots(match[2] or match[3] or match[4] or '')}}}"

    return re.sub(rf"([√∛∜]|(?<![\\A-Za-z])sqrt(?=\()){_RADICAND}", root, text)


def _typed_signs(text: str) -> str:
    text = re.sub(r"(?<=[\w)])\*\*(-?\d+)", r"^{\1}", text.translate(_SIGNS))
    return re.sub(r"(?<=[\d*])pi\b", r"\\pi ", text)


def _mixed_numbers(text: str) -> str:
    def mixed(match: re.Match) -> str:
        return f"{match[1]}\\frac{{{match[2]}}}{{{match[3]}}}" if int(match[2]) < int(match[3]) else match[0]

    return re.sub(r"(?<![\d./^_,])(\d+)(?: |\\[ ,]|~)(\d{1,9})/(\d{1,9})(?!\d|\.\d)", mixed, text)


def _scale_words(text: str) -> str:
    def scaled(match: re.Match) -> str:
        value = Decimal(match[1].replace(",", "")) * SCALES[match[3].lower()]
        return f"{value.normalize():f}" + "$" * ("$" in match[0]) + (match[2] or "")

    while (rewritten := _SCALED.sub(scaled, text)) != text:  # "3 hundred thousand" takes two passes.
        text = re.sub(r"\\(?:text\w*|mathrm|mbox)\{\s*\}", "", rewritten)
    return text


def without_scale_word(text: str, problem: str) -> str | None:
    """`3 million` as 3, where the problem asks for a number of millions."""
    scaled = _SCALED.search(text)
    asks = scaled and re.search(rf"\b(?:in|many|nearest) {scaled[3]}s?\b", problem, re.IGNORECASE)
    return scaled[1] if scaled and asks else None


def response_readings(text: str) -> list[str]:
    rewritten = _E_NOTATION.sub(lambda m: f"{m[1]}\\times10^{{{int(m[2] + m[3])}}}", text)
    return [rewritten, text] if _MAY_BE_EULER.search(text) else [rewritten]


def gold_readings(gold: str) -> list[str]:
    """The gold without currency, unit, thousands separators and leading zeros, and also as it was written."""
    gold = gold if _THOUSANDS.fullmatch(gold) else as_latex(gold)
    plain = re.sub(r"^(-?)\s*(?:\\?\$|[€£¥])\s*(?=[-\d.])", r"\1", gold)
    if (unit := _UNIT.fullmatch(plain)) and not _NOT_UNITS.search((unit[2] or "").lower()):
        plain = unit[1]
    if _THOUSANDS.fullmatch(plain):
        plain = re.sub(r"[^-\d.]", "", plain)
    plain = re.sub(r"^(-?)0+(?=\d+\.?\d*$)", r"\1", plain)
    return [reading for form in dict.fromkeys([plain, gold]) for reading in response_readings(form)]
