"""The reader's settings and limits, and the row that its stages pass on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from lmrl import UserError
from lmrl.errors import excerpt

MAX_ROW_CHARACTERS = 16 * 2**20
MAX_NESTING = 32

Remark = Callable[[str], None]


@dataclass(frozen=True)
class ReadOptions:
    """What the user can say about a data file where the reader would otherwise have to guess."""

    subset: str | None = None
    split: str | None = None
    problem_column: str | list[str] | None = None
    """Several, as a list or with `+` between them, are joined into one text."""
    answer_column: str | None = None
    """A dot reaches into a nested field, as in `reward_model.ground_truth`."""
    response_column: str | None = None
    difficulty: dict[str, Any] | None = None
    """`{model, min, max}`: keeps rows whose `extra_info.model_difficulty[model]` is in that range."""
    encoding: str | None = None
    decimal: str | None = None
    """The decimal mark in a table's golds, "." or ",". Asked for only where it cannot be told."""
    with_responses: bool = False
    choices_column: str | bool | None = None
    """False for a file whose `options` or `choices` are not to be shown."""
    choice_golds: str | None = None
    """What a multiple-choice file's golds are. Asked for only where it cannot be told."""
    revision: str | None = None
    """A branch, tag or commit of a data set on the hub."""
    list_golds: str | None = None
    """Whether a gold that is a list is "one" answer, or "alternatives". By default, a list of numbers is one."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise UserError(f"`decimal` must be '.' or ',', not {excerpt(self.decimal)}.")
        if self.choice_golds not in (None, "letter", "text", "index0", "index1"):
            raise UserError(f"`choice_golds` must be letter, text, index0 or index1, not {excerpt(self.choice_golds)}.")
        if self.list_golds not in (None, "one", "alternatives"):
            raise UserError(f"`list_golds` must be one or alternatives, not {excerpt(self.list_golds)}.")
        wanted = self.difficulty
        if wanted is not None and not (
            isinstance(wanted, dict)
            and "model" in wanted
            and all(key in ("min", "max") and isinstance(wanted[key], int | float) for key in set(wanted) - {"model"})
        ):
            raise UserError(
                f"`difficulty` must be a mapping such as {{model: NAME, min: 1, max: 15}}, not {excerpt(wanted)}."
            )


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
