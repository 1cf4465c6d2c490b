"""For `make docs`: shows a docstring's `Example:` section as Python code, which mkdocstrings would take for prose."""

import re
import textwrap

import griffe

_EXAMPLE = re.compile(r"^Example:\n((?:(?: {4}.*)?(?:\n|\Z))+)", re.MULTILINE)


class ExamplesAsCode(griffe.Extension):
    """Rewrites each docstring as it is read."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = _EXAMPLE.sub(_fenced, obj.docstring.value)


def _fenced(match: re.Match) -> str:
    return f"**Example**\n\n```python\n{textwrap.dedent(match[1]).strip()}\n```\n\n"
