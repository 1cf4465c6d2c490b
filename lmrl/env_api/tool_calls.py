"""Reads tool calls in the common formats, for tokenizers that bring no parser of their own."""

import ast
import json
import re
from collections.abc import Mapping
from typing import Any

from lmrl.types import ToolCall
from lmrl.types.thinking import after_thinking

_TAGGED = re.compile(r"<tool_call>(.*?)(</tool_call>|(?=<tool_call>)|$)", re.DOTALL)
_UNTAGGED = re.compile(r"(<function=[^>\n]+>.*?)(</function>|$)", re.DOTALL)
_FUNCTION = re.compile(r"\s*<function=([^>\n]+)>|\s*([A-Za-z_][\w.-]*+)\s*(?=<arg_key>|\Z)")
# Templates put a value on lines of its own. All other white space belongs to it.
_PARAMETER = re.compile(
    r"\s*+(?:<parameter=([^>\n]+)>\n?(.*?)\n?</parameter>|<arg_key>([^<]*)</arg_key>\s*<arg_value>(.*?)</arg_value>)",
    re.DOTALL,
)
_OPENS_A_PARAMETER = re.compile("<parameter=|<arg_key>")
_CALL_KEYS = {"name", "arguments", "parameters", "type", "id"}
_PYTHON_CALLS = re.compile(
    r"(?:<function_calls>|<\|tool_call_start\|>)(.*?)(?:</function_calls>|<\|tool_call_end\|>|$)", re.DOTALL
)
_NAMED = re.compile(r"\s*([\w.-]+)(?:\[CALL_ID\]\w+)?\[ARGS\](.*)", re.DOTALL)
_BARE = re.compile(r'\s*(?:<\|python_tag\|>\s*)?(?=\{\s*"(?:name"\s*:|type"\s*:\s*"function"))')
_FIRST_CALL = re.compile(
    r"<\|?tool_call(?:_start\|)?>|<function=|<function_calls>|\[TOOL_CALLS\]|<\|python_tag\|>"
    r"|<\|channel\|>commentary|to=functions\."
)
_EXPECTED = 'a call must be JSON like {"name": "…", "arguments": {…}}'
_JSON_CONSTANTS = {"null": None, "true": True, "false": False}
_PYTHON_CONSTANTS = {str(value): name for name, value in _JSON_CONSTANTS.items()}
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


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("An argument is given twice.")
    return dict(pairs)


_JSON = json.JSONDecoder(strict=False, object_pairs_hook=_without_repeats)


class TextArguments(dict):
    """Arguments from markup, which has no types. Lists and mappings are decoded, and `texts` has all as written."""

    def __init__(self, texts: dict[str, str]) -> None:
        super().__init__({key: _decoded(text) if text.startswith(("[", "{")) else text for key, text in texts.items()})
        self.texts = texts


def calls_in(response: str) -> list[ToolCall]:
    """The calls in the formats of Hermes and Qwen, GLM, Mistral, Llama 3, OLMo 3, LFM2, gpt-oss and Gemma 4."""
    # gpt-oss calls tools before its final channel begins.
    if "<|channel|>" in response:
        text = response
    else:
        text = after_thinking(response) or ""
    bodies = _PYTHON_CALLS.findall(text)
    if bodies:
        return [call for body in bodies for call in _python_calls(body)]
    described = _described_calls(text)
    if described:
        return described
    if "<tool_call>" in text:
        return [call for body, end in _TAGGED.findall(text) for call in _from_markup(body, end) or _from_json(body)]
    untagged = _UNTAGGED.findall(text)
    if untagged:
        return [call for body, end in untagged for call in _from_markup(body, end)]
    if "[TOOL_CALLS]" in text:
        return [call for body in text.split("[TOOL_CALLS]")[1:] for call in _from_mistral(body)]
    bare = _BARE.match(text)
    if bare and re.search(r'"(?:parameters|arguments)"', text):
        return _from_json(text[bare.end() :])
    return []


def text_before_calls(response: str) -> str:
    """What a response with calls says besides them."""
    first = _FIRST_CALL.search(response)
    return response[: first.start()].rstrip() if first else ""


def typed_arguments(arguments: dict[str, Any], schema: Mapping[str, Any]) -> dict[str, Any]:
    """Reads arguments from markup as JSON, unless the tool's schema says that they may be text."""
    if not isinstance(arguments, TextArguments):
        return arguments
    typed = {}
    for name, text in arguments.texts.items():
        described = schema.get("properties", {}).get(name, {})
        types = [each.get("type") for each in (described, *described.get("anyOf", ()))]
        if "string" in str(types):
            typed[name] = text
        else:
            typed[name] = _decoded(_PYTHON_CONSTANTS.get(text.strip(), text))
    return typed


def as_call(value: object) -> ToolCall:
    if isinstance(value, dict) and value.get("function"):
        value = value["function"]
    if not isinstance(value, dict) or not isinstance(value.get("name"), str):
        return ToolCall("", {}, _EXPECTED)
    if value.keys() - _CALL_KEYS:  # These may be arguments, which the call would then lack.
        return ToolCall(value["name"], {}, _EXPECTED)
    arguments = value.get("arguments", value.get("parameters")) or {}
    if isinstance(arguments, str):
        arguments = _decoded(arguments)
    if isinstance(arguments, dict):
        return ToolCall(value["name"], arguments)
    return ToolCall(value["name"], {}, _EXPECTED)


def _from_json(text: str) -> list[ToolCall]:
    calls: list[ToolCall] = []
    rest = text.strip()
    while rest or not calls:
        try:
            value, end = _JSON.raw_decode(rest)
        except (ValueError, RecursionError):
            return [*calls, ToolCall("", {}, f"this is not valid JSON; {_EXPECTED}")]
        calls += [as_call(item) for item in (value if isinstance(value, list) and value else [value])]
        rest = rest[end:].lstrip("; ,\n")
    return calls


def _from_markup(text: str, end: str) -> list[ToolCall]:
    """All of the text must be read, or the call might be run without an argument or with a part of one."""
    function = _FUNCTION.match(text)
    if not function:
        return []
    name = (function[1] or function[2]).strip()
    position = function.end()
    texts = {}
    while parameter := _PARAMETER.match(text, position):
        key = parameter[1] or parameter[3]
        value = parameter[2] or parameter[4] or ""
        if key in texts or _OPENS_A_PARAMETER.search(value):
            break
        texts[key] = value
        position = parameter.end()
    rest = text[position:].strip()
    if rest == "</function>" or (end and not rest):
        return [ToolCall(name, TextArguments(texts))]
    return [ToolCall(name, {}, "each argument must be given once, and each tag must be closed")]


def _from_mistral(text: str) -> list[ToolCall]:
    named = _NAMED.match(text)
    if named:
        return [as_call({"name": named[1], "arguments": named[2]})]
    return _from_json(text)


def _decoded(text: str) -> Any:
    try:
        return _JSON.decode(text)
    except (ValueError, RecursionError):
        return text


def _python_calls(text: str) -> list[ToolCall]:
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
    pairs = [(str(keyword.arg), ast.literal_eval(_Constants().visit(keyword.value))) for keyword in node.keywords]
    return ToolCall(ast.unparse(node.func), _without_repeats(pairs))


class _Constants(ast.NodeTransformer):
    """Templates write values as JSON, which spells three constants otherwise."""

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in _JSON_CONSTANTS:
            return ast.Constant(_JSON_CONSTANTS[node.id])
        return node


def _described_calls(text: str) -> list[ToolCall]:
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
