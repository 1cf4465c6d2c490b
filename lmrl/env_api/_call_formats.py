"""Tool calls that another parser can read: Python's own, or the one in transformers."""

import ast
import re
from typing import Any

from lmrl.types import ToolCall

_JSON_CONSTANTS = {"null": None, "true": True, "false": False}
_STRING = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'""", re.DOTALL)
_NOT_PYTHON = 'a call must be written like name(argument="value"), with a name for each argument'
_GEMMA_QUOTE = '<|"|>'
# By the text that marks a call, its format in the terms of transformers' response templates.
_FORMATS: dict[str, dict[str, Any]] = {
    "to=functions.": {  # gpt-oss
        "open_pattern": r"to=functions\.(?P<name>[\w.-]+)(?:\s|\w|<\|channel\|>|<\|constrain\|>)*<\|message\|>",
        "close_pattern": r"<\|call\|>|<\|end\|>|\Z",
    },
    "<|tool_call>": {  # Gemma 4
        "open_pattern": r"<\|tool_call>(?:call:(?P<name>[\w.-]+))?",
        "close_pattern": r"<tool_call\|>|\Z",
        "content_args": {"unquoted_keys": True, "string_delims": [[_GEMMA_QUOTE, _GEMMA_QUOTE]]},
    },
}


def python_calls(text: str) -> list[ToolCall]:
    """Calls in Python's syntax, in a list (LFM2) or one to a line (OLMo 3). Nothing is executed."""
    one_line_strings = _STRING.sub(lambda string: string[0].replace("\n", "\\n"), text)
    try:
        statements = ast.parse("\n".join(line.strip() for line in one_line_strings.split("\n"))).body
        values = [statement.value if isinstance(statement, ast.Expr) else statement for statement in statements]
        calls = [call for value in values for call in (value.elts if isinstance(value, ast.List) else [value])]
        return [_python_call(call) for call in calls] or [ToolCall("", {}, _NOT_PYTHON)]
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        return [ToolCall("", {}, _NOT_PYTHON)]


def _python_call(node: ast.AST) -> ToolCall:
    if not isinstance(node, ast.Call) or node.args or not all(keyword.arg for keyword in node.keywords):
        raise ValueError(_NOT_PYTHON)
    arguments = {str(keyword.arg): ast.literal_eval(_Constants().visit(keyword.value)) for keyword in node.keywords}
    return ToolCall(ast.unparse(node.func), arguments)


class _Constants(ast.NodeTransformer):
    """Templates write values as JSON, which spells three constants otherwise."""

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Constant(_JSON_CONSTANTS[node.id]) if node.id in _JSON_CONSTANTS else node


def described_calls(text: str) -> list[ToolCall]:
    """The calls in one of `_FORMATS`."""
    mark = next((mark for mark in _FORMATS if mark in text), None)
    if mark is None:
        return []
    from transformers.utils.chat_parsing import parse_response  # Slow to import, and most environments never get here.

    parts = text.split(_GEMMA_QUOTE)
    parts[::2] = [re.sub(r"(?<=[:,\[])None(?=[,}\]])", "null", part) for part in parts[::2]]  # Outside strings.
    calls = {"content": "json", "repeats": True, "transform": {"name": "{name}", "arguments": "{content}"}}
    template = {"start_anchor": "\0", "fields": {"calls": calls | _FORMATS[mark]}}
    try:
        parsed = parse_response(_GEMMA_QUOTE.join(parts) if mark == "<|tool_call>" else text, template, prefix="")
    except (ValueError, KeyError, RecursionError):
        return [ToolCall("", {}, "the call's arguments cannot be read")]
    return [
        ToolCall(call["name"], call["arguments"])
        if isinstance(call["arguments"], dict)
        else ToolCall(call["name"], {}, "the arguments must be a mapping")
        for call in parsed.get("calls", ())
    ]
