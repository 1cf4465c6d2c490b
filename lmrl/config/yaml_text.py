"""YAML as people write it: `1e-6` is a number, a key may not appear twice, and errors name the line."""

import re
from pathlib import Path
from typing import Any

import yaml

from lmrl.errors import UserError, first_line
from lmrl.files.decoding import read_lines

_MAX_CHARACTERS = 2**20
_MAX_VALUES = 100_000


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} appears twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True


def _integer(loader: _Loader, node: yaml.ScalarNode) -> int:
    # YAML 1.1 would read 010 as eight.
    if node.value.isdecimal():
        return int(node.value)
    return loader.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _integer)
for _kind in (_Loader, _Dumper):
    _kind.add_implicit_resolver(
        "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
    )


def parse(text: str, source: str) -> Any:
    try:
        document = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " Indent with spaces, not tabs." if "\\t" in str(error.problem) else ""
        if "${env:" in text and not hint:
            hint = " Inside braces or brackets, put quotes around '${env:NAME}'."
        raise UserError(f"{source}{line}: not valid YAML: {error.problem}.{hint}") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise UserError(f"{source}: not valid YAML: {first_line(error)}") from None
    pending = [document]
    for _ in range(_MAX_VALUES):
        if not pending:
            return document
        value = pending.pop()
        if isinstance(value, dict | list):
            pending.extend(value.values() if isinstance(value, dict) else value)
    raise UserError(f"{source} has more than {_MAX_VALUES:,} values, or refers to itself.")


def items_as_written(text: str, source: str) -> list[str]:
    """The values in `a,b,[c, d]`, each as its own text."""
    listed = f"[{text}]"
    parse(listed, source)
    sequence: Any = yaml.compose(listed, _Loader)
    return [listed[node.start_mark.index : node.end_mark.index] for node in sequence.value]


def read(path: Path) -> Any:
    lines = []
    size = 0
    for line in read_lines(path, _MAX_CHARACTERS):
        lines.append(line if line.strip() else "\n")
        size += len(line)
        if size > _MAX_CHARACTERS:
            raise UserError(f"{path} is too large for a config: over {_MAX_CHARACTERS:,} characters.")
    return parse("".join(lines), str(path))


def dump(document: object) -> str:
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def flattened(document: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """By dotted key, as in an override."""
    flat: dict[str, Any] = {}
    for key, value in document.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat
