"""Generated chains of arithmetic for the supervised start. As it comes, the model gets most subtractions wrong."""

import random

from lmrl.jsonl import Record

CHAINS, STEPS = 300, 8
_TIMES_TABLE_SHARE = 0.35


def arithmetic_practice() -> list[Record]:
    """Problems such as `43 - 17 + 8`, each answered a step at a time. They have no words to learn from."""
    rng = random.Random(0)
    return [_chain(rng) for _ in range(CHAINS)]


def _chain(rng: random.Random) -> Record:
    value = rng.randint(2, 99)
    problem, work = f"From left to right: {value}", []
    for _ in range(STEPS):
        sign, operand, result = _next_step(value, rng)
        problem += f" {sign} {operand}"
        work.append(f"{value} {sign} {operand} = {result}")
        value = result
    return {"problem": problem, "response": ", ".join(work)}


def _next_step(value: int, rng: random.Random) -> tuple[str, int, int]:
    products = [("*", n, value * n) for n in range(2, 10) if value <= 15]
    quotients = [("/", n, value // n) for n in range(2, 13) if value % n == 0 and 2 <= value // n <= 12]
    if products + quotients and rng.random() < _TIMES_TABLE_SHARE:
        return rng.choice(products + quotients)
    result = rng.choice([n for n in range(1, rng.choice([20, 50, 100, 110])) if n != value])
    return "+" if result > value else "-", abs(result - value), result
