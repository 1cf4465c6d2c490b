"""Finds the program among the code blocks of a response."""

import re
from collections.abc import Iterator, Sequence

_PYTHON = ("", "python", "python3", "py", "py3")
_FENCE = "```"
_AFTER_A_CLOSING_FENCE = re.compile(r"(?:</\w+>)?")
_DEFINITION = re.compile(r"^[ \t]*+(?:async +)?(?:def|class) +(\w++)|^(\w++) *+(?::[^=\n]*+)?=", re.MULTILINE)
_READS_INPUT = re.compile(r"\binput\b|\bstdin\b|\bfileinput\b|\b(?:open|read)\(0")
_PRINTS = re.compile(r"\bprint\b|\bstdout\b|\bwrite\w*+\(")


def find_program(text: str, names: Sequence[str]) -> str:
    """Returns the last block that defines the most of `names`, or with no names, that reads and prints.

    A usage example or an output that follows the program does neither.
    """

    def merit(block: str) -> tuple[int, ...]:
        if not names:
            return bool(_READS_INPUT.search(block)), bool(_PRINTS.search(block))
        defined = {match[1] or match[2] for match in _DEFINITION.finditer(block)}
        is_a_body = block[0] in " \t"
        return len(defined.intersection(names)), is_a_body

    blocks = [block for block in _python_blocks(text) if block.strip()]
    return max(reversed(blocks), key=merit, default="")


def _python_blocks(text: str) -> Iterator[str]:
    """Yields the closed blocks that are marked as Python or not marked at all."""
    fence = ""
    indentation = ""
    language = ""
    lines: list[str] = []
    for line in text.replace("\r\n", "\n").split("\n"):
        before, found, after = line.partition(fence or _FENCE)
        if not fence:
            info = after.lstrip("`")
            if found and "`" not in info:
                fence = _FENCE + "`" * (len(after) - len(info))
                indentation = before[: len(before) - len(before.lstrip(" \t"))]
                language = re.split(r"[^\w+#-]", info.strip().lower(), maxsplit=1)[0]
                lines = []
        elif found and (not before.strip() or _AFTER_A_CLOSING_FENCE.fullmatch(after.strip())):
            fence = ""
            if language in _PYTHON:
                yield "\n".join(each.removeprefix(indentation) for each in [*lines, before.rstrip()]).strip("\n")
        else:
            lines.append(line)
