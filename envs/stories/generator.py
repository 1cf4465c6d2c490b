"""Makes word problems from the wordings in `wordings.yaml`."""

import operator
import random
from collections.abc import Iterator, Sequence
from functools import cache
from importlib import resources
from itertools import cycle, islice
from typing import Any, NamedTuple

import pydantic
import yaml

from lmrl import UserError

from ..common.settings import Settings

SPLITS = ("train", "validation", "test")
KINDS = ("plain", "comparison", "unknown_start", "distractor")

_OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.floordiv}
_SPLIT_BY_PLACE = {1: ("train", "train", "validation", "train", "train", "test"), 2: SPLITS}
"""For wordings of one step and of two: the splits that a list's wordings go to, in turn."""
_DRAWS = 1000
_WOMEN = ["Amira", "Bea", "Carmen", "Dina", "Elena", "Freya", "Grace", "Hana", "Ines", "Julia", "Lena", "Mei", "Nora"]
_MEN = ["Adam", "Boris", "Carlos", "Dev", "Emil", "Felix", "Hugo", "Ivan", "Jonas", "Kofi", "Leo", "Omar", "Ravi"]
_THINGS = [
    *["apples", "balloons", "beads", "buttons", "candles", "cards", "coins", "cookies", "crayons", "cups", "erasers"],
    *["lemons", "magnets", "marbles", "muffins", "oranges", "peaches", "pencils", "shells", "stamps", "stickers"],
]


class StoryOptions(Settings):
    """The `env_config` settings that decide which problems are generated."""

    operations: str = "+-*/"
    kinds: list[str] = list(KINDS)
    steps: int = pydantic.Field(default=1, ge=1, le=2)
    max_term: int = pydantic.Field(default=20, ge=4, le=10**9)
    """The largest number that is added or subtracted."""
    max_factor: int = pydantic.Field(default=9, ge=4, le=10**6)
    """The largest factor, divisor or quotient."""
    size: int = pydantic.Field(default=2000, ge=1, le=10**6)
    """The number of problems."""

    @pydantic.field_validator("operations", "kinds")
    @classmethod
    def _check_choices(cls, chosen: Sequence[str], info: pydantic.ValidationInfo) -> Sequence[str]:
        known = KINDS if info.field_name == "kinds" else tuple(_OPERATIONS)
        if not chosen or not set(chosen) <= set(known):
            raise ValueError(f"one or more of {', '.join(known)}")
        return chosen


class Wording(NamedTuple):
    """A problem's text with placeholders, and the operations that solve it, from left to right."""

    text: str
    kind: str
    operations: str


class Story(NamedTuple):
    """One generated problem."""

    text: str
    answer: int
    solution: str
    """An equation for each step."""
    wording: Wording


def stories(split: str, options: StoryOptions) -> list[Story]:
    """The split's problems, all different. The wordings take turns, so that each is used about equally often."""
    rng = random.Random(split)
    chosen = wordings(split, options)
    rng.shuffle(chosen)
    found: dict[str, Story] = {}
    for wording in islice(cycle(chosen), 10 * options.size):
        story = _story(wording, split, options, rng)
        if story:
            found.setdefault(story.text, story)
        if len(found) == options.size:
            return list(found.values())
    raise UserError(
        f"These settings give only about {len(found)} different problems in the split {split!r}. Lower "
        "env_config.size, or raise max_term or max_factor."
    )


def wordings(split: str, options: StoryOptions) -> list[Wording]:
    """The wordings of one split that these options allow. No other split has any of them."""
    by_kind = _file() if options.steps == 1 else _file()["two_steps"]
    found = []
    for kind in dict.fromkeys(options.kinds):
        for heading, lines in by_kind["plain" if kind == "distractor" else kind].items():
            operations = heading.replace(" ", "")
            if set(operations) <= set(options.operations):
                found += [Wording(text, kind, operations) for text in _of_split(lines, split, options.steps)]
    if not found:
        raise UserError(
            f"No wording of the kinds {', '.join(options.kinds)} has {options.steps} steps that use only "
            f"{options.operations!r}. Allow more env_config.operations or kinds."
        )
    return found


@cache
def _file() -> dict[str, Any]:
    return yaml.safe_load(resources.files(__package__).joinpath("wordings.yaml").read_text("utf-8"))


def _of_split(lines: str, split: str, steps: int = 1) -> Iterator[str]:
    return (line for line, owner in zip(lines.splitlines(), cycle(_SPLIT_BY_PLACE[steps])) if owner == split)


def _story(wording: Wording, split: str, options: StoryOptions, rng: random.Random) -> Story | None:
    """None if no fitting numbers were found."""
    for _ in range(_DRAWS):
        numbers = _numbers(wording.operations, options, rng)
        results = _results(wording.operations, numbers)
        distractor = rng.randint(2, options.max_term)
        # Copying a number from the problem must never be right.
        if results and results[-1] not in [*numbers, distractor]:
            break
    else:
        return None
    text = wording.text
    if wording.kind == "distractor":
        story, end, question = text.rpartition(". ")
        text = f"{story}{end}{rng.choice(list(_of_split(_file()['distractor'], split)))} {question}"
    text = text.format(**dict(zip("abc", numbers, strict=False)), n=distractor, **_words(rng))
    steps = zip([numbers[0], *results], wording.operations, numbers[1:], results, strict=False)
    solution = ", ".join(f"{left} {sign} {right} = {result}" for left, sign, right, result in steps)
    return Story(text[0].upper() + text[1:], results[-1], solution, wording)


def _numbers(operations: str, options: StoryOptions, rng: random.Random) -> list[int]:
    """The first number, and one for each operation."""
    largest = [options.max_term if sign in "+-" else options.max_factor for sign in operations]
    first, *others = (rng.randint(2, limit) for limit in [largest[0], *largest])
    # Subtractions and divisions at the start are built backwards from their result, so that they come out even.
    undone = len(operations) - len(operations.lstrip("-/"))
    for sign, number in reversed(list(zip(operations[:undone], others, strict=False))):
        first = first + number if sign == "-" else first * number
    return [first, *others]


def _results(operations: str, numbers: Sequence[int]) -> list[int]:
    """The value after each step. The list is empty unless all of them are whole numbers above 1."""
    value = numbers[0]
    results = []
    for sign, number in zip(operations, numbers[1:], strict=True):
        has_remainder = sign == "/" and value % number
        value = _OPERATIONS[sign](value, number)
        if has_remainder or value < 2:
            return []
        results.append(value)
    return results


def _words(rng: random.Random) -> dict[str, str]:
    first, second = rng.sample(_WOMEN + _MEN, 2)
    he, his, him = ("she", "her", "her") if first in _WOMEN else ("he", "his", "him")
    pronouns = {"he": he, "his": his, "him": him, "He": he.capitalize(), "His": his.capitalize()}
    return {"A": first, "B": second, "things": rng.choice(_THINGS), **pronouns}
