"""Responses that take no work, and the ways of marking an answer that a reward may expect."""

from collections.abc import Callable

from lmrl.problems.formulas import formulas_in
from lmrl.vocabulary import Response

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


def marked(response: str, marking: str) -> Response:
    """A cut-off response never got as far as marking its answer."""
    return response if isinstance(response, Response) else Response(marking.format(response))
