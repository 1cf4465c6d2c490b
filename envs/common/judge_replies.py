"""Reads a judge's score, but only where the reply has unmistakably given one.

A verdict stands alone on a line, behind a label, in tags or in JSON. Whatever a sentence says is no verdict.
"""

import contextlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence

_VERDICT_LABELS = {"verdict", "score", "rating", "grade", "judgment", "judgement", "decision", "label"}
_VERDICT_LABELS |= {"correct", "correctness", "equivalent", "match", "conclusion", "evaluation", "assessment"}
_VAGUE_LABELS = {"answer", "result", "output"}
"""These count only where there is no other, since a judge may use them to repeat what it has judged."""
_FILLERS = {"final", "overall", "total", "my", "the", "here", "is", "so", "thus", "therefore"}
_DECORATION = " \t\r\n*_`#\"'“”[]$.!"
_NUMBER = r"-?\d+(?:\.\d+)?"
_LATEX = re.compile(r"\\(?:boxed|text\w*)\{([^{}]*)\}")
_OBJECT_START = re.compile(r"^[ \t`]*+(?:json *)?(?=\{\s*\")", re.MULTILINE)
_LABELLED = re.compile(r"([^:]{1,60}):(.*)|\[(\w+)\](.+)")
_TAG = re.compile(r"<(?P<name>[\w-]+)>(?P<value>[^<>]*)</(?P=name)>")
_BRACKETS = re.compile(r"(?P<opening>\\boxed\{|\[\[)(?P<value>(?:[^{}\[\]]|\{[^{}]*\})*+)(?:\}|\]\])")
_END_OF_VERDICT = re.compile(r"[,;(—–]|[.!]\**\s|\s-\s")


class ScoreReader:
    """`scores` are words with their rewards, or a range. `prompt` may show the judge labels and brackets of its own."""

    def __init__(self, scores: Mapping[str, float] | Sequence[float], prompt: str) -> None:
        self._prompt = prompt
        self._words = {word.casefold(): scores[word] for word in scores} if isinstance(scores, Mapping) else {}
        self._range = [] if isinstance(scores, Mapping) else list(scores)
        alternatives = "|".join(map(re.escape, sorted(self._words, key=len, reverse=True))) or _NUMBER
        self._any_score = rf"(?<!\w)(?:{alternatives})(?!\w)"

    def score(self, reply: str, response: str) -> float | None:
        """None if the reply has no verdict, or verdicts that differ. `response` is what was judged."""
        unlabelled = set()
        clear = set()
        vague = set()
        for label, value in self._candidates(reply, response):
            verdict, *explanation = _END_OF_VERDICT.split(value.strip(), maxsplit=1) if label else [value]
            score = None if self._has_a_score("".join(explanation)) else self._value_of(verdict)
            # A verdict such as "not correct" cannot be read, but it still contradicts any other.
            if score is None and not (label and len(verdict.split()) <= 3 and self._has_a_score(verdict)):
                continue
            words = [word for word in re.findall(r"[^\W_]+", re.sub(r"\(.*?\)", "", label)) if word not in _FILLERS]
            name = " ".join(words)
            if not label:
                unlabelled.add(score)
            elif name in _VERDICT_LABELS:
                clear.add(score)
            elif name in _VAGUE_LABELS or self._is_asked_for(words):
                vague.add(score)
        found = unlabelled | (clear or vague)
        if len(found) != 1 or not found.issuperset(self._openings(reply)):
            return None
        return found.pop()

    def _candidates(self, reply: str, response: str) -> Iterator[tuple[str, str]]:
        """Each text that stands where a verdict may, with its label in lower case, or else an empty one."""
        fields, text = _split_off_json(reply)
        for key, value in fields:
            if isinstance(value, bool) and "yes" in self._words:
                value = "yes" if value else "no"
            yield key.lower(), str(value)
        for found in [*_TAG.finditer(text), *_BRACKETS.finditer(text)]:
            is_in_a_sentence = bool(text[: found.start()].rpartition("\n")[2].strip(_DECORATION))
            if is_in_a_sentence and found[0] in response:  # The judge is quoting.
                continue
            if found.re is _TAG:
                yield found["name"].lower(), found["value"]
            elif found["opening"] in self._prompt:
                yield "", found["value"]
        lines = [line.strip() for line in _TAG.sub("\n", text).splitlines() if line.strip(_DECORATION)]
        for number, line in enumerate(lines):
            above = lines[number - 1].rstrip("*_") if number else ""
            labelled = _LABELLED.fullmatch(line)
            if labelled:
                yield (labelled[1] or labelled[3]).lower(), labelled[2] or labelled[4] or ""
            elif above.endswith(":") and number < len(lines) - 1:
                yield above.lower(), line
            else:
                yield "", line

    def _value_of(self, verdict: str) -> float | None:
        text = _LATEX.sub(r"\1", _LATEX.sub(r"\1", verdict)).casefold()
        for word, score in self._words.items():
            if text.strip(_DECORATION) == word.strip(_DECORATION):
                return float(score)
        text = text.lstrip(_DECORATION.replace(".", "")).rstrip(_DECORATION)
        number = re.fullmatch(rf"({_NUMBER})\**(?: *(?:/|out of) *({_NUMBER}))?", text)
        if not self._range or not number:
            return None
        low, high = self._range
        if not low <= float(number[1]) <= high or float(number[2] or high) != high:
            return None
        return (float(number[1]) - low) / (high - low)

    def _has_a_score(self, text: str) -> bool:
        return re.search(self._any_score, text, re.IGNORECASE) is not None

    def _is_asked_for(self, words: list[str]) -> bool:
        """Whether the prompt shows this label with a score behind it, as in `Helpful: yes or no`."""
        pattern = r"[ _]".join(words) + r"[\"'*]*[:>][ \"'*<\[(]*" + self._any_score
        return bool(words) and re.search(pattern, self._prompt, re.IGNORECASE) is not None

    def _openings(self, reply: str) -> Iterator[float]:
        """A line such as "No, it ends with:" gives no score, but what follows it must not give another."""
        for line in reply.splitlines() if self._words else ():
            first, *rest = _END_OF_VERDICT.split(line, maxsplit=1)
            score = self._value_of(first)
            if rest and score is not None and len(first.strip()) > 1:  # A lone letter may number a list.
                yield score


def _split_off_json(reply: str) -> tuple[list[tuple[str, object]], str]:
    """Returns the fields of the JSON objects that begin a line, and the text around those."""
    decoder = json.JSONDecoder(strict=False, object_pairs_hook=list)
    fields = []
    rest = ""
    position = 0
    for start in _OBJECT_START.finditer(reply):
        if start.start() >= position:
            with contextlib.suppress(ValueError, RecursionError):
                pairs, end = decoder.raw_decode(reply, start.end())
                fields += pairs
                rest = rest + reply[position : start.start()]
                position = end
    return fields, rest + reply[position:]
