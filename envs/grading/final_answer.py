"""The first stage of grading: what a response's final answer is. docs/data.md states the rule."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from lmrl.env_api.formulas import Formula, formulas_in

from ..text.boxes import Mark, marks_in
from .notation import as_latex
from .units import UNIT_IN_PROSE

_LAST_CHARACTERS = 4000
"""Of a response with no mark, only so much is searched."""
_STATED = re.compile(r"\banswer\b[\s*]*(?:(?:is|would be|will be|should be|must be)\b[\s*]*:?|[:=])[\s*]*", re.I)
_CORRECTION = re.compile(r"\b(?:no|wait|wrong|mistake|incorrect|actually|correction|oops|sorry|i mean)\b", re.I)
_RETRACTION = re.compile(
    r"\W*(?:but |hmm\W+)?(?:no\W|wait|actually|correction|oops|sorry|th(?:at|is)\S* (?:\w+ )?wrong)", re.I
)
_CONTRAST = re.compile(r"^[^.?!]{0,20}(?:[,(] ?not|and not|rather than|instead of) $")
_SENTENCE_END = re.compile(r"(?<!\b[A-Z])(?<![ap]\.m)[.?!](?:\s|$)|\n\s*\n")
_WORD = re.compile(r"(?<![\\A-Za-z])[A-Za-z]{2,}")
_HEDGES = frozenset(["or", "and", "maybe", "perhaps", "possibly", "alternatively", "also", "else"])
_FILLERS = _HEDGES | frozenset(["it", "is", "be", "could", "might", "may", "can", "the", "answer", "even"])
_OPENING = r"(?:[\s$*:(]|\\[(\[]|\\boxed\{)*$"
_CLOSING = r"(?:[\s$*})]|\\[)\]])*(?:[a-z]+ )??"
_EXCLUDED_BEFORE = re.compile(
    r"(?:(?:\b(?:not|never|cannot|neither|nor)|n['’]t)(?!\W*:)"  # "Those who don't: 12" denies nothing.
    r"(?: (?:be|equal|to|just|exactly|really|actually|simply|quite|get|think|believe|the)"
    r"| (?:it['’]s|(?:it|answer)(?: is)?))*"
    r"|\b(?:answer|result|it) is(?: not|n['’]t)|\b(?:anything|everything) (?:but|except)|\binstead of|\bbetween \S+ and"
    r"|\b(?:answer\b[^.\n]*|is |anything )(?:except|different from|other than)"
    r"|(?<!no )(?<!not )\b(?:rather|more|less|greater|fewer|smaller|larger|bigger|higher|lower) than"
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


class FinalAnswer(NamedTuple):
    """The answer that a response ends on."""

    parts: list[str]
    """One formula, or several that are given together, as LaTeX."""
    words: str
    """The same answer as it was worded, for golds that are not formulas."""


class DeniedAnswer(FinalAnswer):
    """The response ends on a value that it denies or only bounds, so there are no parts."""


def final_answer(text: str, only_boxes: bool = False, problem: str = "") -> FinalAnswer:
    """It has no parts if the response gives no value, or only one that it denies or bounds."""
    marks = marks_in(text, only_boxes)
    if not marks:
        if only_boxes:
            return FinalAnswer([], "")
        return _unmarked(text[-_LAST_CHARACTERS:], problem)
    rest = text[marks[-1].end :][:_LAST_CHARACTERS]
    if not only_boxes and _RETRACTION.match(rest) and _STATED.search(rest):
        return _unmarked(rest, problem)
    if is_denied(text, marks[-1].start, marks[-1].end, problem):
        return DeniedAnswer([], "")
    answers = [_inside(mark, problem) for mark in _given_together(text, marks)]
    parts = [part for answer in answers for part in answer.parts] + _offered_after(rest)
    return FinalAnswer(list(dict.fromkeys(parts)), ", ".join(dict.fromkeys(answer.words for answer in answers)))


def has_marked_answer(text: str) -> bool:
    """Whether the text has a mark, or a finished sentence that states a value as the answer."""
    if marks_in(text):
        return True
    stated = [*_STATED.finditer(text[-_LAST_CHARACTERS:])][-1:]
    if not stated:
        return False
    sentence, *later = re.split(r"[.?!]\s|\n", stated[0].string[stated[0].end() :], maxsplit=1)
    return bool(later and formulas_in(sentence))


def _inside(mark: Mark, problem: str) -> FinalAnswer:
    if not mark.is_box and (_WORD.search(re.sub(r"\\\w+\{[^{}]*\}", "", mark.content)) or "$" in mark.content):
        in_prose = _unmarked(mark.content[-_LAST_CHARACTERS:], problem, is_stated=True)
        if in_prose.parts or formulas_in(mark.content):
            return in_prose
    content = mark.content.strip("*` ")
    return FinalAnswer([as_latex(content)], content)


def _unmarked(text: str, problem: str, is_stated: bool = False) -> FinalAnswer:
    words = _last_sentence(text)
    stated = [*_STATED.finditer(text)][-1:]
    if stated:
        sentence, *later = _SENTENCE_END.split(text[stated[0].end() :], maxsplit=1)
        is_withdrawn = later and (_RETRACTION.match(later[0]) or re.match(r"not\b", sentence))
        if is_withdrawn and (corrected := _unmarked(later[0], problem)).parts:
            return corrected
        words = sentence.strip() or words
        if formulas_in(sentence):
            text = sentence
            is_stated = True
    text = as_latex(text, in_prose=True)
    formulas = _with_units(text, formulas_in(text))
    if len(formulas) > 1 and _CONTRAST.search(text[formulas[-2].end : formulas[-1].start]):
        formulas.pop()  # "It is 18, not 19."
    formulas = [formula for formula in formulas if not re.fullmatch("[A-Za-z]", formula.text)] or formulas
    if is_stated and formulas and not text[: formulas[0].start].strip() and not _CORRECTION.search(text):
        run = _leading_run(text, formulas)
    else:
        run = _given_together(text, formulas)
        if not _is_a_list(text, run):
            run = run[-1:]
    # A bound that is stated as the answer is a hedge, whatever the problem asks for.
    if any(is_denied(text, formula.start, formula.end, "" if is_stated else problem) for formula in run):
        return DeniedAnswer([], words)
    return FinalAnswer(list(dict.fromkeys(_result_of(formula.text) for formula in run)), words)


def _with_units(text: str, formulas: list[Formula]) -> list[Formula]:
    """In `6 m^2`, the unit belongs to the number before it and is no formula of its own."""
    joined: list[Formula] = []
    for formula in formulas:
        if joined and formula.end <= joined[-1].end:
            continue
        unit = UNIT_IN_PROSE.match(text, formula.end)
        if unit:
            formula = Formula(formula.text + unit[0], formula.start, unit.end())
        joined.append(formula)
    return joined


def _last_sentence(text: str) -> str:
    return next((sentence.strip() for sentence in reversed(_SENTENCE_END.split(text)) if sentence.strip()), "")


def _result_of(formula: str) -> str:
    """In `15 + 3 = 18`, what follows the sign. An equation with a variable stays whole."""
    work, _, result = formula.rpartition("=")
    if work and not re.search(r"[<>!]$|(?<![\\A-Za-z])[A-Za-z]", work):
        return result.strip()
    return formula


def _joins(gap: str) -> bool:
    """Whether this text between two answers makes them one list: `, `, ` and x = `, `. Or it could be `."""
    if len(gap) > 80:
        return False
    words = {word.lower() for word in _WORD.findall(gap)}
    if re.search(r"[+*/×]\s*$|\\(?:R|r|Longr)ightarrow|\\implies|\\approx|≈|^[\s$]*=[\s$]*$", gap.replace("**", "")):
        return False
    return not words or (words <= _FILLERS and not words.isdisjoint(_HEDGES))


def _given_together(text: str, spans: Sequence[Mark] | Sequence[Formula]) -> list:
    first = max(0, len(spans) - 1)
    while first and _joins(text[spans[first - 1].end : spans[first].start]):
        first -= 1
    return list(spans[first:])


def _leading_run(text: str, formulas: list[Formula]) -> list[Formula]:
    count = 1
    while count < len(formulas) and _joins(gap := text[formulas[count - 1].end : formulas[count].start]):
        if "\n" in gap or formulas[count].text.startswith("("):
            break
        count += 1
    return formulas[:count]


def _is_a_list(text: str, run: list[Formula]) -> bool:
    """Numbers also meet by chance, as in "adding 15 and 3, 18 is the sum", or in lines of working."""
    gaps = [text[before.end : after.start] for before, after in zip(run, run[1:], strict=False)]
    words = {word.lower() for gap in gaps for word in _WORD.findall(gap)}
    if words - {"and"}:
        return True
    if words:
        return all(re.match(r"[A-Za-z]\w{0,3} ?=", formula.text) for formula in run)
    return len(run) > 2 and not any("=" in formula.text for formula in run)


def _offered_after(rest: str) -> list[str]:
    """The bare alternative in `\\boxed{5} or 6.`"""
    offer = re.match(
        r"[\s$,(]*(?:\\\))?\s*or (?:maybe |perhaps |possibly )?\$?(-?[\d./]*\d)\$?\)?(?:[.,]?\s*$|[.,]\s)", rest
    )
    return [offer[1]] if offer else []


def is_denied(text: str, start: int, end: int, problem: str) -> bool:
    """Whether the words around `text[start:end]` deny it, or make it a bound where the problem asks for none."""
    before = text[max(0, start - _CONTEXT_CHARACTERS) : start]
    after = text[end : end + _CONTEXT_CHARACTERS]
    if _EXCLUDED_BEFORE.search(before) or _EXCLUDED_AFTER.match(after):
        return True
    is_bound = _BOUND_BEFORE.search(before) or _BOUND_AFTER.match(after)
    # "She needs at least 18" answers a question for a minimum. "The answer is at least 18" answers none.
    return bool(is_bound) and (bool(_ABOUT_THE_ANSWER.search(before)) or not _ASKS_FOR_A_BOUND.search(problem))
