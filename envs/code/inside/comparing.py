"""Compares a program's result with the expected one, where a row gives inputs and outputs in place of test code."""

import math
import re
from typing import Any

_RELATIVE_TOLERANCE = 1e-6
_ABSOLUTE_TOLERANCE = 5e-6
"""An expected value that was rounded to five decimals is off by up to this."""
_WHOLE = re.compile(r"-?(?:0|[1-9][0-9]*)")
_DECIMAL = re.compile(r"[-+]?(?:(?:[0-9]+\.[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[0-9]+[eE][-+][0-9]+)")
_BETWEEN_NUMBERS = re.compile(r"([,;:()\[\]{}])")


def same_output(actual: str, expected: str, any_case: bool) -> bool:
    """White space around words and empty lines do not count. With `any_case`, neither does the case of yes and no."""
    ours, theirs = ([line.split() for line in text.splitlines() if line.strip()] for text in (actual, expected))
    if ours == theirs:
        return True
    if list(map(len, ours)) != list(map(len, theirs)):
        return False
    for our_line, their_line in zip(ours, theirs, strict=True):
        for word, wanted in zip(our_line, their_line, strict=True):
            if any_case and word.lower() == wanted.lower() and wanted.lower() in ("yes", "no"):
                continue
            if word != wanted and not _same_numbers(word, wanted):
                return False
    return True


def _same_numbers(word: str, wanted: str) -> bool:
    """For words such as `0.5` and `(0.5,2)`."""
    parts = _BETWEEN_NUMBERS.split(word)
    wanted_parts = _BETWEEN_NUMBERS.split(wanted)
    return same_value([_as_number(part) for part in parts], [_as_number(part) for part in wanted_parts])


def _as_number(text: str) -> object:
    if _WHOLE.fullmatch(text):
        return int(text)
    if _DECIMAL.fullmatch(text):
        return float(text)
    return text


def same_value(actual: Any, expected: Any, tolerance: float = 0.0) -> bool:
    """Decimals may be off by a little, at any depth. JSON has no tuples and only texts as keys, so those match too."""
    actual = _plain(actual)
    expected = _plain(expected)
    if isinstance(expected, list | tuple):
        kinds = tuple if isinstance(expected, tuple) else (list, tuple)
        if not isinstance(actual, kinds) or len(actual) != len(expected):
            return False
        return all(same_value(one, other, tolerance) for one, other in zip(actual, expected, strict=True))
    if isinstance(expected, dict):
        if not isinstance(actual, dict) or len(actual) != len(expected):
            return False
        if actual.keys() != expected.keys():
            actual = {str(key): value for key, value in actual.items()}
        return all(key in actual and same_value(actual[key], value, tolerance) for key, value in expected.items())
    if {type(actual), type(expected)} in ({float}, {float, int}):
        return _is_close(actual, expected, max(tolerance, _ABSOLUTE_TOLERANCE))
    return bool(actual == expected)


def _is_close(actual: float, expected: float, tolerance: float) -> bool:
    # A whole number has no relative tolerance, or 1e9 would pass for 1000000007.
    relative = _RELATIVE_TOLERANCE if isinstance(expected, float) else 0
    try:
        both_undefined = math.isnan(actual) and math.isnan(expected)
        return both_undefined or math.isclose(actual, expected, rel_tol=relative, abs_tol=tolerance)
    except OverflowError:
        return False


def _plain(value: Any) -> Any:
    if type(value).__module__ == "numpy":
        return value.tolist()
    return value
