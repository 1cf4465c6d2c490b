"""`make generated`: writes lmrl/config/builders.pyi, from which editors complete a builder's settings."""

import inspect
import re
import subprocess
import sys
import textwrap
import typing
from collections.abc import Callable
from pathlib import Path

from lmrl import LMConfig

STUB = Path(__file__).parent.parent / "lmrl" / "config" / "builders.pyi"
_HEAD = '''# `make generated` writes this file from the declarations in fields.py. Make changes there.
from collections.abc import Callable
from typing import Any, Literal, Self, TypeAlias, TypeVar

from ray.tune.search.sample import Domain

_T = TypeVar("_T")
_Tunable: TypeAlias = _T | Domain | dict[str, Any]
"""A value, or one of Tune's search spaces."""

class Builders:
'''


def stub_of(method: Callable) -> str:
    arguments = []
    for parameter in inspect.signature(method).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in arguments:
            arguments.append("*")
        if parameter.name == "self":
            arguments.append("self")
        elif parameter.kind is parameter.VAR_KEYWORD:
            arguments.append("**settings: object")
        else:
            arguments.append(f"{parameter.name}: _Tunable[{spelled(parameter.annotation)}] = ...")
    if arguments[-2] == "*":
        del arguments[-2]
    docstring = textwrap.indent(f'"""{method.__doc__}\n"""', " " * 8)
    return f"    def {method.__name__}({', '.join(arguments)}) -> Self:\n{docstring}\n"


def spelled(annotation: object) -> str:
    if typing.get_origin(annotation) is typing.Union:
        return " | ".join(map(spelled, typing.get_args(annotation)))
    text = re.sub(r"typing\.|collections\.abc\.", "", inspect.formatannotation(annotation))
    return text.replace("NoneType", "None")


def stub_text() -> str:
    text = _HEAD + "\n".join(stub_of(getattr(LMConfig, section)) for section in LMConfig.sections())
    for command in (["check", "--fix-only"], ["format"]):
        ruff = [sys.executable, "-m", "ruff", *command, "--quiet", "--stdin-filename", str(STUB)]
        text = subprocess.run(ruff, input=text, capture_output=True, encoding="utf-8", check=True).stdout
    return text


if __name__ == "__main__":
    STUB.write_text(stub_text(), encoding="utf-8")
