"""How a formula is written, as a tree. SymPy's parsers will not do: they reduce 35/56 and take a gcd as they read.

A form is a string (a number or a name), or a tuple of an operator and its operands. Order, brackets and padding with
0 and 1 leave no trace, so two formulas have the same form if they differ in nothing else.
"""

import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache

Form = str | tuple
SUM = "+"
PRODUCT = "*"
OVER = "/"
MINUS = "-"
POWER = "^"
LIST = ","
MIXED = "mixed"
RELATIONS = ("=", "<", "≤", "≠")

_DECORATION = re.compile(
    r"\\(?:text\w*|mbox|mathrm)\{\s*(?:and|or)\s*\}|\b(?:and|or)\b|\\(?:text\w*|mbox)\{[^{}]*\}(?:\^\{?[23]\}?)?|\^\{?\\circ\}?"
    r"|\\(?:left|right|[bB]igg?[lr]?|displaystyle|q?quad|math\w+|operatorname|(?:begin|end)\{(?![vV])\w+\*?\})(?![A-Za-z])"
    r"|\\[ ,;:!$%]|[$%°~]"
)
_THOUSANDS = re.compile(r"(?<![\d.])\d{1,3}(?:(?:,\\!|\{,\}|,)\d{3})+(?!\d)")
_FUNCTIONS = ["sin", "cos", "tan", "cot", "sec", "csc", "ln", "lg", "log", "exp"]
_WITHOUT_BACKSLASH = re.compile(rf"(?<![\\A-Za-z])(?:{'|'.join(_FUNCTIONS)}|pi)(?![A-Za-z])")
_TOKEN = re.compile(r"\d+\.\d+|\.\d+|\d+|\\[A-Za-z]+|\\.|[<>]=|\S")
_SYNONYMS = {"\\times": "*", "\\cdot": "*", "\\ast": "*", "\\div": "/", ":": "/", "\\\\": ",", ";": ",", "\\cup": ","}
_SYNONYMS |= {"\\le": "≤", "\\leq": "≤", "<=": "≤", "\\ge": "≥", "\\geq": "≥", ">=": "≥", "\\lt": "<", "\\gt": ">"}
_SYNONYMS |= {"\\ne": "≠", "\\neq": "≠", "\\in": "=", "\\dfrac": "\\frac", "\\tfrac": "\\frac", "\\cfrac": "\\frac"}
_SYNONYMS |= {"\\dbinom": "\\binom", "\\tbinom": "\\binom", "[": "(", "]": ")", "\\{": "(", "\\}": ")", "&": ","}
_SYNONYMS |= {"\\lor": ",", "\\vee": ",", "\\land": ",", "\\wedge": ",", "\\langle": "(", "\\rangle": ")"}
_CLOSERS = {"(": ")", "{": "}", "|": "|", "\\lfloor": "\\rfloor", "\\lceil": "\\rceil"}
_ENDS_A_PRODUCT = {"", "+", "-", ",", ">", "≥", *RELATIONS, *_CLOSERS.values()} - {"|"}


@lru_cache(maxsize=16384)
def form_of(formula: str) -> Form:
    text = _THOUSANDS.sub(lambda match: re.sub(r"\D", "", match[0]), formula)
    text = _WITHOUT_BACKSLASH.sub(r"\\\g<0>", text)
    text = _DECORATION.sub(_replace_decoration, text)
    return _Parser([_SYNONYMS.get(token, token) for token in _TOKEN.findall(text.strip(" .,?"))]).listing("")


def _replace_decoration(match: re.Match) -> str:
    """An "and" or an "or" separates items, as a comma does. Any other decoration is only a space."""
    if re.search(r"^\W*(?:\w+\{\s*)?(?:and|or)\W*$", match[0]):
        return ","
    return " "


def nodes(form: Form) -> Iterator[Form]:
    yield form
    for operand in operands(form):
        yield from nodes(operand)


def operands(form: Form) -> tuple:
    if isinstance(form, tuple):
        return form[1:]
    return ()


def operator(form: Form) -> str | None:
    if isinstance(form, tuple):
        return form[0]
    return None


def unsigned(form: Form) -> Form:
    if operator(form) == MINUS:
        return form[1]
    return form


def is_number(form: Form) -> bool:
    return isinstance(form, str) and form[-1:].isdigit()


def is_name(form: Form) -> bool:
    return isinstance(form, str) and not is_number(form)


def variables(form: Form) -> set[str]:
    return {node for node in nodes(form) if isinstance(node, str) and node[:1].isalpha() and node not in ("e", "i")}


def factors(form: Form) -> tuple[list[Form], list[Form]]:
    """The factors above the fraction line, and those below it."""
    form = unsigned(form)
    members = operands(form) if operator(form) == PRODUCT else (form,)
    return [f for f in members if operator(f) != OVER], [f[1] for f in members if operator(f) == OVER]


def unordered(form: Form) -> Form:
    """The same for an equation or a list in any order."""
    if operator(form) in ("=", LIST):
        return (form[0], *sorted(operands(form), key=str))
    return form


def contains(whole: Form, part: Form) -> bool:
    """Whether `part` occurs in `whole`, also as some of the terms of a sum or the factors of a product."""
    part = unsigned(part)
    wanted = Counter(operands(part))
    is_open = operator(part) in (SUM, PRODUCT)
    return any(
        node == part or (is_open and operator(node) == operator(part) and wanted <= Counter(operands(node)))
        for node in nodes(whole)
    )


def _negated(form: Form) -> Form:
    if operator(form) == MINUS:
        return form[1]
    return form if form == "0" else (MINUS, form)


def _joined(kind: str, members: list[Form], neutral: str) -> Form:
    flat = [inner for member in members for inner in (operands(member) if operator(member) == kind else [member])]
    flat = sorted((member for member in flat if member != neutral), key=str)
    if len(flat) > 1:
        return (kind, *flat)
    return flat[0] if flat else neutral


def _product(factors: list[Form]) -> Form:
    product = _joined(PRODUCT, [unsigned(factor) for factor in factors], "1")
    if sum(operator(factor) == MINUS for factor in factors) % 2:
        return _negated(product)
    return product


def _inverse(form: Form) -> Form:
    if operator(form) == PRODUCT:
        return _product([_inverse(factor) for factor in operands(form)])
    if operator(form) == MINUS:
        return _negated(_inverse(form[1]))
    return form if form == "1" else (OVER, form)


class _Parser:
    """Recursive descent that accepts anything: a token that it does not know is a name."""

    def __init__(self, tokens: list[str]) -> None:
        self._tokens = tokens[::-1]
        self._in_bars = False

    def listing(self, closer: str) -> Form:
        items = [self._relation()]
        while self._take() not in ("", closer):
            items.append(self._relation())
        if len(items) == 1:
            return items[0]
        return (LIST, *items)

    def _peek(self) -> str:
        return self._tokens[-1] if self._tokens else ""

    def _take(self) -> str:
        if self._tokens:
            return self._tokens.pop()
        return ""

    def _relation(self) -> Form:
        sides = [self._sum()]
        signs = []
        while self._peek() in (*RELATIONS, ">", "≥"):
            signs.append(self._take())
            sides.append(self._sum())
        if signs and signs[0] in ">≥":
            return ({">": "<", "≥": "≤"}[signs[0]], *reversed(sides))
        if signs:
            return (signs[0], *sides)
        return sides[0]

    def _sum(self) -> Form:
        terms = [] if self._peek() in ("+", "-") else [self._term()]
        while self._peek() in ("+", "-"):
            terms.append(_negated(self._term()) if self._take() == "-" else self._term())
        return _joined(SUM, terms, "0")

    def _term(self) -> Form:
        factors: list[Form] = []
        while self._peek() not in _ENDS_A_PRODUCT and not (self._in_bars and self._peek() == "|"):
            sign = self._take() if self._peek() in ("*", "/") else ""
            is_fraction = not sign and self._peek() == "\\frac"
            factor = self._power()
            if is_fraction and len(factors) == 1 and is_number(factors[0]) and _is_proper(factor):
                factors = [(MIXED, factors[0], factor)]
            else:
                factors.append(_inverse(factor) if sign == "/" else factor)
        return _product(factors) if factors else "0"

    def _power(self) -> Form:
        form = self._atom()
        while self._peek() in ("^", "_", "!"):
            sign = self._take()
            if sign == "!":
                form = (sign, form)
            elif (index := self._atom()) != "1" or sign == "_" or form == "10":
                form = (POWER, form, index) if sign == "^" else f"{form}_{index}'"
        return form

    def _argument(self) -> Form:
        if len(token := self._peek()) > 1 and token.isdigit():  # \frac12
            self._tokens[-1] = token[1:]
            return token[0]
        return self._atom()

    def _atom(self) -> Form:
        token = self._take()
        if token == "-":
            return _negated(self._atom())
        if token in _CLOSERS:
            outer = self._in_bars
            self._in_bars = token == "|"
            inner = self.listing(_CLOSERS[token])
            self._in_bars = outer
            if token in "({":
                return inner
            return (token, inner)
        if token == "\\frac":
            return _product([self._argument(), _inverse(self._argument())])
        if token == "\\binom":
            return (token, self._argument(), self._argument())
        if token[1:] in _FUNCTIONS:
            indices = []  # The base of a logarithm, or the power in `\\sin^2 x`.
            while self._peek() in ("_", "^"):
                self._take()
                indices.append(self._argument())
            return (token, *indices, self._power())
        if token == "\\sqrt":
            degree = self._atom() if self._peek() == "(" else "2"
            return (POWER, self._argument(), _inverse(degree))
        if token[-1:].isdigit():
            return (token.rstrip("0").rstrip(".") if "." in token else token).lstrip("0") or "0"
        return token


def _is_proper(form: Form) -> bool:
    above, below = factors(form)
    return operator(form) != MINUS and all(map(is_number, above + below))
