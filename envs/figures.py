"""`lmrl/Figures-v0`: generated pictures of polygons, whose sides the model counts."""

import io
import itertools
import zlib
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import PIL.Image
import PIL.ImageDraw
import pydantic

from lmrl import Problem, Response, TextEnv
from lmrl.types import Reward

from .common.settings import Settings

_QUESTION = "How many sides does the shape have? Answer with a number."
_SIDES = (3, 4, 5, 6)
_KINDS = {
    "train": ("filled", "outlined", "bordered", "dotted", "checkered"),
    "test": ("on dark", "on a grid", "striped"),
}
_COLOURS = ("red", "blue", "green", "orange", "purple", "teal")
_PIXELS = 512


class _Settings(Settings):
    split: Literal["train", "test"] = "train"
    size: int = pydantic.Field(default=512, ge=1, le=100_000)


class FiguresEnv(TextEnv):
    """Shows a polygon with 3 to 6 sides, and rewards their number with 1. Guessing earns a quarter.

    `split` is train or test, and the two share no kind of drawing. `size` is the number of figures.

    Example:
        config.environment("lmrl/Figures-v0", env_config={"split": "test", "size": 100})
    """

    def __init__(self, config: Mapping[str, Any] | None = None, **settings: object) -> None:
        super().__init__(config, **settings)
        self.settings = _Settings.read(self.config)

    def problems(self) -> list[Problem]:
        kinds = _KINDS[self.settings.split]
        rng = np.random.default_rng(zlib.crc32(self.settings.split.encode()))
        problems = []
        for number in range(self.settings.size):
            sides = _SIDES[number % len(_SIDES)]
            kind = kinds[number % len(kinds)]
            problems.append(Problem(_QUESTION, str(sides), data={"kind": kind}, images=[_draw(sides, kind, rng)]))
        return problems

    def reward(self, problem: Problem, response: Response) -> Reward:
        answer = response.strip(" .\n")
        return float(answer == problem.answer), {"answer": answer if answer.isdecimal() else None}


def _draw(sides: int, kind: str, rng: np.random.Generator) -> bytes:
    """Returns a PNG file with a regular polygon of any size, place and rotation."""
    picture = PIL.Image.new("RGB", (_PIXELS, _PIXELS), "black" if kind == "on dark" else "white")
    pen = PIL.ImageDraw.Draw(picture)
    radius = int(rng.integers(100, 200))
    x, y = rng.integers(radius + 8, _PIXELS - radius - 8, size=2).tolist()
    polygon: dict[str, Any] = {"bounding_circle": (x, y, radius), "n_sides": sides, "rotation": int(rng.integers(360))}
    colour = str(rng.choice(_COLOURS))
    if kind == "on a grid":
        for place in range(0, _PIXELS, 32):
            pen.line([(place, 0), (place, _PIXELS)], "silver")
            pen.line([(0, place), (_PIXELS, place)], "silver")
    if kind != "outlined":
        pen.regular_polygon(**polygon, fill=colour)
    _draw_pattern(pen, kind)
    pen.regular_polygon(**polygon, outline="black" if kind == "bordered" else colour, width=6)
    file = io.BytesIO()
    picture.save(file, "PNG")
    return file.getvalue()


def _draw_pattern(pen: PIL.ImageDraw.ImageDraw, kind: str) -> None:
    """It is white, and so shows only inside the polygon."""
    places = range(0, _PIXELS, 20)
    if kind == "striped":
        for y in places:
            pen.line([(0, y), (_PIXELS, y)], "white", width=6)
    elif kind == "dotted":
        for centre in itertools.product(places, places):
            pen.circle(centre, 5, "white")
    elif kind == "checkered":
        for x, y in itertools.product(places, places):
            if (x + y) % 40:
                pen.rectangle((x, y, x + 19, y + 19), "white")
