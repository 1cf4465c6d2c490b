"""The reader's settings and limits, and the row that its stages pass on."""

from typing import Annotated, Any, Literal, NamedTuple

import pydantic

from lmrl import UserError
from lmrl.errors import excerpt

from ..common.settings import Name, Settings

MAX_ROW_CHARACTERS = 16 * 2**20
MAX_DOCUMENT_CHARACTERS = 128 * 2**20
"""Of a JSON object that wraps the rows, since that is decoded in one piece."""
MAX_COLUMNS = 10_000
MAX_NESTING = 32


class ReadOptions(Settings):
    """What the user can say about a data file where the reader would otherwise have to guess."""

    subset: Name | None = None
    split: Name | None = None
    problem_column: Name | Annotated[list[str], pydantic.Field(strict=False)] | None = None
    """Several, as a list or with `+` between them, are joined into one text."""
    answer_column: Name | None = None
    """A dot reaches into a nested field, as in `reward_model.ground_truth`."""
    response_column: Name | None = None
    difficulty: dict[str, Any] | None = None
    """`{model, min, max}`: keeps rows whose `extra_info.model_difficulty[model]` is in that range."""
    encoding: Name | None = None
    decimal: Literal[".", ","] | None = None
    """The decimal mark in a table's golds, "." or ",". Asked for only where it cannot be told."""
    with_responses: bool = False
    choices_column: str | list[str] | bool | None = None
    """False for a file whose `options` or `choices` are not to be shown."""
    image_column: str | Literal[False] | None = None
    """False for a file whose `image` or `images` are not to be shown."""
    choice_golds: Literal["letter", "text", "index0", "index1"] | None = None
    """What a multiple-choice file's golds are. Asked for only where it cannot be told."""
    revision: Name | None = None
    """A branch, tag or commit of a data set on the hub."""
    list_golds: Literal["one", "alternatives"] | None = None
    """Whether a gold that is a list is "one" answer, or "alternatives". By default, a list of numbers is one."""

    @pydantic.field_validator("difficulty")
    @classmethod
    def _check_difficulty(cls, wanted: dict[str, Any] | None) -> dict[str, Any] | None:
        if wanted is None:
            return None
        has_bounds = all(
            key in ("min", "max") and isinstance(wanted[key], int | float) for key in wanted.keys() - {"model"}
        )
        if "model" not in wanted or not has_bounds:
            raise ValueError("a mapping such as {model: NAME, min: 1, max: 15}")
        return wanted


class Row(NamedTuple):
    """One row of a data file, with its place for error messages."""

    source: str
    unit: str
    """"line" in text files, "row" elsewhere."""
    number: int
    fields: dict[str, Any]
    decimal_comma_possible: bool = False

    @property
    def place(self) -> str:
        return f"{self.source}, {self.unit} {self.number}"


def too_large(place: str) -> UserError:
    return UserError(f"{place}: the row is larger than the limit of {MAX_ROW_CHARACTERS:,} characters.")


def too_deep(place: str) -> UserError:
    return UserError(f"{place}: the row is nested deeper than the limit of {MAX_NESTING} levels.")


def checked(row: Row) -> Row:
    if not isinstance(row.fields, dict):
        raise UserError(f"{row.place}: a row must be an object with named fields, not {excerpt(row.fields)}.")
    level: list[Any] = list(row.fields.values())
    size = 0
    for _ in range(MAX_NESTING):
        inner: list[Any] = []
        for value in level:
            if isinstance(value, str):
                size += len(value)
            elif isinstance(value, dict | list | tuple):
                inner.extend(value.values() if isinstance(value, dict) else value)
        size += len(inner)
        if size > MAX_ROW_CHARACTERS:
            raise too_large(row.place)
        if not inner:
            return row
        level = inner
    raise too_deep(row.place)
