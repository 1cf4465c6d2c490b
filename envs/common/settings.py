"""The base of the classes that declare a shipped environment's settings."""

from typing import Annotated, Self

import pydantic

from lmrl import UserError
from lmrl.errors import excerpt, suggest

Name = Annotated[str, pydantic.Field(strict=False, coerce_numbers_to_str=True)]
"""The name of a column, a sheet or a revision, which YAML may have read as a number."""


class Settings(pydantic.BaseModel):
    """A subclass declares each setting as a field, with its type and its default."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @classmethod
    def read(cls, given: object, name: str = "env_config") -> Self:
        """Checks the user's mapping, which stands under `name` in the config. Raises for the first wrong setting."""
        try:
            return cls.model_validate(given)
        except pydantic.ValidationError as error:
            faults = error.errors()
        first = faults[0]
        key = first["loc"][:1]
        path = ".".join([name, *map(str, key)])
        if first["type"] == "extra_forbidden":
            raise UserError(f"{name} has no setting {key[0]!r}. {suggest(key[0], cls.model_fields)}")
        if first["type"] == "missing":
            raise UserError(f"{path} must be set.")
        # A setting that has several types has a fault for each.
        expected = dict.fromkeys(_describe_expected(fault["msg"]) for fault in faults if fault["loc"][:1] == key)
        raise UserError(f"{path} must be {' or '.join(expected)}, not {excerpt(first['input'])}.")


def _describe_expected(message: str) -> str:
    return message.removeprefix("Input should be ").removeprefix("Value error, ")
