"""Responses such as `43 - 17 = 26` from SVAMP's equations. They show the format for the supervised start."""

import operator
import random
import re
from collections.abc import Iterable
from itertools import cycle, islice

from lmrl.files.jsonl import Record

PER_OPERATION = 16
"""Equally many, although half of SVAMP is subtraction: OPO can only reinforce an operation that is tried."""
_OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_ONE_STEP = re.compile(r"\( (\d+)\.0 ([-+*/]) (\d+)\.0 \)")
_NUMBER = re.compile(r"\d+")
_LARGEST_RESULT = 100


def svamp_text(row: Record) -> str:
    return f"{row['Body'].strip().removesuffix('.')}. {row['Question']}"


def demonstrations(svamp: Iterable[Record]) -> list[Record]:
    """SVAMP's one-step stories, with new numbers that are small enough for the model."""
    by_sign: dict[str, list[tuple[str, str, str]]] = {sign: [] for sign in _OPERATIONS}
    for row in svamp:
        text = svamp_text(row)
        if step := _ONE_STEP.fullmatch(row["Equation"]):
            left, sign, right = step.groups()
            # SVAMP adds numbers in order to mislead. Only stories with just the two operands are used.
            if left != right and sorted(_NUMBER.findall(text)) == sorted([left, right]):
                by_sign[sign].append((text, left, right))
    rng = random.Random(0)
    return [
        _with_new_numbers(text, left, sign, right, rng)
        for sign, stories in by_sign.items()
        for text, left, right in islice(cycle(stories), PER_OPERATION)
    ]


def _with_new_numbers(text: str, left: str, sign: str, right: str, rng: random.Random) -> Record:
    while True:
        new = {old: rng.randint(2, rng.choice([9, 30, 90])) for old in (left, right)}
        result = _OPERATIONS[sign](new[left], new[right])
        if float(result).is_integer() and 2 <= result <= _LARGEST_RESULT:
            problem = _NUMBER.sub(lambda number, new=new: str(new[number[0]]), text)
            return {"problem": problem, "response": f"{new[left]} {sign} {new[right]} = {result:g}"}
