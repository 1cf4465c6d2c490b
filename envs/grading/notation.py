"""The second stage of grading: golds and answers alike become the LaTeX that Math-Verify reads."""

import re
import unicodedata
from decimal import Decimal
from functools import lru_cache

from .units import without_units

_E_NOTATION = re.compile(r"(?<![\w.^])(\d+\.?\d*|\.\d+)[eE]([+-]?)(\d{1,4})(?!\w|\.\d)")
# 2e-1 may be 2·e − 1, so that form is read both ways.
_MAY_BE_EULER = re.compile(r"(?<![\w.])(?!1e)\d+e[+-][1-9](?!\d)")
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
_SET_BUILDER = re.compile(
    r"(?:\\left)?\\?\{\s*([A-Za-z])\s*(?:\\in\s*(?:\\mathbb\s*\{?R\}?|R)\s*)?(?:\\[,;: ]\s*)*"
    r"(?:\\mid\b|(?:\\(?:middle|[bB]ig))?\||\\vert\b|\\colon\b|:)(?:\s|\\[,;: ])*"
    r"(?P<condition>(?=[^{}]*(?:[<>]|\\(?:[lgn]eq?|[lg]t)(?![a-z])))(?:[^{}]|\{[^{}]*\})+?)\s*(?:\\right)?\\?\}"
)
_STYLE = re.compile(r"\\(?:mathbf|boldsymbol|bm|underline)\s*\{((?:[^{}]|\{[^{}]*\})*)\}")
_COLOUR = re.compile(r"\\(?:text)?color(?:box)?(?:\[\w+\])?\{[^{}]*\}\s*")
_GROUP = r"((?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*+\})*+)"
_COLOURED = re.compile(rf"{_COLOUR.pattern}\{{{_GROUP}\}}|(?<![\w}}^])\{{\s*{_COLOUR.pattern}{_GROUP}\}}")
_QUALIFIER = r"(?:any|some|all|every|an?|arbitrary|is|are|and|constants?|real|numbers?|integers?|[A-Za-z])\b"
_FREE_PARAMETER = re.compile(rf"[\s,;(]+(?:for|where|with)(?:[\s,]++{_QUALIFIER}|\s*\\in\s*[RZ]\b)++[\s.)]*$")
_SPACING = re.compile(r"(?<!\\)\\[ ,;:]|\\q?quad\b|~")
_PERCENT = re.compile(r"\s*(?:\\text\w*\{\s*(?:\\?%|per ?cent)\s*\}|\\?%|\bper ?cent\b)")
_PUNCTUATION = re.compile(r"(?:[\s,;]|(?<!\\right)\.|\\text\{[\s.]*\})+$")


@lru_cache(maxsize=16384)
def readings(text: str, problem: str = "") -> list[str]:
    """A gold or an answer as its bare value. There are several readings only where the notation is ambiguous."""
    text = text if _THOUSANDS.fullmatch(text) else as_latex(text)
    text = re.sub(r"\\approx|≈", "=", text).removeprefix("=")
    text = _PERCENT.sub(r"\\%", _STYLE.sub(r"\1", _SPACING.sub(" ", text)))
    text = _PUNCTUATION.sub("", without_units(_PUNCTUATION.sub("", text), as_latex(problem))) or text
    text = re.sub(r"(?<=\d) +(?=[A-Za-z]\b)", "", text)  # Math-Verify takes `3 i` for another number than `3i`.
    values = [text]
    if _THOUSANDS.fullmatch(text):
        number = re.sub(r"[^-\d.]", "", text)
        values = [number, text] if re.search(r"\d,\d", text) else [number]  # `1,450` may also be two numbers.
    values = [re.sub(r"^(-?)0+(?=\d+\.?\d*$)", r"\1", value) for value in values]
    return [reading for value in values for reading in response_readings(value)]


def without_colours(text: str) -> str:
    return _COLOUR.sub("", _COLOURED.sub(lambda match: match[1] or match[2] or "", text))


def split_off_parameter(text: str) -> tuple[str, str]:
    """Splits `2x + c for any constant c` into the formula and the parameter's range: "integer", "real" or "any"."""
    words = re.sub(r"\\(?:text\w*|mathbb)\s*\{([^{}]*)\}|\\[ ,;]|\\q?quad|\$", r" \1 ", text)
    clause = _FREE_PARAMETER.search(words) if len(words) < 1000 else None
    formula = words[: clause.start()].strip() if clause else ""
    if not clause or not re.search(r"[\d=+]", formula):
        return text, ""
    if re.search(r"integer|\\in\s*Z", clause[0]):
        return formula, "integer"
    return formula, "real" if re.search(r"real|constant|\\in\s*R", clause[0]) else "any"


def as_latex(text: str, in_prose: bool = False) -> str:
    for rule in (_typed_symbols, _typed_roots, _typed_signs, _mixed_numbers, _scale_words, _set_builders):
        text = rule(text)
    if in_prose:
        text = re.sub(r"(?<=\d) x (?=\d)", r" \\times ", text)
        return _E_NOTATION.sub(lambda match: f"${match[0]}$" if "$" not in text else match[0], text)
    return text.strip().removesuffix(".") or text


def _typed_symbols(text: str) -> str:
    """Superscripts, subscripts, ½ and full-width forms."""
    if text.isascii():
        return text
    text = text.replace("º", "°").replace("˚", "°")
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
        if int(match[2]) < int(match[3]):
            return f"{match[1]}\\frac{{{match[2]}}}{{{match[3]}}}"
        return match[0]

    return re.sub(r"(?<![\d./^_,])(\d+)(?: |\\[ ,]|~)(\d{1,9})/(\d{1,9})(?!\d|\.\d)", mixed, text)


def _scale_words(text: str) -> str:
    def scaled(match: re.Match) -> str:
        value = Decimal(match[1].replace(",", "")) * SCALES[match[3].lower()]
        dollar = "$" if "$" in match[0] else ""
        return f"{value.normalize():f}{dollar}{match[2] or ''}"

    while (rewritten := _SCALED.sub(scaled, text)) != text:  # "3 hundred thousand" takes two passes.
        text = re.sub(r"\\(?:text\w*|mathrm|mbox)\{\s*\}", "", rewritten)
    return text


def _set_builders(text: str) -> str:
    """`{x | x > 3}` as its condition, which is then compared as a set."""
    return _SET_BUILDER.sub(lambda match: match["condition"], text)


def without_scale_word(text: str, problem: str) -> str | None:
    """`3 million` as 3, where the problem asks for a number of millions."""
    scaled = _SCALED.search(text)
    asks = scaled and re.search(rf"\b(?:in|many|nearest) {scaled[3]}s?\b", problem, re.IGNORECASE)
    return scaled[1] if scaled and asks else None


def response_readings(text: str) -> list[str]:
    """With E-notation written out, and also as it was where the `e` may be Euler's number."""
    rewritten = _E_NOTATION.sub(lambda m: f"{m[1]}\\times10^{{{int(m[2] + m[3])}}}", text)
    if _MAY_BE_EULER.search(text):
        return [rewritten, text]
    return [rewritten]
