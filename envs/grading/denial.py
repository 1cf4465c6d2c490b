"""Tells a value that a response gives as its answer from one that it denies or only bounds."""

import re

_OPENING = r"(?:[\s$*:(]|\\[(\[]|\\boxed\{)*$"
_CLOSING = r"(?:[\s$*})]|\\[)\]])*(?:[a-z]+ )??"
_EXCLUDED_BEFORE = re.compile(
    r"(?:(?:\b(?:not|never|cannot|neither|nor)|n['’]t)"
    r"(?: (?:be|equal|to|just|exactly|really|actually|simply|quite|get|think|believe|it|it['’]s|is|the|answer))*"
    r"|\b(?:anything|everything) but|\bexcept|\bdifferent from|\binstead of|\bbetween \S+ and"
    r"|(?<!no )(?<!not )\b(?:other|rather|more|less|greater|fewer|smaller|larger|bigger|higher|lower) than"
    r"|\b(?:is|are|be) (?:over|under|above|below)|\bexceeds|≠|\s!=|\\neq?|(?:^|\S )[<>])" + _OPENING,
    re.IGNORECASE,
)
_EXCLUDED_AFTER = re.compile(
    _CLOSING + r"(?:is|was|would be)(?:(?: not|n['’]t) (?:the (?:\w+ )?answer|correct|right|it)\b"
    r"| (?:wrong|incorrect|too (?:\w+)|(?:the|a) wrong answer)\b)",
    re.IGNORECASE,
)
_BOUND_BEFORE = re.compile(
    r"(?:\bat (?:most|least)|\bnot? (?:more|less|greater|fewer) than|\bthan or equal to|\b(?:is|are|be) up to"
    r"|\\[lg]eq?|[<>]=)" + _OPENING,
    re.IGNORECASE,
)
_BOUND_AFTER = re.compile(
    _CLOSING + r"(?:or (?:more|less|fewer|greater|higher|lower|above|below)|at (?:most|least))\b", re.IGNORECASE
)
_ASKS_FOR_A_BOUND = re.compile(
    r"\b(?:least|most|m(?:in|ax)im\w+|(?:small|larg|great|few|high|low|long|short)est|needs?|needed|must|enough)\b",
    re.IGNORECASE,
)
_ABOUT_THE_ANSWER = re.compile(r"\banswer\b[^.\n]*$", re.IGNORECASE)
_CONTEXT_CHARACTERS = 60


def is_denied(text: str, start: int, end: int, problem: str) -> bool:
    """Whether the words around `text[start:end]` deny it, or make it a bound where the problem asks for none."""
    before, after = text[max(0, start - _CONTEXT_CHARACTERS) : start], text[end : end + _CONTEXT_CHARACTERS]
    if _EXCLUDED_BEFORE.search(before) or _EXCLUDED_AFTER.match(after):
        return True
    is_bound = _BOUND_BEFORE.search(before) or _BOUND_AFTER.match(after)
    # "She needs at least 18" answers a question for a minimum. "The answer is at least 18" answers none.
    return bool(is_bound) and (bool(_ABOUT_THE_ANSWER.search(before)) or not _ASKS_FOR_A_BOUND.search(problem))
