"""Recognises a prompt's own instruction on how to give the answer."""

import re

DEFAULT_INSTRUCTION = "Reason step by step, and put your final answer within \\boxed{}."

# A filled box, as in "\boxed{7} + 2", and "give your answer as a fraction" belong to the problem itself.
_INSTRUCTION = re.compile(
    r"""\\boxed\s*+(?:\{[\s{]*+(?:\.{3}|…|\\ldots|[<\[(]?[a-z _]{0,12}answer[a-z _]{0,8}[>\])]?)?\s*\}|(?![\w{\\]))
    | (?:answer|result)\b[^.\n]{0,30}\b(?:in|within|inside|into|using)\s(?:a\s|the\s)?[$`"]?\\?box(?:ed)?\b
    | \bbox\s(?:your|the)\s(?:final\s)?answer
    | answer\b[^.\n]{0,40}\#{4} | \#{4}[^.\n]{0,20}answer
    | <answer>
    | \b(?:form|format|line|after|with)\b[^.\n]{0,40}\banswer(?::|\sis\b["':\s]*[<\[$.])""",
    re.IGNORECASE | re.VERBOSE,
)
_SENTENCE_END = re.compile(r"(?<=[.?!])\s+|(?<=[.?!]\$)\s+|\n+")
_THINK_FIRST = re.compile(r"\bstep by step\b", re.IGNORECASE)


_TEMPLATED = re.compile(r"<[|｜]|<s>|<bos>|<start_of_turn>|\[INST\]|\[gMASK\]")


def looks_templated(text: str) -> bool:
    """Such a prompt ends in the assistant's turn, so nothing may be added to it or stripped from it."""
    return _TEMPLATED.match(text) is not None


def says_how_to_answer(text: str) -> bool:
    lower = text.lower()
    return ("box" in lower or "answer" in lower) and _INSTRUCTION.search(text) is not None


def without_instruction(text: str) -> str:
    """The problem alone, so that its copies in data sets with other instructions are recognised."""
    if not says_how_to_answer(text):
        return text
    sentences = _SENTENCE_END.split(text)
    return " ".join(s for s in sentences if not _INSTRUCTION.search(s) and not _THINK_FIRST.search(s)).strip() or text
