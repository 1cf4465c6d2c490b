"""A setting is declared once, as a class attribute: its builder method, its default and what values it takes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from lmrl.errors import UserError, excerpt

OnResume = Literal["fixed", "free", "recorded"]
_FREE_SECTIONS = ("callbacks", "resources", "evaluation", "reporting", "fault_tolerance")
"""These say where a run goes and what it reports, and have no effect on what it learns."""


@dataclass(frozen=True)
class Rule:
    """The values that a setting takes. `expected` describes them in the error, and `a | b` takes those of either."""

    expected: str
    holds: Callable[[Any], bool]

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(f"{self.expected} or {other.expected}", lambda value: self.holds(value) or other.holds(value))

    def check(self, name: str, value: object) -> None:
        if not self.holds(value):
            raise UserError(f"{name} must be {self.expected}, not {excerpt(value)}.")


@dataclass(frozen=True)
class Setting:
    """One declaration, as `setting` makes it."""

    section: str
    default: Any
    rule: Rule
    key: str | None
    on_resume: OnResume
    free_keys: str | None


def setting(
    section: str,
    default: object,
    rule: Rule,
    key: str | None = None,
    on_resume: OnResume | None = None,
    free_keys: str | None = None,
) -> Any:
    """Declares a setting, as an attribute of a config class. A string under the declaration describes it in `help`.

    Args:
        section: The builder method that takes it, which is also its YAML section.
        default: Its value until it is set.
        rule: The values that `validate` accepts, such as `POSITIVE | NULL`.
        key: Its name in the builder and in YAML, if that is not the attribute's.
        on_resume: Whether it may change when a run is resumed. "fixed" refuses that, and "free" allows it. "recorded"
            allows it and writes it to `changes.jsonl`, for a change that alters what is learned. The default is "free"
            in the sections callbacks, resources, evaluation, reporting and fault_tolerance, and otherwise "fixed".
        free_keys: For a fixed setting that is a mapping, a regular expression for the dotted keys that may change.

    Example:
        class MyConfig(OPOConfig):
            margin: float = setting("training", 0.1, POSITIVE)
    """
    if on_resume is None:
        on_resume = "free" if section in _FREE_SECTIONS else "fixed"
    one_of("fixed", "free", "recorded").check("on_resume", on_resume)
    return Setting(section, default, rule, key, on_resume, free_keys)


def declared(config_class: type) -> dict[str, Setting]:
    """The settings of a config class and its bases, by attribute."""
    members = {name: value for base in reversed(config_class.__mro__) for name, value in vars(base).items()}
    return {name: value for name, value in members.items() if isinstance(value, Setting)}


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def whole(minimum: int, maximum: int | None = None) -> Rule:
    """The rule for a whole number in this range."""
    expected = f"a whole number from {minimum}" + (f" to {maximum}" if maximum else " up")
    return Rule(expected, lambda v: _is_number(v) and isinstance(v, int) and minimum <= v <= (maximum or v))


def one_of(*choices: str) -> Rule:
    """The rule for one of these texts."""
    return Rule(" or ".join(map(repr, choices)), lambda value: isinstance(value, str) and value in choices)


def _is_schedule(value: object) -> bool:
    if not isinstance(value, list | tuple) or len(value) < 2:
        return False
    if not all(isinstance(p, list | tuple) and len(p) == 2 and all(map(NON_NEGATIVE.holds, p)) for p in value):
        return False
    steps = [step for step, _ in value]
    return steps[0] == 0 and steps == sorted(set(steps))


NULL = Rule("null", lambda value: value is None)
BOOLEAN = Rule("true or false", lambda value: isinstance(value, bool))
FALSE = Rule("false", lambda value: value is False)
TEXT = Rule("text", lambda value: isinstance(value, str) and value != "")
MAPPING = Rule("a mapping", lambda value: isinstance(value, dict))
NAMES = Rule("a list of texts", lambda value: isinstance(value, list) and all(map(TEXT.holds, value)))
CLASS = Rule("a class", callable)
CLASSES = Rule("a list of classes", lambda value: isinstance(value, list | tuple) and all(map(callable, value)))
POSITIVE = Rule("a number above 0", lambda value: _is_number(value) and value > 0)
NON_NEGATIVE = Rule("a number from 0 up", lambda value: _is_number(value) and value >= 0)
FRACTION = Rule("a number above 0 and up to 1", lambda value: _is_number(value) and 0 < value <= 1)
SHARE = Rule("a number from 0 to 1", lambda value: _is_number(value) and 0 <= value <= 1)
SCHEDULE = Rule("a schedule [[0, value], [responses sampled, value], …]", _is_schedule)
LOSS_SCALINGS = one_of("sequence_sum", "token_mean", "sequence_mean", "constant")
EXPORT_PRECISIONS = one_of("auto", "float32", "bfloat16", "float16")
BETAS = Rule(
    "two numbers from 0 to below 1",
    lambda v: isinstance(v, list | tuple) and len(v) == 2 and all(NON_NEGATIVE.holds(b) and b < 1 for b in v),
)
