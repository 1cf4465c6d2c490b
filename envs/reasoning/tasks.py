"""Generates and scores reasoning-gym's problems. Runs only in worker processes, whose libraries it changes."""

import ast
import dataclasses
import json
import random
import re
import sys
import zlib
from functools import cache, lru_cache
from typing import Any

import numpy as np
import reasoning_gym
import sympy
from reasoning_gym.factory import DATASETS

from lmrl.errors import suggest

from ..text.formula_tree import evaluate

LEFT_OUT = {"composite": "use lmrl/Mix-v0 for that"}
_SCORERS_WITH_EVAL = ["binary_matrix", "n_queens", "spiral_matrix", "string_insertion"]
_SCORERS_WITH_SYMPY = ["countdown", "puzzle24"]
"""The three algebra scorers reach the same parser through `sympy.parse_expr`."""
_FUNCTIONS = "sqrt exp log ln sin cos tan cot sec csc asin acos atan sinh cosh tanh asinh acosh atanh Abs erf Ei Si Ci"
_ATTEMPTS = 400
_BOUND_BY_SIZE, _FEW = ("acre", "gsm_symbolic", "list_functions", "word_ladder"), 5
"""These prepare all their problems at once, or refuse a large size, so each problem gets a small set of its own."""


def offered() -> list[str]:
    return sorted(DATASETS.keys() - LEFT_OUT.keys())


def _parse_formula(text: str, local_dict: dict[str, Any] | None = None) -> Any:
    known = {"pi": sympy.pi, "E": sympy.E, "I": sympy.I} | (local_dict or {})
    functions = {name: getattr(sympy, name) for name in _FUNCTIONS.split()}
    return evaluate(text, sympy.sympify, lambda name: known.get(name, sympy.Symbol(name)), functions)


@cache
def guard_scorers() -> None:
    """These would hand the model's text to `eval`, or to SymPy's parser, which calls it."""
    sympy.parse_expr = _parse_formula
    for tasks, name, safe in (
        (_SCORERS_WITH_EVAL, "eval", ast.literal_eval),
        (_SCORERS_WITH_SYMPY, "parse_expr", _parse_formula),
    ):
        for task in tasks:
            setattr(sys.modules[DATASETS[task][0].__module__], name, safe)


def complaint(task: str, settings: str) -> str | None:
    if task not in offered():
        return f"reasoning-gym has no task {task!r} here. {LEFT_OUT.get(task) or suggest(task, offered())}"
    known = [field.name for field in dataclasses.fields(DATASETS[task][1])]
    for key in json.loads(settings).keys() - set(known):
        return f"The task {task} has no setting {key!r}. {suggest(key, known)}"
    try:
        _generated(task, settings, 0)
    except Exception as error:
        return f"The task {task} refuses its settings: {str(error) or type(error).__name__}"
    return None


@lru_cache(maxsize=4096)
def _generated(task: str, settings: str, seed: int) -> tuple[Any, dict[str, Any]]:
    random.seed(seed)  # A few generators draw from the global ones.
    np.random.seed(seed % 2**32)
    if task in _BOUND_BY_SIZE:
        dataset = reasoning_gym.create_dataset(task, **json.loads(settings) | {"seed": seed, "size": _FEW})
        return dataset, dataset[seed % _FEW]
    dataset = _dataset(task, settings)
    return dataset, dataset[seed]


@cache
def _dataset(task: str, settings: str) -> Any:
    return reasoning_gym.create_dataset(task, **json.loads(settings) | {"seed": 0, "size": 2**31})


def draw(task: str, settings: str, seed: int, held_out: bool, share: float) -> tuple[int, str, str | None, str]:
    """The number of a problem of that split, its question, a right answer, and its metadata as JSON.

    The split goes by the question's text, since different seeds can give the same question.
    """
    rng = random.Random(seed)
    for _ in range(_ATTEMPTS):
        number = rng.randrange(2**31)
        entry = _generated(task, settings, number)[1]
        if (zlib.crc32(entry["question"].encode()) % 1000 < 1000 * share) == held_out:
            return (
                number,
                entry["question"],
                _right_answer(entry),
                json.dumps(entry["metadata"], default=str, skipkeys=True),
            )
    raise ValueError(f"{task} has no {'held-out' if held_out else 'training'} problems with these settings")


def _right_answer(entry: dict[str, Any]) -> str | None:
    """Tasks with many right answers keep one of them in their metadata."""
    examples = (
        entry["metadata"].get(key)
        for key in ("possible_answer", "example_correct_answer", "example_answer", "solution")
    )
    answer = next((answer for answer in [entry["answer"], *examples] if answer is not None), None)
    if answer is None or isinstance(answer, str):
        return answer
    return json.dumps(answer)


def score(task: str, settings: str, number: int, answer: str) -> float:
    guard_scorers()
    dataset, entry = _generated(task, settings, number)
    if answer == _right_answer(entry):
        return 1.0
    if task == "game_of_life_halting":  # Its scorer takes any text at all.
        return float(answer.casefold() == entry["answer"].casefold())
    if task == "boxnet" and not answer.startswith("["):  # Its scorer raises for JSON that is no list.
        return 0.0
    if task == "puzzle24" and not _solves_24(answer, entry["metadata"]["numbers"]):
        return 0.0
    return float(dataset.score_answer(answer, entry))


def _solves_24(answer: str, numbers: list[int]) -> bool:
    """Its scorer takes any four numbers, so that 6+6+6+6 would always be right, and rounds 24.9 down."""
    try:
        return sorted(map(int, re.findall(r"\d+", answer))) == sorted(numbers) and _parse_formula(answer) == 24
    except (ValueError, TypeError):
        return False
