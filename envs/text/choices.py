"""How a multiple-choice problem shows its choices, and how they are found again in text."""

import re
from collections.abc import Sequence
from functools import lru_cache
from string import ascii_uppercase as LETTERS

_MARK = re.compile(r"(?<![^\s,;|${])(?:\(([A-Za-z])\)|([A-Za-z]) ?[).:])")
_LAYOUT = re.compile(r"^\}(?:\s|\\[ ,;:])*|(?:[\s$]|\\q?quad|\\\\)*\\(?:text|math)\w*\{$")


def with_choices(problem: str, choices: Sequence[str]) -> str:
    return "\n".join([problem, "", *(f"({letter}) {text}" for letter, text in zip(LETTERS, choices, strict=False))])


@lru_cache(maxsize=1024)
def shown_choices(text: str) -> dict[str, str]:
    """By letter, from the last run of marks `A)`, `(A)` or `A.` in alphabetical order; empty if there is none."""
    runs: dict[tuple[str, bool], list[re.Match]] = {}
    for mark in _MARK.finditer(text):
        letter = mark[1] or mark[2]
        style = (mark[0].replace(letter, ""), letter.isupper())  # One run keeps to one way of marking.
        run = runs.setdefault(style, [])
        if letter.upper() == "A":
            runs[style] = [mark]
        elif run and LETTERS.find(letter.upper()) == len(run):
            run.append(mark)
    marks = max(runs.values(), key=len, default=[])
    if len(marks) < 2:
        return {}
    ends = [*(mark.start() for mark in marks[1:]), len(text)]
    texts = [text[mark.end() : end].strip().partition("\n\n")[0] for mark, end in zip(marks, ends, strict=True)]
    return {letter: choice.rstrip(" ,;|") for letter, choice in zip(LETTERS, texts, strict=False)}


def choice_values(text: str) -> dict[str, str]:
    """The shown choices without the LaTeX that sets their letters apart, as in `$\\textbf{(A)}\\ 21 \\qquad`."""
    return {letter: _LAYOUT.sub("", choice).strip("$ ") for letter, choice in shown_choices(text).items()}
