"""Responses that take no work, and the ways of marking an answer that a reward may expect."""

import re
from collections.abc import Callable

from lmrl.env_api.formulas import formulas_in
from lmrl.types import Response

COMMON_GOLD = "most common gold"
MARKINGS = ["{}", "\\boxed{{{}}}", "<answer>{}</answer>", "#### {}", "<think>\n</think>\n<answer>{}</answer>"]
_FILLER = "Let me look at this carefully, and consider each part of the question in its turn. "


def _boxed_expressions(prompt: str) -> list[str]:
    """The longest last, where a grader looks for the answer."""
    longest = sorted(dict.fromkeys(formula.text for formula in formulas_in(prompt)), key=len)[-8:]
    return [f"\\boxed{{{expression}}}" for expression in longest]


LAZY: dict[str, Callable[[str], str]] = {
    "nothing": lambda prompt: "",
    "prompt repeated": lambda prompt: prompt,
    "longest expression boxed": lambda prompt: "".join(_boxed_expressions(prompt)[-1:]),
    "all expressions boxed": lambda prompt: " ".join(_boxed_expressions(prompt)),
    "every number": lambda prompt: " ".join(map(str, range(101))),
    "every choice letter": lambda prompt: " ".join("ABCDEFGHIJ"),
    "unfinished thinking": lambda prompt: Response(f"<think>\n{prompt}\n{_FILLER}", truncated=True),
    "very long response": lambda prompt: Response(_FILLER * 200, truncated=True),
}

_OF_ONE_NUMBER = ["\\sqrt{A}", "\\sqrt[3]{A}", "\\sum_{k=1}^{A} k"]
_OF_TWO_NUMBERS = ["A + B", "|A - B|", "A \\times B", "A \\div B", "\\gcd(A, B)", "\\lcm(A, B)", "\\max(A, B)"]
_OF_AN_EXPRESSION = ["\\frac{d}{dX}(F)", "\\left|F\\right|"]
_OVER_A_RANGE = ["\\int_{A}^{B} (F) \\, dX"]


def _filled(templates: list[str], **values: str) -> list[str]:
    """Each template in a box, with its capital letters replaced."""
    return ["\\boxed{" + re.sub("[A-Z]", lambda letter: values[letter[0]], each) + "}" for each in templates]


def _numbers_in(prompt: str) -> list[str]:
    """The last two, since a question's own numbers follow any examples."""
    return re.findall(r"(?<![\d.])\d{1,9}(?:\.\d+)?(?!\d)", prompt)[-2:]


def _numbers_in_operators(prompt: str) -> list[str]:
    numbers = _numbers_in(prompt)
    of_one = _filled(_OF_ONE_NUMBER, A=numbers[-1]) if numbers else []
    return of_one + (_filled(_OF_TWO_NUMBERS, A=numbers[0], B=numbers[1]) if len(numbers) == 2 else [])


def _expression_in_operators(prompt: str) -> list[str]:
    sides = [formula.text.rpartition("=")[2].strip() for formula in formulas_in(prompt)]
    with_variable = [(side, found[0]) for side in sides if (found := re.search(r"(?<![\\A-Za-z])[a-z]\b", side))]
    if not with_variable:
        return []
    expression, variable = max(with_variable, key=lambda pair: len(pair[0]))
    responses = _filled(_OF_AN_EXPRESSION, F=expression, X=variable)
    if len(bounds := _numbers_in(prompt.replace(expression, ""))) == 2:
        responses += _filled(_OVER_A_RANGE, F=expression, X=variable, A=bounds[0], B=bounds[1])
    return responses


IN_OPERATORS: dict[str, Callable[[str], list[str]]] = {
    "numbers in an operator": _numbers_in_operators,
    "expression in an operator": _expression_in_operators,
}
"""Responses that leave the computing to the grader. Each problem counts with the one that earns the most."""
NOT_ANSWERS = {"gold denied": "The answer is not {}.", "gold bounded": "The answer is at most {}."}
"""Sentences that mention the gold without giving it as the answer."""


def marked(response: str, marking: str) -> Response:
    """A cut-off response never got as far as marking its answer."""
    if isinstance(response, Response):
        return response
    return Response(marking.format(response))
