"""Compares golds that only look like algebra. Each rule gives its verdict, or None for a gold of another kind."""

import math
import re
from collections.abc import Callable
from functools import partial

from ..text.choices import shown_choices
from .final_answer import FinalAnswer, is_denied
from .notation import as_latex

_STYLES = re.compile(r"\\(?:text\w*|math(?:rm|bf|it|sf)|mbox|bf|left|right|boldsymbol)(?![A-Za-z])|[{}$*`]")
_LETTER = re.compile(r"(?<![\w'’\\^/+=°-])([A-Z])(?![\w'’^/+=(]|-\w| ?[+=^<>])")
_JOINED_LETTERS = re.compile(r"\b[A-Z]{2,}\b")
_ARTICLE = re.compile(r"\b[AI] (?!(?:is|or|and)\b)(?=[a-z]{2})")
_CLOCK = re.compile(r"(?<![\d:])([01]?\d|2[0-4]):([0-5]\d)(?::([0-5]\d))?(?![\d:])\s*(?:([ap])\.?\s?m\b\.?)?", re.I)
_IN_BASE = re.compile(r"\(?(-?[\dA-F]+(?:\.[\dA-F]+)?)\)?\s*(?:_\s*\(?|\(?(?:in )?base[ -]?)(\d+)\)?", re.I)
_BASE_NAMES = {"2": "binary|two", "3": "ternary|three", "8": "octal|eight", "16": "hex|sixteen"}
_BASE_NAMES |= {"4": "four", "5": "five", "6": "six", "7": "seven", "9": "nine", "12": "twelve"}
_SYMBOL_NAMES = re.compile(r"pi|inf(?:ty|inity)?|alpha|beta|gamma|theta|(?:sin|cos|tan|log|ln) ?[a-z]")
_SYNONYMS = ({"yes", "true"}, {"no", "false"})
_NUMBER_LIST = re.compile(r"\[(-?\d+(?:\.\d+)?(?:, ?-?\d+(?:\.\d+)?)+)\]")


def plain(text: str) -> str:
    """Without LaTeX's and Markdown's styling."""
    text = re.sub(r"\\[ ,;:]|~|\\q?quad", " ", as_latex(text).replace("\\!", ""))
    return " ".join(_STYLES.sub("", text).split())


def _choice_letter(gold: str, answer: FinalAnswer, problem: str) -> bool | None:
    choices = shown_choices(problem)
    wanted = letters_of_gold(gold, problem)
    if not wanted:
        return None
    text = plain(answer.words)
    if re.fullmatch(r"\(?[a-z]\)?", text):
        text = text.upper()
    own = re.fullmatch(r"\(?([A-Z])(?:[.):]|\s[-–])?\s+(.+)", text)
    if own and (named := [letter for letter, choice in choices.items() if _said(choice) == _said(own[2])]):
        return {own[1]} == wanted and own[1] in named
    if len(wanted) > 1:
        text = _JOINED_LETTERS.sub(lambda match: ", ".join(match[0]), text)
    text = _ARTICLE.sub("", text)
    found = [letter for letter in _LETTER.finditer(text) if _can_be_a_choice(letter[1], problem)]
    if not found:
        return False if choices else None
    return {letter[1] for letter in found} == wanted and not is_denied(text, *found[-1].span(), problem="")


def letters_of_gold(gold: str, problem: str) -> set[str]:
    """The choices that a gold names: `C`, `(C) 42`, or, where the problem shows them, several as in `AC`."""
    gold = plain(gold)
    one = re.fullmatch(r"\(([A-Z])\)(?: (?!.*\([A-Z]\)).*)?|([A-Z])[.)]?", gold)
    if one:
        return {letter for letter in one.groups() if letter and _can_be_a_choice(letter, problem)}
    letters = re.sub(r"\band\b|[\s,;()]", "", gold)
    choices = shown_choices(problem)
    is_a_choices_text = gold in map(plain, choices.values())
    if set(letters) <= set(choices) and not is_a_choices_text:
        return set(letters)
    return set()


def _can_be_a_choice(letter: str, problem: str) -> bool:
    """A late letter is a variable, unless the problem has that many choices."""
    return letter <= "J" or letter in shown_choices(problem)


def _said(text: str) -> str:
    return plain(text).casefold().strip(" .!\"'()")


def _words(gold: str, answer: FinalAnswer, problem: str) -> bool | None:
    """Read as algebra, `east` would equal `seat`."""
    if not re.fullmatch(r"[^\W\d_]{2}[^\W\d_]*(?:(?:,? |[-'’,])[^\W\d_]+)*[.!]?", gold):
        return None
    wanted, given = (set(re.split(r"\s*,\s*(?:and )?| and ", _said(text))) for text in (gold, answer.words))
    if wanted == given or any(wanted <= same and given <= same for same in _SYNONYMS):
        return True
    if _said(answer.words).rpartition("=")[2].strip() == _said(gold):
        return True
    if _is_a_product(gold, problem) or _SYMBOL_NAMES.fullmatch(gold.lower()):
        return None
    return False


def _is_a_product(gold: str, problem: str) -> bool:
    if re.fullmatch(r"[abc]{2}|abc|[A-Z]{2}|[b-df-hj-np-tv-z]+", gold):
        return True
    variables = re.findall(r"(?<![\\A-Za-z'’])[A-Za-z](?![A-Za-z'’])", problem)
    return set(gold) <= set(variables)


def _clock_time(gold: str, answer: FinalAnswer, problem: str) -> bool | None:
    """Read as a ratio, 4:30 would equal 2:15."""
    wanted = _CLOCK.fullmatch(gold)
    if not wanted or (not wanted[4] and re.search(r"\b(?:ratios?|odds|proportion|scale)\b", problem, re.I)):
        return None
    words = re.sub(r"(?<![\d:])(\d{1,2})(?= ?(?:[ap]\.?m\b|o'clock))", r"\1:00", plain(answer.words), flags=re.I)
    times = list(_CLOCK.finditer(words))
    if not re.search(r"\bor\b|^[^a-z]*$", words):
        times = times[-1:]
    return bool(times and answer.parts) and all(_same_time(wanted, time) for time in times)


def _same_time(first: re.Match, second: re.Match) -> bool:
    def hours(time: re.Match) -> set[int]:
        hour = int(time[1])
        if time[4] in ("p", "P"):
            return {hour % 12 + 12}
        if time[4]:
            return {hour % 12}
        if (first[4] or second[4]) and 0 < hour <= 12:
            return {hour % 12, hour % 12 + 12}
        return {hour % 24}

    return first[2] == second[2] and (first[3] or "00") == (second[3] or "00") and bool(hours(first) & hours(second))


def _number_base(gold: str, answer: FinalAnswer, problem: str) -> bool | None:
    """Math-Verify drops the subscript, so that 431 in base 5 would equal 431 in base 6."""
    wanted = _numeral(gold)
    given = _numeral(plain(answer.words)) or _numeral(plain(", ".join(answer.parts)).rpartition("=")[2].strip())
    if wanted and given:
        return wanted == given
    if given and re.fullmatch(r"-?[\d.]+", gold):
        base = f"(?:{given[1]}|{_BASE_NAMES.get(given[1], given[1])})"
        asked = re.search(rf"base[\s$-]*{base}\b|_\{{?{base}\b", problem, re.I) or any(
            name in problem.lower() for name in _BASE_NAMES.get(given[1], "").split("|")[:-1]
        )
        return given[0] == gold.lstrip("0") and bool(asked or given[1] == "10")
    return None


def _numeral(text: str) -> tuple[str, str] | None:
    match = _IN_BASE.fullmatch(text)
    if not match or not (re.match(r"-?\d", match[1]) or int(match[2][:9]) > 10 and len(match[1]) > 1):
        return None  # `a_1` is a variable.
    return match[1].upper().lstrip("0"), match[2]


def _number_list(gold: str, answer: FinalAnswer, problem: str) -> bool | None:
    """Read as a set, `[1, 2, 3]` would equal `[3, 2, 1]`. Two rising numbers may be an interval, and are left to it."""
    given = plain(", ".join(answer.parts)).rpartition("=")[2].strip("[]() ")
    found = [match for text in (gold, f"[{given}]") if (match := _NUMBER_LIST.fullmatch(text))]
    if len(found) < 2:
        return None
    wanted, numbers = ([float(number) for number in match[1].split(",")] for match in found)
    if len(wanted) == 2 and wanted[0] < wanted[1]:
        return None if numbers == wanted else False
    return len(wanted) == len(numbers) and all(map(partial(math.isclose, rel_tol=1e-6), wanted, numbers))


def names_a_choice(answer: FinalAnswer, problem: str) -> bool:
    """Whether the answer holds the letter of one of the problem's choices, as opposed to a choice's value alone."""
    text = plain(answer.words)
    choices = shown_choices(problem)
    if _said(text) in map(_said, choices.values()):
        return text in choices
    return not choices.keys().isdisjoint(_LETTER.findall(_ARTICLE.sub("", text.upper() if len(text) < 4 else text)))


RULES: list[Callable[[str, FinalAnswer, str], bool | None]] = [
    _choice_letter,
    _words,
    _clock_time,
    _number_base,
    _number_list,
]


def literal_comparison(gold: str, answer: FinalAnswer, problem: str) -> tuple[str, bool] | None:
    """The name of the first rule that applies, and its verdict."""
    if re.fullmatch(r"[\s()\[\]{}<>]+", gold) and gold not in ("{}", "[]", "()"):  # Those are an empty set or list.
        given = re.sub(r"\\text\{(.*)\}", r"\1", answer.words)
        return "brackets", "".join(gold.split()) == re.sub(r"[\s\\$`*.]", "", given)
    for rule in RULES:
        verdict = rule(plain(gold), answer, problem)
        if verdict is not None:
            return rule.__name__.lstrip("_"), verdict
    return None
