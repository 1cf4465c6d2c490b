"""Rewrites the notations that Math-Verify misreads."""

import re

_E_NOTATION = re.compile(r"(?<![\w.^])(\d+\.?\d*|\.\d+)[eE]([+-]?)(\d{1,4})(?!\w|\.\d)")
# 2e-1 may be 2·e − 1, so that form is read both ways.
_MAY_BE_EULER = re.compile(r"(?<![\w.])(?!1e)\d+e[+-][1-9](?!\d)")
_NUMBER = r"[-+]?(?:\d[\d,]*\.?\d*|\.\d+)(?:/\d+)?"
_UNIT = re.compile(rf"({_NUMBER})(?:\s*°[CF]?|\s+\(?([^\W\d_]{{2,}}(?:[ /.-]+[^\W\d_]+)*)(?:\^?[23]|[²³])?\.?\)?)")
_NOT_UNITS = re.compile(r"\b(?:pi|or|and|to|squared|cubed|[ap]m|percent|hundred|thousand|\w+illion|[abc]+|[xyz]+)\b")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(?:(?:,|\{,\}|,\\!|\\,|[ \u00a0\u202f\u2009'’])\d{3})+(?:\.\d+)?")
_SIGNS = str.maketrans({"−": "-", "–": "-", "×": "\\times ", "π": "\\pi "})


def response_readings(text: str) -> list[str]:
    rewritten = _E_NOTATION.sub(lambda m: f"{m[1]}\\times10^{{{int(m[2] + m[3])}}}", text)
    if rewritten != text and "\\boxed" not in text and "$" not in text:
        rewritten = _E_NOTATION.sub(lambda m: f"${m[1]}\\times10^{{{int(m[2] + m[3])}}}$", text)
    return [rewritten, text] if _MAY_BE_EULER.search(text) else [rewritten]


def gold_readings(gold: str) -> list[str]:
    """The gold without currency, unit, thousands separators and leading zeros, and also as it was written."""
    plain = re.sub(r"^(-?)\s*(?:\\?\$|[€£¥])\s*(?=[-\d.])", r"\1", gold.translate(_SIGNS))
    if (unit := _UNIT.fullmatch(plain)) and not _NOT_UNITS.search((unit[2] or "").lower()):
        plain = unit[1]
    if _THOUSANDS.fullmatch(plain):
        plain = re.sub(r"[^-\d.]", "", plain)
    plain = re.sub(r"^(-?\d+) (\d+)/(\d+)$", r"\1\\frac{\2}{\3}", plain)
    plain = re.sub(r"^(-?)0+(?=\d+\.?\d*$)", r"\1", plain)
    boxed = [reading for form in dict.fromkeys([plain, gold]) for reading in response_readings(f"\\boxed{{{form}}}")]
    return [reading.removeprefix("\\boxed{").removesuffix("}") for reading in boxed]
