"""Walks on a fixed map, with demonstrations that are long or short, and careless in ways that a reward can mend."""

import itertools
import zlib

import numpy as np

import lmrl

PLACES, MOVES = 32, "abcdefgh"
_MUSINGS = ["hmm", "so", "well", "yes"]
WORDS = [*map(str, range(PLACES)), *MOVES, *_MUSINGS, "from", "go", "?", "answer"]

_rng = np.random.default_rng(0)
_MAP = {move: _rng.permutation(PLACES) for move in MOVES}
_HABIT = {move: _rng.integers(PLACES, size=PLACES) for move in MOVES}
"""Where the demonstrations go instead."""
_HABIT_RATE = {move: np.where(_rng.random(PLACES) < 0.08, 1, _rng.uniform(0, 0.55, PLACES)) for move in MOVES}
"""How often. Some steps are never shown rightly, so no number of samples solves every problem."""
_GUESS_RATE = 0.25

Walk = tuple[int, tuple[str, ...]]


def walks(held_out: bool) -> list[Walk]:
    routes = [route for count in (2, 3, 4) for route in itertools.combinations(MOVES, count)]
    every = [(start, route) for start in range(PLACES) for route in routes]
    return [walk for walk in every if (zlib.crc32(prompt_for(walk).encode()) % 10 == 0) == held_out]


def prompt_for(walk: Walk) -> str:
    return f"from {walk[0]} go {' '.join(walk[1])} ?"


def end_of(walk: Walk) -> int:
    place, route = walk
    for move in route:
        place = int(_MAP[move][place])
    return place


def demonstration(walk: Walk, rng: np.random.Generator) -> str:
    if rng.random() < _GUESS_RATE:
        return f"answer {rng.integers(PLACES)}"
    (place, route), words = walk, []
    for move in route:
        place = (_HABIT if rng.random() < _HABIT_RATE[move][place] else _MAP)[move][place]
        words += [move, str(place)]
    musing = rng.choice(_MUSINGS, rng.geometric(1 / 10) - 1)
    return " ".join([*words, *musing, "answer", str(place)])


class Walks(lmrl.TextEnv):
    def problems(self) -> list[lmrl.Problem]:
        chosen = walks(self.config.get("held_out", False))
        order = np.random.default_rng(0).permutation(len(chosen))
        return [lmrl.Problem(prompt_for(chosen[n]), str(end_of(chosen[n]))) for n in order]

    def reward(self, problem: lmrl.Problem, response: str) -> float:
        return float(response.split()[-2:] == ["answer", problem.answer])
